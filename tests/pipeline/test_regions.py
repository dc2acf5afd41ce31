import numpy as np
import pytest
import torch

import curvnet
from curvnet import metrics


@pytest.mark.parametrize("tile", [None, 48])
@pytest.mark.parametrize("scan", ["picture", "volume"])
def test_a_mask_keeps_what_lies_within_it_and_no_more(request, scan, tile):
    scan = request.getfixturevalue(scan)
    mask, half = np.zeros(scan.shape, bool), scan.shape[-1] // 2
    mask[..., :half] = True
    spacing = (1,) * scan.ndim
    result = curvnet.process_scan(scan, spacing=spacing, within=mask, tile=tile, keep="q")
    everything = curvnet.trace_scan(scan, spacing=spacing)
    inside = (everything.points[everything.edges][..., -1] < half - 0.5).all(1)
    kept, edges = everything.edges[inside].unique(return_inverse=True)
    expected = curvnet.Graph.from_edges(everything.points[kept], edges)
    assert inside.any() and not inside.all()
    assert metrics.tree_score(result.graph, expected).f > 0.95
    assert result.graph.points[:, -1].max() < half
    assert not np.asarray(result.q())[~mask].any()


@pytest.mark.parametrize("tile", [None, 48])
@pytest.mark.parametrize(
    ("mask", "words"),
    [(torch.ones(15, 21), "has shape"), (torch.zeros(150, 210), "0 everywhere"), (3, "a path")],
)
def test_a_bad_mask_is_named(picture, mask, words, tile):
    with pytest.raises((ValueError, TypeError), match=words):
        curvnet.trace_scan(picture, within=mask, tile=tile)


def test_a_job_does_not_resume_with_another_mask(picture, tmp_path):
    mask = torch.ones(picture.shape)
    curvnet.trace_scan(picture, within=mask, tile=128, work=tmp_path)
    mask[:20] = 0
    with pytest.raises(curvnet.errors.FileError, match="another mask"):
        curvnet.trace_scan(picture, within=mask, tile=128, work=tmp_path)
