"""Turn LLVM's text into machine code in this process, with the LLVM inside `llvmlite`."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from curvnet.kernels.calls import KernelError

Kernel = Callable[[ctypes.Array[ctypes.c_int64]], None]

# On Windows, a function with a large frame calls this to touch its pages.
STACK_PROBE = "__chkstk"

_compiling = threading.Lock()
# LLVM's objects must be freed in a certain order, which Python's garbage collector does not keep
# to. So we never free them.
_alive: list[Any] = []

if hasattr(os, "register_at_fork"):
    # A fork waits until compiling is done. Otherwise the child would inherit a held lock, without
    # the thread that could release it.
    release = _compiling.release
    os.register_at_fork(before=_compiling.acquire, after_in_parent=release, after_in_child=release)


def compiled(source: str) -> Kernel:
    """Compile a module of LLVM's text, and give its function ``kernel`` as a callable."""
    # Compile on another thread. Ctrl-C reaches only the main one, so it cannot leave LLVM half-way.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_compiled, source).result()
        except Exception as error:
            raise KernelError(f"{type(error).__name__}: {error}") from error


def machine_for(triple: str, cpu: str = "", features: str = "") -> Any:
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


@cache
def _compiled(source: str) -> Kernel:
    with _compiling:
        _alive.append(module := llvm.parse_assembly(source, _context()))
        host = llvm.get_process_triple(), llvm.get_host_cpu_name(), _host_features()
        _alive.append(machine := machine_for(*host))
        _alive.append(engine := llvm.create_mcjit_compiler(module, machine))
        engine.finalize_object()
        if not (address := engine.get_function_address("kernel")):
            raise OSError("the compiled kernel has no address")
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)


@cache
def _context() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # If the system forbids executable memory, LLVM still compiles and the first call crashes. This
    # check raises an error instead.
    llvm.check_jit_execution()
    if sys.platform == "win32" and not llvm.address_of_symbol(STACK_PROBE):
        probe = ctypes.WinDLL("ntdll")[STACK_PROBE]
        llvm.add_symbol(STACK_PROBE, ctypes.cast(probe, ctypes.c_void_p).value)
    return llvm.create_context()


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform; the CPU's name then decides.
        return ""
