"""The assembly of a call with Fortran's arguments, which are all pointers."""

from collections.abc import Callable

from ..llvm.assembly import EXTERNAL, I32, I64, VOID, Type, Value, pointer_type
from .loops import Walk
from .nodes import Call
from .views import View


def call_code(call: Call) -> Walk:
    walk = Walk(call.batch)
    f, real = walk.f, Type.of(call.writes[0].dtype)
    memory = f.emit(pointer_type(), f"alloca i8, i32 {8 * len(call.arguments)}, align 8")
    for k, each in enumerate(call.arguments):
        if isinstance(each, View):
            walk.pointer(each)
        else:
            number = ord(each) if isinstance(each, str) else each
            f.store(f.constant(real if isinstance(each, float) else I64, number), memory + 8 * k)

    def one(start: Callable[[View], Value]) -> None:
        pairs = enumerate(call.arguments)
        pointers = [start(each) if isinstance(each, View) else memory + 8 * k for k, each in pairs]
        if call.routine == "permutation":
            _permutation(*pointers)
        else:
            f.call(EXTERNAL + call.routine, VOID, *pointers)

    walk.rows(len(call.batch), one)
    return walk


def _permutation(order: Value, size: Value, swaps: Value, count: Value) -> None:
    """The order of the rows after the `swaps` of an LU."""
    f = order.function

    def swap(k: Value) -> None:
        first, second = order + k * 4, order.element(I32, f.load(I32, swaps + k * 4))
        a, b = f.load(I32, first), f.load(I32, second)
        f.store(b, first)
        f.store(a, second)

    f.loop(0, f.load(I64, size), lambda k: f.store(k.cast("trunc", I32), order + k * 4))
    f.loop(0, f.load(I64, count), swap)
