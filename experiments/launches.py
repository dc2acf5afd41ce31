"""How many kernels does a detector launch on a GPU's path, and what memory does it hold?

It needs no GPU. Each tensor op that computes or copies counts as one launch, and so does each
Triton kernel, whose result comes from plain ops here.
"""

import os
import traceback
import weakref
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
from reporting import header, parser, row
from skimage.data import astronaut
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import curvnet
from curvnet.kernels import gpu
from curvnet.kernels.reference import evaluated

# These only describe or reserve memory.
FREE = ("empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "promote_types")


class Count(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.places, self.live, self.peak = Counter(), {}, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        name = op.overloadpacket.__name__
        # The last stands for a copy from the host.
        is_free = name in FREE or (op.is_view and name != "lift_fresh")
        self.note(result, not is_free)
        return result

    def kernel(self, program, extent, values):
        with _disable_current_modes():
            result = {k: x.clone() for k, x in evaluated(program, extent, values).items()}
        self.note(result, True)
        return result

    def note(self, result: object, is_launch: bool) -> None:
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if storage._cdata not in self.live:
                self.live[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, storage._cdata)
        self.peak = max(self.peak, sum(self.live.values()))
        if is_launch:
            files = ((Path(x.f_code.co_filename), x) for x, _ in traceback.walk_stack(None))
            own = (
                x for file, x in files if "curvnet" in file.parts and "kernels" not in file.parts
            )
            self.places[next((x.f_code.co_qualname for x in own), "backward")] += 1


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--places", action="store_true", help="list where they come from")
    options = arguments.parse_args()
    photo = torch.from_numpy(astronaut()[:321, :481]).permute(2, 0, 1)[None].contiguous() / 255
    volume = curvnet.synthetic.vessel_tree((64, 64, 64), noise=0.1).image[None]
    cases = {
        "EdgeDetector, 481×321": (curvnet.EdgeDetector(), photo),
        "VesselDetector, 64³": (curvnet.VesselDetector(), volume),
        "vessels3d, 64³": (curvnet.load("vessels3d"), volume),
    }
    header("detector", "path", "launches", "peak bytes for each voxel", "planned for")
    for name, (detector, image) in cases.items():
        for path in ("triton", "tensor"):
            for count in (Count(), Count()):  # The first run fills the caches.
                chosen = mock.patch.dict(os.environ, CURVNET_BACKEND=path)
                with chosen, mock.patch.object(gpu, "launch", count.kernel), torch.no_grad(), count:
                    detector(image)
            planned = round(detector.bytes_per_voxel(image.ndim - 2, "cuda"))
            row(name, path, count.places.total(), round(count.peak / image[0, 0].numel()), planned)
            if options.places and path == "triton":
                print(count.places.most_common())


if __name__ == "__main__":
    main()
