import pytest
import torch
from scipy import ndimage
from torch._subclasses.fake_tensor import FakeTensorMode

import curvnet
from curvnet import Graph, VesselDetector, metrics, synthetic
from curvnet.frontends import VesselnessFrontEnd


def segment(start, end, radius):
    return Graph.from_edges(torch.tensor([start, end]).float(), torch.tensor([[0, 1]]), radius)


def traced(volume, **settings):
    return curvnet.trace(VesselDetector(**settings)(volume[None]))[0]


def noise(*shape):
    return torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("shape", [(128, 128), (48, 48, 48)])
@pytest.mark.parametrize("mode", ["full", "ridges"])
def test_a_noisy_tree_is_found_to_a_third_of_a_voxel(shape, mode):
    tree = synthetic.vessel_tree(shape, seed=3, noise=0.1)
    graph = traced(tree.image, mode=mode)
    score = metrics.tree_score(graph, tree.graph)
    assert score.f > 0.93
    assert score.distance < 0.33
    assert metrics.radius_error(graph, tree.graph) < 0.2


@pytest.mark.parametrize("mode", ["full", "ridges"])
def test_the_papers_constants_find_a_tree(mode):
    tree = synthetic.vessel_tree((40, 40, 40), seed=1, noise=0.02)
    estimate = VesselDetector.paper(mode=mode)(tree.image[None])
    assert metrics.tree_score(curvnet.trace(estimate)[0], tree.graph).f > 0.85
    if mode == "ridges":
        assert set(estimate.q.unique().tolist()) == {0, 1}
    else:
        assert (estimate.q > 0).float().mean() <= 0.15


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("width", [2, 3, 4, 6])
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_a_bar_of_any_width_has_one_axis_in_its_middle(dimensions, width, dtype):
    mask = torch.zeros(1, *[28] * (dimensions - 1), 40, dtype=dtype)
    mask[(0, *[slice(12, 12 + width)] * (dimensions - 1))] = 1
    graph = traced(mask)
    assert len(graph.polylines()) == 1
    assert graph.branch_table()["length"].sum() > 35
    assert (graph.points[:, :-1] - (11.5 + width / 2)).abs().max() < 0.2


@pytest.mark.parametrize("shape", [(200, 200), (56, 56, 56)])
@pytest.mark.parametrize("blur", [0, 1.2])
def test_pure_noise_yields_no_vessels(shape, blur):
    grain = ndimage.gaussian_filter(noise(*shape)[0].numpy(), blur, mode="wrap")
    assert len(traced(torch.from_numpy(grain)[None]).points) == 0


@pytest.mark.parametrize("shape", [(48, 48), (24, 32, 32)])
@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_a_flat_image_a_ramp_and_a_step_draw_nothing(shape, polarity):
    x, y = torch.linspace(0, 1, shape[-1]), torch.linspace(0, 1, shape[-2])[:, None]
    for image in (0 * x + 5, x + y, (x > 0.5).float()):
        assert len(traced(image.expand(1, *shape), polarity=polarity).points) == 0


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("radius", [1.2, 2.5, 5.0])
def test_the_scale_that_wins_is_the_tubes_radius(dimensions, radius):
    tube = segment([20.2, 19.6, -9][-dimensions:], [19.0, 21.3, 49][-dimensions:], radius)
    graph = traced(synthetic.draw(tube, (40,) * dimensions))
    assert graph.radius.median() == pytest.approx(radius, rel=0.2)


def test_radii_may_come_in_any_order_and_any_range_and_polarity_will_do():
    image = synthetic.vessel_tree((64, 64), seed=0).image[None]
    plain = VesselDetector(radii=(1, 2, 3))(image)
    other = VesselDetector(radii=[3, 1, 2], polarity="dark")(500 - 4000 * image)
    assert (plain.q - other.q).abs().mean() < 1e-4


def test_an_anisotropic_scan_is_measured_in_physical_units():
    spacing, tube = (1.0, 0.4, 0.4), segment([3, 4, 3], [17, 15, 16], 1.6)
    graph = traced(synthetic.draw(tube, (21, 48, 48), spacing), spacing=spacing)
    score = metrics.tree_score(graph, tube, tolerance=0.6)
    assert score.f > 0.9
    assert score.distance < 0.15
    assert graph.radius.median() == pytest.approx(1.6, rel=0.2)
    assert (graph.tangent @ tube.tangent[0]).abs().median() > 0.99


