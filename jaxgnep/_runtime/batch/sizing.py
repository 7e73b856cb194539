"""How many games to take at once, from the bytes that one of them needs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.sharding import AbstractMesh

from ..._linalg.dense import DenseJacobian
from ..._program.calls import may_call_lapack
from ..._program.measures import nbytes, peak_bytes
from ..._transforms.hardware import Hardware
from ..._transforms.meshes import fits_shard_map, on_the_mesh
from ..lowered import Lowered
from .lanes import NativeWork, native_work
from .members import Leaves

# What one game holds at once, as XLA's memory analysis shows it.
_VECTORS = 100  # As long as its unknowns.
_JACOBIANS = 6  # In a step of the solver.
_SQUARES = 8  # Of a dense game's whole KKT matrix, in the derivative.
_GRADIENTS = 3  # Of all that its functions read, common values included.

_CACHE = 2**20  # A CPU is fastest while a chunk fits in these bytes.
_SHARE = 4  # A chunk takes at most this part of a device's memory, and so does a block.
_MOST_LANES = {False: 256, True: 16384}  # For a CPU, and for an accelerator.
_MOST_CHUNKS, _MOST_GAMES = 64, 2**17  # In a block. More would save no time.
_BLOCK = 2**28  # Bytes, unless one chunk is more.
_NEGLIGIBLE = 2**24  # Compiling a program for a smaller block would itself take these bytes.
_WORK_FOR_A_CORE, _FEWEST_FOR_A_CORE, _MOST_FOR_A_CORE = 4e9, 32, 2048  # In a block of native code.
_PADDING = 2**22  # Bytes of such a block that are quick to copy, even if most of it is empty.
_LADDER = 4  # Smaller blocks differ by this factor, so that there are few programs.


@dataclass(eq=False)
class Needs:
    """Those of one game of a batch."""

    stored: int  # Bytes of its own inputs and its results.
    solving: int  # Bytes of working memory.
    differentiating: int
    native_work: NativeWork | None  # If the batch is native code.
    calls_lapack: bool  # In the user's own functions.
    can_be_shared_out: bool  # Among the devices of the mesh.
    has_kinks: bool
    traced: set[Any] = field(default_factory=set)  # The blocks whose programs have been traced.

    @staticmethod
    def of(member: Leaves, common: Leaves, mesh: AbstractMesh) -> "Needs":
        """From the `shapes_of` one member and of what is common. Nothing is computed."""
        return eqx.filter_eval_shape(_measure, member, common, mesh)


def shapes_of(task: Leaves, first_axis: int = 0) -> Leaves:
    def shape(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        weak = getattr(leaf, "weak_type", False)
        return jax.ShapeDtypeStruct(leaf.shape[first_axis:], leaf.dtype, weak_type=weak)

    return jax.tree.map(shape, task)


def _measure(member: Leaves, common: Leaves, mesh: AbstractMesh) -> Needs:
    lowered = Lowered(on_the_mesh(member.with_rest(common)))
    problem, can_be_shared_out = lowered.problem, fits_shard_map(lowered.recipe, mesh)
    stored = nbytes(member) + 2 * nbytes(eqx.filter_eval_shape(lowered.record))
    if (can_be_shared_out or mesh.size <= 1) and (work := native_work(member, common)):
        return Needs(stored, 0, 0, work, False, can_be_shared_out, lowered.has_kinks)
    x, multipliers, _ = on_the_mesh(problem.zeros())
    program, (_, jacobian), _ = eqx.filter_make_jaxpr(problem.linearize)(x, multipliers)
    vector, functions = nbytes((x, multipliers)), peak_bytes(program)
    solving = nbytes(member) + _VECTORS * vector + max(functions, _JACOBIANS * nbytes(jacobian))
    square = vector * (x.size + multipliers.size) * isinstance(jacobian, DenseJacobian)
    return Needs(
        stored=stored,
        solving=solving,
        differentiating=solving + functions + _SQUARES * square + _GRADIENTS * nbytes(problem),
        native_work=None,
        calls_lapack=may_call_lapack(program),
        can_be_shared_out=can_be_shared_out,
        has_kinks=lowered.has_kinks,
    )


def default_chunk(needs: Needs, may_be_differentiated: bool) -> int:
    """A CPU wants a chunk that stays in its cache; an accelerator, all that fits in memory."""
    hardware = Hardware.current()
    working = needs.differentiating if may_be_differentiated else needs.solving
    lanes = min(_MOST_LANES[hardware.is_accelerator], hardware.memory // (_SHARE * working))
    return _power_of_two(lanes if hardware.is_accelerator else min(lanes, _CACHE // needs.solving))


class Block(NamedTuple):
    """The shape of the program that the host feeds to a device."""

    chunk: int | None  # Native code needs none.
    capacity: int

    @staticmethod
    def in_lanes(
        needs: Needs, work: NativeWork, chunk: int | None, games: int, cores: int
    ) -> "Block":
        """It takes a fraction of a second, so that progress shows and Ctrl-C is heard."""
        each = min(_MOST_FOR_A_CORE, int(_WORK_FOR_A_CORE / work.operations))
        each = max(each, _FEWEST_FOR_A_CORE if work.has_lanes else 2)
        most = _MOST_CHUNKS * chunk if chunk else _power_of_two(each) * cores
        capacity = min(most, _power_of_two(_BLOCK // needs.stored))
        # Another size of block shares the native code, and so is quick to compile.
        while capacity >= 2 * games and capacity > 1 and capacity * needs.stored > _PADDING:
            capacity = -(-capacity // 2)
        return Block(None, capacity)

    @staticmethod
    def of(needs: Needs, chunk: int, games: int) -> "Block":
        """The usual one, unless that would waste memory on so few `games`."""
        room = min(_BLOCK, Hardware.current().memory // _SHARE) // needs.stored
        chunks = _power_of_two(min(_MOST_CHUNKS, min(room, _MOST_GAMES) // chunk))
        block = Block(chunk, chunks * chunk)
        while block.capacity > max(1, _LADDER * games - 1) and block.bytes(needs) > _NEGLIGIBLE:
            capacity = -(-block.capacity // _LADDER)
            chunk = min(chunk, capacity)
            block = Block(chunk, -(-capacity // chunk) * chunk)
        return block

    def bytes(self, needs: Needs) -> int:
        return (self.chunk or 0) * needs.solving + self.capacity * needs.stored


def _power_of_two(count: int) -> int:
    """The largest that is at most `count`, and at least one."""
    return 1 << (max(count, 1).bit_length() - 1)
