import math

import pytest
import torch

import curvnet
from curvnet import EdgeDetector, synthetic
from curvnet.detectors import precise

CENTRE = (23.3, 24.6)
SHAPE = (48, 48)


def noisy(image, noise, seed=0):
    grain = torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))
    return (image + noise * grain)[None]


def side(angle, distance=0.0):
    """Ones up to this distance from the centre, in the direction of the angle."""
    centre = CENTRE[0] + distance * math.sin(angle), CENTRE[1] + distance * math.cos(angle)
    return 1 - synthetic.half_plane(SHAPE, angle, centre=centre)


def likely(estimate):
    """Points from the centre and tangents, both as x + iy, and which pixels they are."""
    where = estimate.q[0, 0] > 0.5
    (y, x), (v, u) = estimate.point[0][:, where], estimate.tangent[0][:, where]
    return torch.complex(x - CENTRE[1], y - CENTRE[0]), torch.complex(u, v), where


def rms(values):
    return values.square().mean().sqrt().item()


def segments(*ends):
    return torch.cat([a + (b - a) * torch.linspace(0, 1, 2000) for a, b in ends])


def test_a_clean_circle_has_its_radius_and_curvature():
    estimate = EdgeDetector.precise()(synthetic.disc(SHAPE, 10, centre=CENTRE)[None])
    point, _, where = likely(estimate)
    assert (point.abs() - 10).abs().max() < 0.03
    assert estimate.curvature[0, 0][where].sub(0.1).abs().max() < 0.005
    (graph,) = curvnet.trace(estimate)
    assert len(graph.edges) == len(graph.points) > 40


@pytest.mark.parametrize("angle", [0.0, math.pi / 4])
@pytest.mark.parametrize("shift", [-0.6, -0.45, -0.3, -0.1])
def test_a_clean_edge_along_the_grid_is_found_wherever_it_lies_in_its_pixel(angle, shift):
    point, *_ = likely(EdgeDetector.precise()(side(angle, shift)[None]))
    across = (point * complex(math.cos(angle), -math.sin(angle))).real
    assert (across - shift)[point.abs() < 12].abs().max() < 0.04


def test_a_noisy_line_is_placed_better_than_by_default():
    errors = []
    for detector in (EdgeDetector.precise(), EdgeDetector()):
        found = [likely(detector(noisy(side(0.0), 0.1, seed)))[:2] for seed in range(8)]
        point, tangent = map(torch.cat, zip(*found, strict=True))
        near = (point.real.abs() < 1.5) & (point.imag.abs() < 18)
        errors.append((rms(point.real[near]), rms(tangent.real[near])))
    (position, angle), (default_position, default_angle) = errors
    assert position < 0.8 * default_position
    assert angle < 0.4 * default_angle


def figure(name):
    turn = complex(math.cos(0.3), math.sin(0.3))
    if name.startswith("disc"):
        radius = int(name[-1])
        circle = radius * torch.exp(1j * torch.linspace(0, 2 * math.pi, 2000))
        return synthetic.disc(SHAPE, radius, centre=CENTRE), circle
    if name == "bar":
        lines = segments((1.5 - 12j, 1.5 + 12j), (-1.5 - 12j, -1.5 + 12j))
        return side(0.3, 1.5) - side(0.3, -1.5), lines * turn
    if name == "junction":
        image = side(0.3) * (1 - 0.5 * side(0.3 + math.pi / 2))
        return image, segments((-12j, 12j), (0j, -12)) * turn
    bend = math.radians(int(name[-2:]))
    arms = segments((0j, -12j), (0j, 12j * complex(math.cos(bend), math.sin(bend))))
    return side(0.3).minimum(side(0.3 + bend)), arms * turn


@pytest.mark.parametrize("name", ["disc 3", "disc 6", "bar", "junction", "corner 90", "corner 45"])
def test_fine_shapes_are_kept_at_least_as_well_as_by_default(name):
    image, truth = figure(name)
    scores = []
    for detector in (EdgeDetector.precise(), EdgeDetector()):
        point, *_ = likely(detector(noisy(image, 0.03)))
        distance = (point[:, None] - truth).abs()
        scores.append((rms(distance.amin(1)[point.abs() < 10]), (distance.amin(0) < 1).sum()))
    (error, covered), (default_error, default_covered) = scores
    assert error < min(default_error, 0.15)
    assert covered >= 0.97 * default_covered


def test_items_tiles_and_the_tensor_path_agree(monkeypatch, assert_same):
    detector = EdgeDetector.precise()
    image = noisy(synthetic.ellipse((40, 200), (90, 14)), 0.05).double()
    whole = detector(image)
    corner = image[..., :24, :32]
    assert_same(detector(corner), detector(corner.clone().requires_grad_()), 1e-6)
    batch = detector(torch.cat([torch.zeros_like(image), image]))
    assert_same(whole, batch._map(lambda x: x[1:]))
    assert batch.q[0].max() < 0.5
    assert not batch.curvature[0].any()
    monkeypatch.setattr(precise, "BLOCK_EDGE", {2: 50})
    monkeypatch.setattr("curvnet.frontends.classical.precise.BLOCK_EDGE", {2: 50})
    assert_same(whole, detector(image), 2e-3)


def test_gradients_equal_finite_differences():
    detector = EdgeDetector.precise()
    detector.layer.finder = curvnet.CurvatureLayer(iterations=1)
    image = noisy(synthetic.disc((20, 20), 5), 0.05).double()
    change = noisy(torch.zeros(1, 20, 20), 1.0, seed=1).double()

    def measure(amount):
        estimate = detector(image + amount * change)
        return (estimate.q * (estimate.point + estimate.tangent**2 + estimate.curvature)).sum()

    assert torch.autograd.gradcheck(measure, image.new_zeros(()).requires_grad_(), eps=1e-7)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 2, 9)])
@pytest.mark.parametrize("blur", [0.0, 1.4])
def test_tiny_and_blank_images_have_finite_gradients(shape, blur):
    image = torch.zeros(shape, requires_grad=True)
    estimate = EdgeDetector.precise(blur=blur)(image)
    (estimate.point + estimate.curvature).sum().backward()
    assert image.grad.isfinite().all()


def test_it_runs_on_tensors_that_hold_no_values(monkeypatch):
    monkeypatch.setattr(precise, "REACH", 1.0)
    monkeypatch.setattr(precise, "ROUNDS", ())
    estimate = EdgeDetector.precise()(torch.empty(1, 1, 6, 7, device="meta"))
    assert estimate.curvature.is_meta
    assert estimate.curvature.shape == (1, 1, 6, 7)


def test_other_evidence_is_refused():
    with pytest.raises(ValueError, match="front_end"):
        EdgeDetector.precise().layer(EdgeDetector().front_end(torch.zeros(1, 1, 8, 8)))
