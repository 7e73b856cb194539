"""From assembly to machine code, which stays in this process and in JAX's persistent cache."""

import ctypes
import functools
import hashlib
import re
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import jax

from ..._transforms.cores import usable_cores
from ..._transforms.threads import Pool
from . import dense, handler, jacobi, routines, stored
from .assembly import EXTERNAL, Module
from .host import address_of, host, llvm
from .routines import Variant

COMPILE_EVENT = "/jaxgnep/native/compile"  # For `jax.monitoring`.
_ROUTINES = routines.ROUTINES | dense.ROUTINES | jacobi.ROUTINES

# XLA cannot forget a handler, so code is never unloaded. Equal programs share theirs.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()
_library: dict[tuple[str, int], bytes] = {}  # The routines' objects, by their text and level.


def handler_for(
    modules: Sequence[Module], called: Iterable[Variant], lanes: int, is_optimised: bool
) -> str:
    """The name under which XLA finds it."""
    variants = set(called)
    variants |= {each._replace(name="subtract") for each in variants if each.name in dense.ROUTINES}
    own = [str(module) for module in modules]
    shared = [_handler_text(lanes), *map(_routine_text, sorted(variants, key=lambda v: v.symbol))]
    name = _name(own + shared, is_optimised)
    with _lock:
        if name not in _loaded:
            address = _load(name, own, shared, is_optimised)[handler.HANDLER]
            _loaded[name] = ctypes.CFUNCTYPE(None)(address)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_loaded[name]), platform="cpu")
    return name


def addresses_of(own: list[str], shared: list[str]) -> dict[str, int]:
    """Of the functions of these modules. The `shared` ones are compiled once in a process."""
    with _lock:
        return _load(_name(own + shared, True), own, shared, True)


def _name(texts: list[str], is_optimised: bool) -> str:
    everything = "\0".join([repr((host(), is_optimised)), *texts])
    return f"jaxgnep_{hashlib.sha256(everything.encode()).hexdigest()[:32]}"


@functools.cache
def _handler_text(lanes: int) -> str:
    return str(handler.handler_module(lanes))


@functools.cache
def _routine_text(variant: Variant) -> str:
    variant.define(_ROUTINES[variant.name], module := Module())
    return str(module)


def _compile(own: list[str], shared: list[str], is_optimised: bool) -> list[bytes]:
    jax.monitoring.record_event(COMPILE_EVENT)
    jobs = [(text, int(is_optimised)) for text in own + shared]
    objects = dict(_library)
    waiting = sorted(set(jobs) - objects.keys(), key=lambda job: -len(job[0]))
    with Pool(min(usable_cores(), len(waiting))) as pool:
        futures = {job: pool.submit(functools.partial(_object, *job)) for job in waiting}
    objects |= {job: future.result() for job, future in futures.items()}
    _library.update({job: objects[job] for job in jobs[len(own) :]})
    return [objects[job] for job in jobs]


def _machine(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(
        host().cpu, host().features, opt=level, jit=True
    )


def _object(text: str, level: int) -> bytes:
    """llvmlite takes one lock for all its calls, but LLVM needs none for a context of one's own."""
    context, machine, ffi = llvm.create_context(), _machine(level), llvm.ffi
    with llvm.parse_assembly(text, context) as module:
        module.verify()
        unlocked = getattr(ffi.lib.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)
        if unlocked is None:
            return machine.emit_object(module)
        with ffi.OutputString() as error:
            if not (buffer := unlocked(machine, module, 1, error)):
                raise RuntimeError(str(error))
    code = ctypes.string_at(
        ffi.lib.LLVMPY_GetBufferStart(buffer), ffi.lib.LLVMPY_GetBufferSize(buffer)
    )
    ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)
    return code


def _load(name: str, own: list[str], shared: list[str], is_optimised: bool) -> dict[str, int]:
    """The address of each function."""
    if (objects := stored.read(name)) is None:
        objects = _compile(own, shared, is_optimised)
        stored.write(name, objects)
    # LLVM would end the process on a symbol that it cannot find.
    for symbol in {
        each for text in own + shared for each in re.findall(rf"@{EXTERNAL}(\w+)", text)
    }:
        if (address := address_of(symbol)) is None:
            raise RuntimeError(f"The C library has no `{symbol}`.")
        llvm.add_symbol(EXTERNAL + symbol, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
    for code in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    names = (
        name for text in own + shared for name in re.findall(r"^define \S+ @(\w+)", text, re.M)
    )
    addresses = {name: engine.get_function_address(name) for name in names}
    engine.detach()
    return addresses
