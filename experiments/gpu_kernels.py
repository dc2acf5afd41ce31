"""Does every Triton kernel compile for sm_80 and sm_90, and with how many registers and spills?

It needs no GPU. It gathers the kernels, forward and backward, by running everything that has stages
on small inputs, with plain ops in their place.
"""

import itertools
import os
import re
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

import torch
import triton
from reporting import header, parser, row
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import curvnet
from curvnet.frontends import LogitAdapter, VesselnessFrontEnd
from curvnet.kernels import adjoint, calls, gpu
from curvnet.kernels.program import Program
from curvnet.kernels.reference import evaluated
from curvnet.kernels.triton_source import parameters_of

ARCHITECTURES = 80, 90
CONSTANTS = "sigma", "gamma", "beta", "damping"


def run_everything() -> None:
    def both_ways(module: torch.nn.Module, given: torch.Tensor | curvnet.Evidence) -> None:
        with torch.no_grad():
            module(given)
        fields = [given] if torch.is_tensor(given) else given._tensors().values()
        for field in (x for x in fields if x.is_floating_point()):
            field.requires_grad_()
        sum(x.sum() for x in module(given)._tensors().values()).backward()

    structures = ((5, 6), "curve"), ((3, 3, 3), "curve"), ((3, 3, 3), "sheet")
    terms = "squared", "absolute", "cocircular"
    for (shape, structure), term, listed in itertools.product(structures, terms, (False, True)):
        one, many = (torch.rand(1, channels, *shape) for channels in (1, len(shape)))
        mask = one > 0 if listed else None
        evidence = curvnet.Evidence(one, many, scale=one + 1, anchor=many / 2, mask=mask)
        settings = {"iterations": 1, "inner_steps": 3, "learn": CONSTANTS, "record_energy": True}
        both_ways(curvnet.CurvatureLayer(curvature=term, structure=structure, **settings), evidence)
    for channels in (1, 3):
        both_ways(curvnet.EdgeDetector(), torch.rand(1, channels, 20, 20))
    both_ways(curvnet.EdgeDetector.precise(), torch.rand(1, 3, 20, 20))
    both_ways(VesselnessFrontEnd(structure="sheet"), torch.rand(1, 1, 8, 8, 8))
    for shape in ((20, 20), (8, 8, 8)):
        shipped = curvnet.load(f"vessels{len(shape)}d").front_end
        for module in (VesselnessFrontEnd(), LogitAdapter(), LogitAdapter(kind="line"), shipped):
            both_ways(module, torch.rand(1, 1, *shape))


def gathered() -> dict[str, list[Program]]:
    """The distinct kernels of each stage, and of its backward pass."""
    names, found, recorded, backward = {}, {}, calls.recorded, adjoint.backward

    def record(stage, kinds):
        recording = recorded(stage, kinds)
        names[recording.recorder] = stage.__name__.lstrip("_")
        return recording

    def reverse(stage, *more):
        programs = backward(stage, *more)
        names.update(dict.fromkeys(programs, f"{names[stage.recorder]}, backward"))
        return programs

    def launch(program, extent, values):
        found[gpu.source_of(program, 32)] = program
        return {key: x.clone() for key, x in evaluated(program, extent, values).items()}

    with (
        mock.patch.dict(os.environ, CURVNET_BACKEND="triton"),
        mock.patch.object(gpu, "launch", launch),
        mock.patch.object(calls, "recorded", record),
        mock.patch.object(adjoint, "backward", reverse),
    ):
        run_everything()
    stages = defaultdict(list)
    for program in found.values():
        stages[names.get(program) or names[program.recorder]].append(program)
    return dict(sorted(stages.items()))


def resources(program: Program, architecture: int) -> tuple[int, int, float]:
    """A thread's registers, the bytes that it spills, and the seconds that compiling took."""
    start = time.process_time()
    signature = parameters_of(program, 32) | {"BLOCK": "constexpr"}
    source = ASTSource(gpu.kernel_of(program, 32, False), signature, {"BLOCK": gpu.BLOCK})
    compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), {"num_warps": gpu.WARPS})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_bytes(compiled.asm["cubin"])
        command = triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "kernel"
        said = subprocess.check_output(command, cwd=folder, text=True)
    registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", said).groups()
    return int(registers), int(stack), time.process_time() - start


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--stages", nargs="*", default=[""], help="the starts of their names")
    wanted = tuple(arguments.parse_args().stages)
    columns = "most registers", "kernels that spill", "most bytes spilled", "longest, s"
    header("stage", "kernels", *(f"sm_{n}: {x}" for n in ARCHITECTURES for x in columns))
    for name, programs in gathered().items():
        cells = []
        for architecture in ARCHITECTURES if name.startswith(wanted) else ():
            registers, spills, times = zip(
                *(resources(x, architecture) for x in programs), strict=True
            )
            cells += max(registers), sum(map(bool, spills)), max(spills), max(times)
        if cells:
            row(name, len(programs), *cells, digits=1)


if __name__ == "__main__":
    main()
