"""Machine code for shapes, kept in memory and on disk. Asking what is kept does not load the compiler."""

from __future__ import annotations

import ctypes
import functools
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

from markovnet import cache
from markovnet.build.tape import Shape
from markovnet.runtime import interruptible

_ADDRESS = ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, _ADDRESS, ctypes.c_int64, *[_ADDRESS] * 5)
_IN_MEMORY = 64  # shapes
_OPTIMISED_STEPS = 3000  # optimising more than this takes longer than it saves
_SOURCES = tuple(str(Path(__file__).with_name(f"{name}.py")) for name in ("emit", "native", "objects", "tape"))


class Native(NamedTuple):
    expand: Any
    engine: Any  # owns the machine code


_loaded: OrderedDict[Shape, Native] = OrderedDict()


def is_kept(shape: Shape) -> bool:
    return shape in _loaded or cache.fetch(_key(shape)) is not None


def compiled(shape: Shape) -> Native:
    if shape not in _loaded:
        _loaded[shape] = interruptible(lambda: _load(shape))
        if len(_loaded) > _IN_MEMORY:
            _loaded.popitem(last=False)
    return _loaded[shape]


def _key(shape: Shape) -> str:
    return cache.key_of(cache.version_of(*_SOURCES), shape)


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _load(shape: Shape) -> Native:
    import llvmlite.binding as llvm

    from markovnet.build.native import module_for

    (cpu, features), level = _processor(), int(len(shape.steps) <= _OPTIMISED_STEPS)
    machine = llvm.Target.from_default_triple().create_target_machine(cpu=cpu, features=features, opt=level, jit=True)
    # Machines may share a home folder, so the code is stored behind a stamp of what it was made for.
    stamp = cache.key_of(llvm.llvm_version_info, llvm.get_process_triple(), cpu, features).encode()
    stored = cache.fetch(_key(shape)) or b""
    if not stored.startswith(stamp):
        module = llvm.parse_assembly(str(module_for(shape)))
        module.verify()
        if level:
            passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=level))
            passes.getModulePassManager().run(module, passes)
        stored = stamp + machine.emit_object(module)
        cache.store(_key(shape), stored)
    empty = llvm.parse_assembly("")
    empty.triple = llvm.get_process_triple()
    engine = llvm.create_mcjit_compiler(empty, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(stored[len(stamp) :]))
    engine.finalize_object()
    return Native(_SIGNATURE(engine.get_function_address("expand")), engine)
