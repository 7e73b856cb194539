"""The routine that follows instructions: it calls the loops, branches, and counts references.

A *slot* holds the address of a buffer, and that of its header. Memory that has lost its last
reference goes to a list for its size. The routine returns to Python at the end, for a `HOST`
instruction, and when it needs more memory.
"""

from ..llvm.assembly import EXTERNAL, I32, I64, VOID, Function, Module, Type, Value, pointer_type
from ..llvm.threads import claim, in_threads
from .parts import MOST_PARTS

# An instruction is its length, one of these, and its arguments. All have 64 bits.
NEW = 0  # slot, list, bytes with the header, slot of the base, bytes to copy, whether it is spent.
SHARE = 1  # Pairs of a slot, and the slot whose buffer it comes to share.
RELEASE = 2  # Slots.
RUN = 3  # The number of a kernel and of its parts, then pairs of a slot and an offset in bytes.
JUMP = 4  # Where to.
JUMP_UNLESS = 5  # Where to, unless at a slot and an offset there is this integer of 32 bits.
HOST = 6  # Its number. The last is the end.

# The words of the state, which the slots and then the lists follow.
COUNTER, CURSOR, LIMIT, WANTED, THREADS, FIRST_SLOT = range(6)
_KERNEL, _POINTERS, _PARTS, _NEXT_PART, _HANDLES = range(0, 40, 8)  # In what threads share.
HEADER = 64  # Bytes: the count of references or the next free buffer, then its list.
FUNCTION = "interpret"


def interpreter_module() -> Module:
    module, pointer = Module(), pointer_type()
    _run_parts(module.function("run_parts", pointer, result=pointer))
    f = module.function(FUNCTION, pointer, pointer, pointer, pointer)
    _Interpreter(f, *f.arguments)
    return module


def _run_parts(f: Function) -> None:
    job, pointer = f.arguments[0], pointer_type()
    kind = Type("ptr" if pointer.element == "ptr" else f"void ({pointer}, i64)*")
    kernel, pointers = f.load(kind, job + _KERNEL), f.load(pointer, job + _POINTERS)
    parts = f.load(I64, job + _PARTS)

    def one(part: Value) -> list[Value]:
        f.emit(VOID, f"call void {kernel.name}({pointers}, {part})")
        return [claim(job + _NEXT_PART, parts.like(1))]

    f.repeat(lambda part: part < parts, one, claim(job + _NEXT_PART, parts.like(1)))


class _Interpreter:
    def __init__(
        self, f: Function, code: Value, kernels: Value, state: Value, spare: Value
    ) -> None:
        self.f, self.kernels, self.state, self.spare = f, kernels, state, spare
        self.job = f.emit(pointer_type(), f"alloca i8, i32 {_HANDLES + 8 * MOST_PARTS}, align 64")
        parts = self.new, self.share, self.release, self.run, self.jump, self.jump_unless, self.stop

        def step(counter: Value) -> list[Value]:
            self.at, self.counter = code + counter * 8, counter
            self.length, kind = self.word(self.at, 0), self.word(self.at, 1)
            f.store(counter + self.length, state + 8 * COUNTER)
            for number, part in enumerate(parts):
                with f.when(kind.equals(number)):
                    part()
            return [self.word(state, COUNTER)]

        f.repeat(lambda counter: counter > -1, step, self.word(state, COUNTER))

    def word(self, pointer: Value, index: Value | int) -> Value:
        return self.f.load(I64, pointer + index * 8)

    def argument(self, index: Value | int) -> Value:
        return self.word(self.at, index + 2)

    def slot(self, index: Value | int) -> Value:
        """Of the slot that an argument names."""
        return self.state + self.argument(index) * 8

    def address(self, place: Value) -> Value:
        return self.f.load(pointer_type(), place)

    def count(self, header: Value, change: int) -> Value:
        self.f.store(references := self.word(header, 0) + change, header)
        return references

    def share_one(self, slot: Value, other: Value) -> None:
        self.f.store(self.address(other), slot)
        self.f.store(header := self.address(other + 8), slot + 8)
        self.count(header, 1)

    def new(self) -> None:
        f, slot, free, size, base = (
            self.f,
            self.slot(0),
            self.slot(1),
            self.argument(2),
            self.slot(3),
        )
        is_reused = self.argument(5).equals(1) & self.word(self.address(base + 8), 0).equals(1)
        with f.when(is_reused):
            self.share_one(slot, base)
        with f.when(is_reused.equals(0)):
            with f.when(self.word(free, 0).equals(0)):
                end = self.word(self.state, CURSOR) + size
                with f.when(end > self.word(self.state, LIMIT)):
                    f.store(size, self.state + 8 * WANTED)
                    self.stop()
                f.store(header := self.address(self.state + 8 * CURSOR), free)
                f.store(size.like(0), header)
                f.store(free, header + 8)
                f.store(end, self.state + 8 * CURSOR)
            f.store(self.word(header := self.address(free), 0), free)
            f.store(size.like(1), header)
            f.store(header + HEADER, slot)
            f.store(header, slot + 8)
            with f.when(self.argument(4) > 0):
                source = self.address(base), self.argument(4)
                f.call(EXTERNAL + "memcpy", pointer_type(), header + HEADER, *source)

    def share(self) -> None:
        self.f.loop(
            0, self.length - 2, lambda k: self.share_one(self.slot(k), self.slot(k + 1)), step=2
        )

    def release(self) -> None:
        def one(k: Value) -> None:
            header = self.address(self.slot(k) + 8)
            with self.f.when(self.count(header, -1).equals(0)):
                self.f.store(self.word(free := self.address(header + 8), 0), header)
                self.f.store(header, free)

        self.f.loop(0, self.length - 2, one)

    def run(self) -> None:
        f, job, parts = self.f, self.job, self.argument(1)

        def one(k: Value) -> None:
            f.store(self.address(self.slot(k)) + self.argument(k + 1), self.spare + (k - 2) * 4)

        f.loop(2, self.length - 2, one, step=2)
        kernel = self.word(self.kernels, self.argument(0))
        for value, place in zip(
            (kernel, self.spare, parts, parts.like(0)), range(0, _HANDLES, 8), strict=True
        ):
            f.store(value, job + place)
        threads = parts.intrinsic("smin", self.word(self.state, THREADS))
        in_threads("run_parts", job, threads, job + _HANDLES)

    def jump(self) -> None:
        self.f.store(self.argument(0), self.state + 8 * COUNTER)

    def jump_unless(self) -> None:
        value = self.f.load(I32, self.address(self.slot(1)) + self.argument(2)).cast("zext", I64)
        with self.f.when(value.differs(self.argument(3))):
            self.jump()

    def stop(self) -> None:
        """With the counter at this instruction."""
        self.f.store(self.counter, self.state + 8 * COUNTER)
        self.f.leave()
