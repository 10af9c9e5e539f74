"""Turning IR into machine code for this processor, with no C compiler."""

import ctypes
import threading
import weakref
from collections.abc import Callable, Hashable
from functools import cache, lru_cache

import llvmlite.binding as llvm
import numpy as np
from llvmlite.binding.context import ContextRef

from physid.rollout.native.ir import LANES, Code

_LOCK = threading.RLock()


@cache
def host() -> tuple[str, str]:
    """The processor's name and features."""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def optimise(code: Code, machine: llvm.TargetMachine, context: ContextRef) -> llvm.ModuleRef:
    module = llvm.parse_assembly(str(code), context=context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    # The kernels already hoist and fill the lanes. LLVM's usual passes speed few of them up, and
    # those by a fifth at most, but take up to four times as long.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, builder)
    return module


class Compiled:
    """`run` takes C-contiguous arrays, then the number of segments. It releases the GIL."""

    def __init__(self, code: Code) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = host()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu, features, opt=2, jit=True)
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(optimise(code, machine, context), machine)
        engine.finalize_object()
        # In a reference cycle, Python could free the context first, and LLVM would then crash.
        weakref.finalize(self, _free, engine, context).atexit = False
        signature = ctypes.CFUNCTYPE(None, *[ctypes.py_object] * code.n_pointers, ctypes.c_int64)
        self.address, self._needs = engine.get_function_address("kernel"), code.needs
        run, room = signature(self.address), code.room + LANES
        self.run: Callable[..., None] = run
        if code.rolled:
            self.run = lambda *arguments: run(np.zeros(room), *arguments)


def _free(engine: llvm.ExecutionEngine, context: ContextRef) -> None:
    engine.close()
    context.close()


@lru_cache(maxsize=256)
def _compile(write: Callable[..., Code], *arguments: Hashable) -> Compiled:
    return Compiled(write(*arguments))


def compiled(write: Callable[..., Code], *arguments: Hashable) -> Compiled:
    """The kernel that `write(*arguments)` describes, compiled once however many threads ask."""
    with _LOCK:
        return _compile(write, *arguments)
