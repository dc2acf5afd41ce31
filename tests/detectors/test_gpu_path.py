"""Checks of how the detectors would run on a GPU, which need no GPU."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import curvnet
from curvnet import CurvatureLayer, Detector, EdgeDetector, VesselDetector
from curvnet.frontends import LogitAdapter, UNetFrontEnd

# From the documentation of `torch.use_deterministic_algorithms`.
REFUSED = (
    "median.dim",
    "kthvalue",
    "avg_pool3d_backward",
    "upsample_trilinear3d_backward",
    "grid_sampler",
    "aten.put",
    "histc",
)
CASES = {
    "edges": (EdgeDetector, 2),
    "the paper's edges": (EdgeDetector.paper, 2),
    "precise edges": (EdgeDetector.precise, 2),
    "vessels": (VesselDetector, 2),
    "vessels in 3D": (VesselDetector, 3),
    "the paper's vessels": (VesselDetector.paper, 3),
    "vessels2d": (lambda: curvnet.load("vessels2d"), 2),
    "vessels3d": (lambda: curvnet.load("vessels3d"), 3),
    "thick slices": (lambda: curvnet.load("vessels3d", spacing=(3, 1, 1)), 3),
    "a U-Net": (lambda: Detector(UNetFrontEnd(3), CurvatureLayer(iterations=1)).eval(), 3),
    "logits": (
        lambda: Detector(
            LogitAdapter(), CurvatureLayer(iterations=1, curvature="cocircular", reach=3)
        ),
        2,
    ),
}


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops, self.live, self.now, self.peak = set(), set(), 0, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.ops.add(op)
        result = op(*args, **(kwargs or {}))
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if storage._cdata not in self.live:
                self.live.add(storage._cdata)
                self.now += storage.nbytes()
                weakref.finalize(storage, self.forget, storage._cdata, storage.nbytes())
        self.peak = max(self.peak, self.now)
        return result

    def forget(self, key, size):
        self.live.remove(key)
        self.now -= size


def scene(dimensions):
    """A tree, and a vessel that is thick enough for the pyramid."""
    size = 128 if dimensions == 2 else 48
    image = curvnet.synthetic.vessel_tree((size,) * dimensions, noise=0.05).image[None]
    across = torch.meshgrid(*[torch.arange(size) - 18.0] * (dimensions - 1), indexing="ij")
    return image + (sum(x * x for x in across) < 11**2)[..., None]


@pytest.mark.parametrize("name", CASES)
def test_the_planned_memory_is_enough_for_the_tensor_path(name, monkeypatch):
    monkeypatch.setenv("CURVNET_BACKEND", "tensor")
    make, dimensions = CASES[name]
    detector, image = make(), scene(dimensions)
    for layer in (x for x in detector.modules() if isinstance(x, CurvatureLayer)):
        layer.iterations = min(2, layer.iterations)
    with torch.no_grad():
        detector.front_end(image)  # What this keeps for later calls does not grow with the scan.
        with Watch() as watch:
            detector(image)
    assert watch.peak / image.numel() < detector.bytes_per_voxel(dimensions, "cuda")


@pytest.mark.parametrize("name", ["edges", "vessels", "the paper's vessels", "vessels3d", "logits"])
def test_it_gives_the_same_with_ops_that_are_deterministic(name, as_on_a_gpu):
    make, dimensions = CASES[name]
    detector, image = make(), scene(dimensions)[..., :24].clone()
    detector.layer.iterations, detector.layer.inner_steps = 1, 1
    expected = detector(image).q
    as_on_a_gpu()
    with Watch() as watch:
        q = detector(image.requires_grad_()).q
        q.sum().backward()
    assert (q - expected).abs().mean() < 1e-4 * expected.mean()
    assert [str(op) for op in watch.ops if any(x in str(op) for x in REFUSED)] == []


def test_no_op_is_used_that_apple_gpus_lack(monkeypatch):
    monkeypatch.setenv("CURVNET_BACKEND", "tensor")
    with torch.no_grad(), Watch() as watch:
        EdgeDetector.precise()(scene(2)[..., :40, :40])
    assert watch.ops and torch.ops.aten.take.default not in watch.ops


@pytest.mark.parametrize("one_backend", [False, True])
def test_blurs_keep_their_precision_whatever_the_user_allows(one_backend):
    cuda, seen = torch.backends.cuda.matmul, set()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.overloadpacket.__name__ in ("mm", "bmm"):
                seen.add(cuda.fp32_precision)
            return op(*args, **(kwargs or {}))

    try:
        if not one_backend:
            torch.set_float32_matmul_precision("high")
        cuda.fp32_precision = "tf32"
        with torch.no_grad(), Products():
            VesselDetector().front_end(torch.empty(1, 1, 48, 48, 48, device="meta"))
        assert (seen, cuda.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_labels_need_not_be_arrays_yet():
    mask = torch.zeros(9, 40, dtype=torch.bfloat16)
    mask[2:7] = 1
    mask.requires_grad_()  # Like a tensor on a GPU, it refuses to become an array.
    targets = curvnet.losses.Targets.from_mask(mask, ignore=1 - mask)
    assert targets.presence[0, 4, 20] == 1 and targets.weight.sum() == 200
