"""`jit` for the entry points, and how hard XLA works on them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .._program.measures import Program, entries_read, operations
from .._transforms.hardware import Hardware, building_for
from .._transforms.meshes import on_their_mesh
from .._transforms.tracing import is_transformed
from .kernels import kernels_if
from .notice import begin_wait, noticing_long_waits

P = ParamSpec("P")
T = TypeVar("T")

# A solve is some 150 small kernels. Where XLA still has its older CPU code generator, that one
# compiles them in half the time, and they run no slower.
_OLDER_GENERATOR = (("xla_cpu_use_fusion_emitters", False),)

# Optimising takes time for each operation, and saves some for each entry that it reads.
_HASTE = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 2),
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion,simplify-while-loops"),
)
_REPAYS = 2**20  # Entries for an operation, over all runs.
_RUNS = 32  # Of a program whose caller does not say.
REMEMBERED = 64  # Signatures, which keep static fields alive.


def compiled(
    function: Callable[P, T], optimised: bool | None = None, runs: int = _RUNS
) -> Callable[P, T]:
    """Also asks for full precision in matrix products, which accelerators do not default to.

    By default it is `optimised` if that would pay within so many `runs`, or else once it has run
    often enough to have paid twice over. Calls are counted, not timed, so that a script repeats.
    """

    def traced(hardware: Hardware, *args: Any, **kwargs: Any) -> T:
        begin_wait()
        with jax.default_matmul_precision("highest"), building_for(hardware):
            return on_their_mesh(function, *args, **kwargs)

    def sharing_its_trace(*args: Any, **kwargs: Any) -> T:
        return plain(*args, **kwargs)

    traced.__name__ = sharing_its_trace.__name__ = function.__name__  # For JAX's messages.
    plain = eqx.filter_jit(traced)

    @functools.cache
    def outermost(hasty: bool) -> Callable[..., T]:
        options = dict(_if_known(_OLDER_GENERATOR) + (_if_known(_HASTE) if hasty else ()))
        return eqx.filter_jit(sharing_its_trace, compiler_options=options)  # type: ignore[call-overload]

    hasty_calls: dict[Hashable, float] = {}  # How many are left.

    def is_hasty(hardware: Hardware, *args: Any, **kwargs: Any) -> bool:
        if optimised is not None:
            return not optimised
        key = signature((args, kwargs))
        if (left := hasty_calls.get(key)) is None:
            if len(hasty_calls) >= REMEMBERED:
                hasty_calls.clear()
            needed = runs_to_repay(eqx.filter_make_jaxpr(plain)(hardware, *args, **kwargs)[0])
            left = 0 if needed < runs else 2 * needed
        hasty_calls[key] = left - 1
        return left > 0

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        hardware = Hardware.current()
        if is_transformed():  # Only the outermost `jit` may carry compiler options.
            return plain(hardware, *args, **kwargs)
        with noticing_long_waits():
            if jax.default_backend() != "cpu":
                return plain(hardware, *args, **kwargs)
            hasty = is_hasty(hardware, *args, **kwargs)
            # Unless it is optimised, one kernel is no faster, and only one core can compile it.
            with kernels_if(not hasty):
                return outermost(hasty)(hardware, *args, **kwargs)

    return call


def runs_to_repay(program: Program) -> float:
    """The time that it takes to optimise it."""
    return _REPAYS * operations(program) / max(entries_read(program), 1)


@functools.cache
def _if_known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except (RuntimeError, TypeError, ValueError):
        return ()
    return options


def signature(tree: Any) -> Hashable:
    """What decides a program's size. Of the user's functions it holds only a hash."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = (leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)
    return structure, hash(tuple(kind for kind in kinds if isinstance(kind, Hashable)))
