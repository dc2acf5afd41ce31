import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import one_hot

from curvnet.losses import CurveLoss, Targets
from curvnet.losses.sliding import slid


def two_bars(dimensions=2, width=3):
    labels = torch.zeros(1, 1, *[12] * (dimensions - 2), 40, 48)
    deep = [slice(4, 4 + width)] * (dimensions - 2)
    labels[0, 0, *deep, 8 : 8 + width], labels[0, 0, *deep, 24 : 24 + width] = 1, 1
    return labels


def sure(labels):
    return 12 * labels - 6


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_gap_is_charged_and_its_gradient_closes_it(dimensions, width):
    labels = two_bars(dimensions, width)
    logits = sure(labels)
    logits[..., :16, 20:23] = -3
    loss = CurveLoss()(logits.requires_grad_(), labels)
    loss.backward()
    assert loss > 5 * CurveLoss()(sure(labels), labels)
    assert logits.grad[..., :16, 20:23].min() == logits.grad.min() < 0


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_false_link_costs_more_than_as_many_pixels_on_a_wall(dimensions):
    labels = two_bars(dimensions)
    linked, bulging, deep = sure(labels), sure(labels), [5] * (dimensions - 2)
    linked[0, 0, *deep, 11:24, 20], bulging[0, 0, *deep, 27, 10:23] = 6, 6
    costs = [CurveLoss()(x, labels) for x in (sure(labels), bulging, linked)]
    assert costs[2] > costs[1] > costs[0] - 1e-4


def test_every_form_of_logits_and_labels_gives_the_same():
    labels = two_bars()
    logits = sure(labels) + 4 * torch.randn(labels.shape, generator=torch.manual_seed(0))
    hot = one_hot(labels[:, 0].long()).movedim(-1, 1)
    for scores in (logits, torch.cat([1 + 0 * logits, 1 + logits], 1)):
        for form in (labels.bool(), labels[:, 0].long(), labels.byte(), hot, hot.float()):
            assert CurveLoss()(scores, form).isclose(CurveLoss()(logits, labels), rtol=1e-4)


def test_each_class_is_a_network_of_its_own():
    labels = two_bars()[:, 0].long()
    labels[:, 20:] *= 2
    swapped = labels.clone()
    swapped[:, 24:27, 20:23] = 1
    right, wrong = (
        CurveLoss()(12.0 * one_hot(x).movedim(-1, 1), labels) for x in (labels, swapped)
    )
    assert wrong > 100 * right


@pytest.mark.parametrize("snap", [0, 3])
@pytest.mark.parametrize("mark", [255, -1])
def test_ignored_pixels_have_no_effect(mark, snap):
    labels = two_bars()
    logits, loss = sure(labels), CurveLoss(ignore_index=mark, snap=snap)
    labels[..., 30:] = mark
    other = logits.clone()
    other[..., 30:] = torch.nan
    assert loss(other.requires_grad_(), labels) == loss(logits, labels)
    loss(other, labels).backward()
    assert not other.grad[..., 30:].any() and other.grad.isfinite().all()
    assert loss(logits, torch.full_like(labels, mark)) == 0


@pytest.mark.parametrize("value", [255, -1, 2, 0.5, torch.nan])
def test_a_label_that_is_no_class_is_refused(value):
    labels = two_bars()
    labels[..., 0, 0] = value
    for form in (labels, torch.cat([1 - two_bars(), labels], 1)):
        with pytest.raises(ValueError, match="no class"):
            CurveLoss()(sure(two_bars()), form)


@pytest.mark.parametrize("value", [255, -1, torch.nan])
def test_targets_refuse_a_mark_for_skipping_unless_it_is_ignored(value):
    mask = two_bars()[0, 0]
    white = Targets.from_mask(255 * mask).presence
    mask[36:] = value
    with pytest.raises(ValueError, match="no class"):
        Targets.from_mask(mask)
    skipped = Targets.from_mask(mask, ignore=(mask != 0) & (mask != 1))
    assert torch.equal(skipped.presence * skipped.weight, white)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    shape=st.sampled_from([(0, 1, 9, 9), (2, 1, 1, 7), (2, 3, 12, 9), (1, 2, 5, 6, 7)]),
    size=st.sampled_from([0.0, 1.0, 6e4]),
    share=st.sampled_from([0.0, 0.3, 1.0]),
    dtype=st.sampled_from([torch.float16, torch.bfloat16, torch.float64]),
    snap=st.sampled_from([0, 2]),
)
def test_the_loss_is_finite_and_its_gradient_bounded(shape, size, share, dtype, snap):
    torch.manual_seed(0)
    logits = (size * torch.rand(shape) - size / 2).to(dtype).requires_grad_()
    labels = torch.rand(shape[0], *shape[2:]) < share
    with torch.autocast("cpu"):
        loss = CurveLoss(snap=snap)(logits, labels)
    loss.backward()
    assert loss.isfinite() and loss.dtype.itemsize >= 4 and logits.grad.float().norm() < 10


@pytest.mark.parametrize("width", [2, 3, 4, 7])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_labels_slide_onto_the_prediction_and_no_farther_than_asked(dimensions, width):
    true = two_bars(dimensions, width)[0].bool()
    odds, rough = sure(true.float()), true.roll(3, -2)
    inner = ..., slice(6, -6)
    assert torch.equal(slid(true, odds, 5)[inner], true[inner])
    assert torch.equal(slid(rough, odds, 5)[inner], true[inner])
    assert torch.equal(slid(rough, odds, 3)[inner], true[inner])
    assert not slid(rough, odds, 2)[..., 8, :].any()
    assert torch.equal(slid(rough, torch.full_like(odds, -6), 5)[inner], rough[inner])
