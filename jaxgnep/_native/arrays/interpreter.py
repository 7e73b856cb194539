"""The routine that follows a list of instructions: it calls the loops, branches, and counts references.

A *slot* holds the address of a buffer, and that of its header. Memory that has lost its last
reference goes to a list for its size. The routine returns to Python at the end, for a `HOST`
instruction, and when it needs more memory.
"""

from ..llvm.assembly import EXTERNAL, I32, I64, VOID, Function, Module, Type, Value, pointer_type

# An instruction is its length, one of these, and its arguments. All have 64 bits.
NEW = 0  # slot, list, bytes with the header, slot of the base, bytes to copy, whether it is spent.
SHARE = 1  # Pairs of a slot, and the slot whose buffer it comes to share.
RELEASE = 2  # Slots.
RUN = 3  # The number of a kernel, then pairs of a slot and an offset in bytes.
JUMP = 4  # Where to.
JUMP_UNLESS = 5  # Where to, unless at a slot and an offset there is this integer of 32 bits.
HOST = 6  # Its number. The last is the end.

# The words of the state, which the slots and then the lists follow.
COUNTER, CURSOR, LIMIT, WANTED, FIRST_SLOT = range(5)
HEADER = 64  # Bytes: the count of references or the next free buffer, then its list.
FUNCTION = "interpret"


def interpreter_module() -> Module:
    module, pointer = Module(), pointer_type()
    f = module.function(FUNCTION, pointer, pointer, pointer, pointer)
    _Interpreter(f, *f.arguments)
    return module


class _Interpreter:
    def __init__(self, f: Function, code: Value, kernels: Value, state: Value, spare: Value) -> None:
        self.f, self.kernels, self.state, self.spare = f, kernels, state, spare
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
        f, slot, free, size, base = self.f, self.slot(0), self.slot(1), self.argument(2), self.slot(3)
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
        self.f.loop(0, self.length - 2, lambda k: self.share_one(self.slot(k), self.slot(k + 1)), step=2)

    def release(self) -> None:
        def one(k: Value) -> None:
            header = self.address(self.slot(k) + 8)
            with self.f.when(self.count(header, -1).equals(0)):
                self.f.store(self.word(free := self.address(header + 8), 0), header)
                self.f.store(header, free)

        self.f.loop(0, self.length - 2, one)

    def run(self) -> None:
        f, pointer = self.f, pointer_type()

        def one(k: Value) -> None:
            f.store(self.address(self.slot(k)) + self.argument(k + 1), self.spare + (k - 1) * 4)

        f.loop(1, self.length - 2, one, step=2)
        kind = Type("ptr" if pointer.element == "ptr" else f"void ({pointer})*")
        kernel = f.load(kind, self.kernels + self.argument(0) * 8)
        f.emit(VOID, f"call void {kernel.name}({self.spare})")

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
