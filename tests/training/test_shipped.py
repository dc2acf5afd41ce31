import numpy as np
import pytest
import torch

import curvnet
from curvnet.labels.example import on_curves
from curvnet.labels.reading import from_arrays
from curvnet.losses.objective import objective
from curvnet.training.batches import whole_levels
from curvnet.training.shipped import pyramid_examples


@pytest.mark.parametrize("spacing", [(0.5, 0.5), (1.0, 0.5, 0.5)])
def test_on_each_level_the_targets_lie_on_the_shrunk_images_axis(make, spacing):
    d = len(spacing)
    tube = make.graph(make.polyline((9.3, 14.6, -9)[-d:], (9.3, 14.6, 30)[-d:]), radius=3)
    image = curvnet.synthetic.draw(tube, (20, 64, 48)[-d:], spacing)[0]
    example = from_arrays("", image, tube, None, spacing)
    copies, _, shares = pyramid_examples(curvnet.load(f"vessels{d}d"), [example])
    assert sum(shares) == pytest.approx(1)
    for copy, radius in zip(copies, (6, 3, 1.5), strict=True):
        grey, axis = copy.image[0].numpy(), on_curves(copy.targets)
        centre = (np.indices(grey.shape) * grey).reshape(d, -1).sum(1) / grey.sum()
        points = axis.nonzero() + copy.targets.offset[:, axis].T
        assert abs(points.numpy() - centre)[:, :-1].max() < 0.1
        assert copy.targets.radius[0, axis].float().numpy() == pytest.approx(radius)


@pytest.mark.parametrize(("labelled", "expected"), [(6.0, 6), (0.0, 3)])
def test_the_body_learns_the_labels_width_or_else_keeps_its_own(make, labelled, expected):
    axis = make.polyline((20.3, -9), (26.6, 57))
    image = torch.from_numpy(make.image((48, 48), make.graph(axis, radius=3)))[None, None]
    targets = curvnet.losses.Targets.from_graph(make.graph(axis, radius=labelled), (48, 48))
    targets = curvnet.losses.Targets(*(x[None] for x in targets))
    model = curvnet.load("vessels2d").requires_grad_()
    levels, adam = whole_levels(model, image[0], (1, 1)), torch.optim.Adam(model.parameters(), 5e-4)
    for _ in range(60):
        adam.zero_grad()
        objective(model, image, targets, levels=levels).backward()
        adam.step()
    inside = model.front_end.on_one_level(image, levels).body > 0
    assert inside.sum() / 48 / 2 == pytest.approx(expected, abs=0.5)
