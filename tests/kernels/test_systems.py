"""The CPU's kernels on other systems, and where they cannot be made."""

import struct
import subprocess
import sys

import llvmlite.binding as llvm
import pytest
import torch

import curvnet
from curvnet.kernels import fused, jit, stages
from curvnet.kernels.llvm import source_of
from curvnet.kernels.reference import evaluated

EDGES = """
import gc, signal, warnings, torch, curvnet
from curvnet.kernels import jit
image = torch.zeros(1, 1, 20, 20)
image[..., 10:] = 1
def check():
    assert abs(curvnet.EdgeDetector()(image).point[0, 1, 5, 9] - 9.5) < 0.05
"""
# The process gives up its own right to make memory executable.
FORBIDDEN = """
import ctypes
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
    raise SystemExit(77)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    check(), check()
assert ["executable memory" in str(x.message) for x in caught] == [True]
"""
INTERRUPTED = """
import threading
compile_, interrupts = jit.llvm.create_mcjit_compiler, []
def interrupted(*arguments):
    if len(interrupts) < 3:
        interrupts.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))
    return compile_(*arguments)
jit.llvm.create_mcjit_compiler = interrupted
signal.signal(signal.SIGINT, signal.default_int_handler)
def cell():
    try:
        check()
    except KeyboardInterrupt as error:
        kept = error  # A cycle through the traceback, which only the collector frees.
        return True
assert cell() and cell() and cell()
gc.collect()
warnings.simplefilter("error")
check()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.parametrize("code", [FORBIDDEN, INTERRUPTED], ids=["forbidden", "interrupted"])
def test_the_process_survives(code):
    done = subprocess.run([sys.executable, "-c", EDGES + code], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert done.returncode == 0, done.stderr


def test_a_failure_to_compile_gives_one_warning_and_the_right_result(random_evidence, monkeypatch):
    monkeypatch.setattr(fused, "_kernel", lambda *_: jit.compiled("no LLVM"))
    evidence, layer = random_evidence(5, 6), curvnet.CurvatureLayer(iterations=2)
    with pytest.warns(RuntimeWarning, match="CURVNET_BACKEND=tensor") as caught:
        found = layer(evidence), layer(evidence)
    stages._failed.clear()
    layer.backend = "tensor"
    assert len(caught) == 1
    assert all(torch.equal(x.q, layer(evidence).q) for x in found)


def undefined_symbols(code):
    """Of a 64-bit object file in ELF or Mach-O."""

    def read(layout, at):
        return struct.unpack_from("<" + layout, code, at)

    def name(at):
        return code[at : code.index(0, at)].decode()

    if code.startswith(b"\x7fELF"):
        (start,), (count,) = read("Q", 40), read("H", 60)
        sections = [read("4xI16xQQI", start + 64 * k) for k in range(count)]
        _, table, size, link = next(x for x in sections if x[0] == 2)
        symbols = (read("I2xH", at) for at in range(table + 24, table + size, 24))
        return {name(sections[link][1] + at) for at, section in symbols if not section}
    at = 32
    while read("I", at) != (2,):
        at += read("I", at + 4)[0]
    table, count, names = read("III", at + 8)
    symbols = (read("IB", table + 16 * k) for k in range(count))
    return {name(names + at) for at, kind in symbols if not kind & 0xEE}


@pytest.fixture(scope="module")
def sources():
    """Between them they have every operation, every neighbourhood, and a frame of many pages."""
    programs = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fused, "launch", lambda *job: programs.setdefault(job[0]) or evaluated(*job))
        layer = curvnet.CurvatureLayer(iterations=1, inner_steps=2, curvature="absolute")
        evidence = curvnet.frontends.LogitAdapter(kind="line")(torch.randn(1, 1, 6, 6))
        evidence.direction.requires_grad_()
        layer(evidence).q.sum().backward()
        for layer.reach in (1, 2):
            layer(curvnet.Evidence(evidence.unary, evidence.anchor, mask=evidence.unary < 99))
    chosen, covered = [], set()
    for program in sorted(programs, key=lambda x: -len(x.ops)):
        traits = {x.name for x in program.ops.values()} | {program.pairs, program.guard is None}
        chosen += [program] * (not traits <= covered)
        covered |= traits
    return [source_of(x, bits) for x in chosen for bits in (32, 64)]


@pytest.mark.parametrize(
    ("triple", "cpu", "resolved"),
    [
        # llvmlite loads ELF on Windows too.
        ("x86_64-pc-windows-msvc-elf", "haswell", {jit.STACK_PROBE}),
        ("x86_64-apple-darwin", "x86-64", set()),
        ("arm64-apple-darwin", "apple-m1", set()),
        ("aarch64-unknown-linux-gnu", "generic", set()),
    ],
)
def test_kernels_call_nothing_that_the_system_lacks(sources, triple, cpu, resolved):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = jit.machine_for(triple, cpu)

    def called(source):
        return undefined_symbols(machine.emit_object(llvm.parse_assembly(source)))

    caller = "declare void @outside()\ndefine void @kernel() { call void @outside()\nret void }"
    assert "outside" in {name.lstrip("_") for name in called(caller)}
    assert set().union(*map(called, sources)) == resolved
