import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import curvnet
from curvnet import EdgeDetector, metrics, synthetic
from curvnet.frontends.classical import gradients

both = pytest.mark.parametrize("make", [EdgeDetector, EdgeDetector.paper])


def scene():
    torch.manual_seed(0)
    image = synthetic.ellipse((44, 52), (15, 9), angle=0.4) * torch.tensor([0.6, 0.3, 0.1]).view(
        3, 1, 1
    )
    return (image + 0.2 + 0.01 * torch.randn(3, 44, 52))[None]


def likely(estimate, field):
    return getattr(estimate, field)[0][:, estimate.q[0, 0] > 0.5].T


def test_a_disc_is_found_to_a_fraction_of_a_pixel():
    centre = torch.tensor([30.3, 33.6])
    estimate = EdgeDetector()(synthetic.disc((64, 64), 20, centre=centre.tolist())[None])
    spokes = likely(estimate, "point") - centre
    assert len(spokes) > 120
    assert (spokes.norm(dim=1) - 20).abs().mean() < 0.15
    assert (spokes * likely(estimate, "tangent")).sum(1).abs().mean() / 20 < 0.04


@pytest.mark.parametrize("side", [7, 12])
def test_a_small_square_gives_one_closed_contour(side):
    image = torch.zeros(1, 1, 32, 32)
    image[..., 10 : 10 + side, 10 : 10 + side] = 1
    graph = curvnet.trace(EdgeDetector()(image))[0]
    assert metrics.count_pieces(graph) == 1
    assert (graph.degree == 2).all()


@both
@pytest.mark.parametrize("level", [0.0, 0.37, 1.0])
def test_the_border_of_a_flat_image_is_no_edge(make, level):
    assert make()(torch.full((1, 3, 20, 24), level)).q.max() < 0.5


def test_an_edge_between_colours_of_equal_brightness_is_found():
    image = torch.zeros(1, 3, 20, 20)
    image[:, 0, :, :10], image[:, 1, :, 10:] = 0.587, 0.299
    assert (likely(EdgeDetector()(image), "point")[:, 1] - 9.5).abs().max() < 0.3


@both
@pytest.mark.parametrize("change", [lambda x: x.flip(-1), lambda x: x.flip(-2), lambda x: x.mT])
def test_a_flipped_or_transposed_image_gives_the_same_change_in_q(make, change):
    difference = (change(make()(scene()).q) - make()(change(scene())).q).abs()
    assert difference.mean() < 0.005
    assert (difference > 0.25).float().mean() < 0.005


@both
def test_the_intensity_scale_does_not_matter(make):
    assert (make()(scene() / 4).q - make()(scene()).q).abs().max() < 0.01


@both
def test_the_fused_path_agrees_with_the_tensor_path(make):
    tuned, plain = make()(scene()), make()(scene().requires_grad_())
    assert (tuned.q - plain.q).abs().max() < 2e-3
    assert (likely(tuned, "point") - plain.point[0][:, tuned.q[0, 0] > 0.5].T).abs().max() < 0.01


def test_strips_give_what_the_whole_image_does(monkeypatch):
    image = torch.rand(1, 3, 150, 20, generator=torch.Generator().manual_seed(0))
    whole = gradients.GradientFrontEnd()(image)
    monkeypatch.setattr(gradients, "STRIP_PIXELS", 1)
    assert torch.allclose(gradients.GradientFrontEnd()(image).unary, whole.unary, atol=1e-3)


@both
@pytest.mark.parametrize("image", [torch.zeros(1, 3, 12, 12), torch.ones(1, 1, 12, 12), scene()])
def test_gradients_reach_the_image_and_are_finite(make, image):
    image = image.clone().requires_grad_()
    estimate = make()(image)
    (estimate.q.sum() + estimate.point.sum()).backward()
    assert image.grad.isfinite().all()
    assert image.grad.abs().sum() > 0 or image.std() == 0


@both
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 1, 7), (1, 4, 3, 2)])
def test_tiny_images_work(make, shape):
    assert make()(torch.rand(shape)).q.shape == (shape[0], 1, *shape[2:])


@both
def test_it_runs_on_meta_and_on_fake_cuda_tensors(make):
    image = torch.empty(2, 3, 12, 12, device="meta", requires_grad=True)
    make()(image).q.sum().backward()
    assert image.grad.is_meta
    detector = make()
    if not torch.version.cuda:
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    with FakeTensorMode():
        assert detector(torch.empty(1, 3, 12, 12, device="cuda")).point.is_cuda


def test_autocast_and_float64_give_the_same_edges():
    with torch.autocast("cpu"):
        cast = EdgeDetector()(scene())
    exact = EdgeDetector()(scene().double())
    assert exact.q.dtype == torch.float64
    assert (cast.q - exact.q).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("image", "remedy"),
    [
        (torch.zeros(1, 3, 8, 8, dtype=torch.uint8), "/ 255"),
        (torch.zeros(3, 8, 8), r"image\[None\]"),
        (torch.zeros(1, 40, 40, 3), "permute"),
        (torch.zeros(1, 1, 8, 8).numpy(), "pass a tensor"),
    ],
)
def test_bad_images_name_the_remedy(image, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        EdgeDetector()(image)