def test_nan_outside_the_field_of_view_is_left_out():
    tree = synthetic.vessel_tree((40, 40, 40), seed=2, noise=0.1)
    padded = torch.nn.functional.pad(tree.image, (0, 50), value=float("nan"))
    assert metrics.tree_score(traced(padded), tree.graph).f > 0.9


def test_a_plate_gives_tangent_planes():
    z, y, _ = torch.meshgrid(*[torch.arange(28.0)] * 3, indexing="ij")
    normal = torch.tensor([0.8, 0.6, 0.0])
    volume = (-(0.8 * z + 0.6 * y - 18.3).square() / 3).exp() + 0.05 * noise(28, 28, 28)
    model = torch.nn.Sequential(
        VesselnessFrontEnd(structure="sheet", radii=(1, 3)),
        curvnet.CurvatureLayer(structure="sheet", gamma=0.1),
    )
    estimate = model(volume[None])
    on = estimate.q[0, 0] > 0.5
    assert on.sum() > 28 * 28
    assert (normal @ estimate.point[0][:, on] - 18.3).abs().median() < 0.1
    assert (normal @ estimate.tangent[0][:, on]).abs().median() > 0.995


@pytest.mark.parametrize("shape", [(48, 48), (24, 24, 24)])
def test_the_fused_path_agrees_with_the_tensor_path_and_items_are_independent(shape):
    image = synthetic.vessel_tree(shape, seed=0).image
    alone = VesselDetector()(image[None])
    batch = VesselDetector()(torch.stack([image, 9 * noise(*shape)]).requires_grad_())
    assert (alone.q - batch.q[:1]).abs().mean() < 1e-4


@pytest.mark.parametrize("mode", ["full", "ridges"])
@pytest.mark.parametrize("flat", [False, True])
def test_gradients_are_finite_on_a_round_tube_and_on_flat_regions(mode, flat):
    tube = synthetic.draw(segment([8, 8, -5], [8, 8, 25], 2.0), (17, 17, 17))[None]
    volume = (0 * tube if flat else tube).requires_grad_()
    estimate = VesselDetector(radii=(1, 3), mode=mode)(volume)
    sum(x.sum() for x in (estimate.q, estimate.point, estimate.tangent, estimate.radius)).backward()
    assert volume.grad.isfinite().all()
    assert flat or volume.grad.abs().sum() > 0


@pytest.mark.parametrize("shape", [(10, 12), (6, 7, 8)])
@pytest.mark.parametrize("make", [VesselDetector, VesselDetector.paper])
def test_it_runs_on_meta_and_on_fake_cuda_tensors(shape, make):
    detector = make(radii=(1, 1.5))
    volume = torch.empty(2, 1, *shape, device="meta", requires_grad=True)
    detector(volume).q.sum().backward()
    assert volume.grad.is_meta
    if not torch.version.cuda:
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    with FakeTensorMode():
        assert detector(torch.empty(1, 1, *shape, device="cuda")).q.is_cuda


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_same_tree():
    image = synthetic.vessel_tree((40, 40, 40), seed=0).image
    assert metrics.tree_score(traced(image.cuda()), traced(image), tolerance=0.5).f > 0.98


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (1, 8, 8), (3, 3, 3)])
def test_tiny_inputs_work(shape):
    assert traced(noise(*shape)).points.shape[1] == len(shape)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"polarity": "light"}, "'bright', 'dark'"),
        ({"radii": (0, 2)}, "positive lengths"),
        ({"radii": (1, 900)}, "units of spacing"),
        ({"spacing": (1, 1)}, r"3 positive numbers, as \(z, y, x\)"),
        ({"sensitivity": 0}, "above 0"),
        ({"mode": "fast"}, "'full', 'ridges'"),
    ],
)
def test_bad_settings_name_the_remedy(settings, remedy):
    with pytest.raises(ValueError, match=remedy):
        VesselDetector(**settings)(torch.zeros(1, 1, 8, 8, 8))
