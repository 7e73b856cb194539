"""The function that XLA calls, which shares the groups of lanes among threads.

The first operand holds the tables. The second holds the number of rows, of threads, and of each
thread's bytes of scratch memory, which is the first result.
"""

from . import frame as xla
from .assembly import I32, I64, VOID, Function, Module, Value, pointer_type
from .threads import claim, in_threads

HANDLER, FILL, GROUP = "handler", "constants", "group"
OWN_OPERANDS, OWN_RESULTS = 2, 1
ALIGNMENT = 64  # Of the scratch memory, which has so many spare bytes.
MOST_THREADS = 256

_FRAME, _NEXT_ROW, _NEXT_THREAD, _THREADS = 0, 8, 16, 24  # In what the threads share.
# A thread claims about this part of its rows at a time. Fewer rows would share cache lines with
# another thread's, and more would leave threads idle at the end.
_SHARES = 64


def buffer(frame: Value, is_result: bool, index: int) -> Value:
    f, pointer = frame.function, pointer_type()
    buffers = f.load(pointer, frame + (xla.RESULTS if is_result else xla.OPERANDS))
    return f.load(pointer, f.load(pointer, buffers + 8 * index) + xla.DATA)


def handler_module(lanes: int) -> Module:
    """It calls `FILL(memory, tables)` once in each thread, and then `GROUP` for each group."""
    module, pointer = Module(), pointer_type()
    _work(module.function("work", pointer, result=pointer), lanes)
    f = module.function(HANDLER, pointer, result=pointer)
    job = f.emit(pointer, f"alloca i8, i32 {_THREADS + 8 * MOST_THREADS}, align 64")
    frame = f.arguments[0]
    address = f.load(I64, frame + xla.EXTENSION)
    with f.when(address.differs(0)):
        extension = f.load(pointer, frame + xla.EXTENSION)
        with f.when(f.load(I32, extension + xla.KIND).equals(xla.ASKS_FOR_METADATA)):
            for offset, number in zip((xla.MAJOR, xla.MINOR), xla.VERSION, strict=True):
                f.store(f.constant(I32, number), f.load(pointer, extension + xla.METADATA) + offset)
            f.leave()
    f.store(frame, job + _FRAME)
    for offset in _NEXT_ROW, _NEXT_THREAD:
        f.store(address.like(0), job + offset)

    in_threads("work", job, f.load(I64, buffer(frame, False, 1) + 8), job + _THREADS)
    return module


def _work(f: Function, lanes: int) -> None:
    job = f.arguments[0]
    frame = f.load(pointer_type(), job + _FRAME)
    tables, sizes, scratch = (
        buffer(frame, False, 0),
        buffer(frame, False, 1),
        buffer(frame, True, 0),
    )
    rows, threads, size = (f.load(I64, sizes + 8 * k) for k in range(3))

    spare = -scratch.cast("ptrtoint", I64) & (ALIGNMENT - 1)
    memory = scratch + (spare + claim(job + _NEXT_THREAD, size.like(1)) * size)
    f.call(FILL, VOID, memory, tables)
    share = (rows / (threads * (_SHARES * lanes)) + 1) * lanes

    def one_share(first: Value) -> list[Value]:
        end = (first + share).intrinsic("smin", rows)
        f.loop(
            first,
            end,
            lambda row: f.call(GROUP, VOID, memory, tables, frame, row, rows - 1),
            step=lanes,
        )
        return [claim(job + _NEXT_ROW, share)]

    f.repeat(lambda first: first < rows, one_share, claim(job + _NEXT_ROW, share))
