import io
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.parallel import scatter_gather
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import default_collate

from curvnet import CurvatureLayer, Evidence


@pytest.fixture(params=["evidence", "estimate"])
def batch(request, random_evidence):
    evidence = random_evidence(4, 5, batch=3, full=True, masked=True, spacing=np.array([2.0, 1]))
    layer = CurvatureLayer(iterations=1, record_energy=True, curvature="cocircular")
    return evidence if request.param == "evidence" else layer(evidence)


def assert_equal(a, b):
    assert (type(a), tuple(a.spacing)) == (type(b), tuple(b.spacing))
    torch.testing.assert_close(a._tensors(), b._tensors(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("items", "rows"),
    [
        (1, [1]),
        (np.int64(-1), [2]),
        (slice(2), [0, 1]),
        ([2, 0], [2, 0]),
        (torch.tensor([True, False, True]), [0, 2]),
    ],
)
def test_indexing_picks_items(batch, items, rows):
    assert_equal(batch[items], tree_map(lambda x: x[rows], batch))


def test_indexing_a_pixel_is_refused(batch):
    with pytest.raises(TypeError, match="index a field"):
        batch[0, 0]


def test_every_leaf_is_a_tensor_and_moves(batch):
    assert {x.device.type for x in tree_leaves(batch.to("meta"))} == {"meta"}
    assert {x.dtype for x in tree_leaves(batch.to(torch.float32))} <= {torch.float32, torch.bool}
    assert_equal(batch.cpu(), batch)


def test_items_collate_and_gather_into_their_batch(batch):
    assert_equal(default_collate([{"x": batch[k]} for k in range(3)])["x"], batch)
    with mock.patch.object(scatter_gather.Gather, "apply", lambda _, dim, *x: torch.cat(x, dim)):
        assert_equal(scatter_gather.gather([batch[:2], batch[2]], 0), batch)


def test_items_of_different_spacing_do_not_collate(random_evidence):
    with pytest.raises(ValueError, match="same fields and spacing"):
        default_collate([random_evidence(4, 5), random_evidence(4, 5, spacing=(2, 1))])


def test_vmap_takes_and_gives_them(random_evidence):
    evidence, layer = random_evidence(4, 5, batch=3, masked=True), CurvatureLayer(iterations=1)
    mapped = torch.func.vmap(layer)(tree_map(lambda x: x[:, None], evidence))
    torch.testing.assert_close(mapped.q[:, 0], layer(evidence).q)


def test_torch_loads_them_at_its_defaults(batch):
    torch.save(batch, file := io.BytesIO())
    assert_equal(torch.load(io.BytesIO(file.getvalue())), batch)


@pytest.mark.parametrize("imports", ["curvnet, torch", "torch, curvnet"])
def test_importing_curvnet_is_enough_to_load_them(imports, tmp_path):
    torch.save(Evidence(torch.ones(1, 1, 2, 2), torch.ones(1, 2, 2, 2)), tmp_path / "kept.pt")
    code = f"import {imports}; assert torch.load('kept.pt').unary.sum() == 4"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
