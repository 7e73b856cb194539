"""Writing LLVM's assembly language. llvmlite's own builder takes ten times as long."""

import functools
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .host import host

EXTERNAL = "jaxgnep_c_"  # The prefix of a C function, which is looked up when the code is loaded.


class Type(NamedTuple):
    element: str
    lanes: int = 1

    @staticmethod
    @functools.cache
    def of(dtype: np.dtype, lanes: int = 1) -> "Type":
        names = {"b1": "i1", "f4": "float", "f8": "double"}
        return Type(names.get(f"{dtype.kind}{dtype.itemsize}", f"i{8 * dtype.itemsize}"), lanes)

    @functools.cache  # noqa: B019  There are few types.
    def __str__(self) -> str:
        return self.element if self.lanes == 1 else f"<{self.lanes} x {self.element}>"

    @property
    def is_float(self) -> bool:
        return self.element in ("float", "double")

    @property
    def bits(self) -> int:
        """Of one element."""
        return {"float": 32, "double": 64}.get(self.element) or int(self.element[1:])

    @property
    def size(self) -> int:
        return self.bits * self.lanes // 8

    @property
    def suffix(self) -> str:
        """In the name of an intrinsic."""
        element = f"f{self.bits}" if self.is_float else self.element
        return element if self.lanes == 1 else f"v{self.lanes}{element}"

    def having(self, element: str) -> "Type":
        return Type(element, self.lanes)


I32, I64, VOID = Type("i32"), Type("i64"), Type("void")


def pointer_type() -> Type:
    return Type("i8*" if host().has_typed_pointers else "ptr")


class Value:
    """Its operators write instructions. Integers are signed, and a comparison with NaN fails."""

    __slots__ = ("function", "name", "type")

    def __init__(self, function: "Function", kind: Type, name: str) -> None:
        self.function, self.type, self.name = function, kind, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Operand") -> "Value":
        return other if isinstance(other, Value) else self.function.constant(self.type, other)

    def binary(self, instruction: str, other: "Operand") -> "Value":
        return self.function.emit(self.type, f"{instruction} {self}, {self.like(other).name}")

    def compare(self, for_floats: str, for_integers: str, other: "Operand") -> "Value":
        test = f"fcmp {for_floats}" if self.type.is_float else f"icmp {for_integers}"
        return self.function.emit(self.type.having("i1"), f"{test} {self}, {self.like(other).name}")

    def cast(self, instruction: str, kind: Type) -> "Value":
        is_needed = kind != self.type
        return self.function.emit(kind, f"{instruction} {self} to {kind}") if is_needed else self

    def intrinsic(self, name: str, *others: "Value") -> "Value":
        return self.function.call(f"llvm.{name}.{self.type.suffix}", self.type, self, *others)

    def select(self, if_true: "Value", if_false: "Operand") -> "Value":
        return self.function.emit(
            if_true.type, f"select {self}, {if_true}, {if_true.like(if_false)}"
        )

    def lane(self, number: int) -> "Value":
        if self.type.lanes == 1:
            return self
        return self.function.emit(Type(self.type.element), f"extractelement {self}, i32 {number}")

    def splat(self, lanes: int) -> "Value":
        if lanes == 1:
            return self
        kind = Type(self.type.element, lanes)
        one = self.function.emit(kind, f"insertelement {kind} undef, {self}, i32 0")
        return one.shuffled([0] * lanes)

    def shuffled(self, lanes: Sequence[int]) -> "Value":
        if len(lanes) == 1:
            return self.lane(lanes[0])
        picks = f"<{len(lanes)} x i32> <{', '.join(f'i32 {k}' for k in lanes)}>"
        kind = Type(self.type.element, len(lanes))
        return self.function.emit(kind, f"shufflevector {self}, {self.type} undef, {picks}")

    def halves(self) -> tuple["Value", "Value"]:
        lanes = range(self.type.lanes)
        return self.shuffled(lanes[: len(lanes) // 2]), self.shuffled(lanes[len(lanes) // 2 :])

    def element(self, kind: Type, index: "Value") -> "Value":
        """The pointer so many entries further on."""
        f = self.function
        pointer = f.pointer_to(kind, self)
        moved = f.emit(pointer.type, f"getelementptr {kind}, {pointer}, {index}")
        return moved.cast("bitcast", self.type)

    def any(self) -> "Value":
        return self.cast("bitcast", Type(f"i{self.type.lanes}")).differs(0)

    def equals(self, other: "Operand") -> "Value":
        return self.compare("oeq", "eq", other)

    def differs(self, other: "Operand") -> "Value":
        return self.compare("une", "ne", other)

    def __add__(self, other: "Operand") -> "Value":
        if self.type.element in ("ptr", "i8*"):
            offset = other if isinstance(other, Value) else f"i64 {other}"
            return self.function.emit(self.type, f"getelementptr i8, {self}, {offset}")
        return self.binary("fadd contract" if self.type.is_float else "add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.binary("fsub contract" if self.type.is_float else "sub", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self.binary("fmul contract" if self.type.is_float else "mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.binary("fdiv" if self.type.is_float else "sdiv", other)

    def __and__(self, other: "Operand") -> "Value":
        return self.binary("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.binary("or", other)

    def __lt__(self, other: "Operand") -> "Value":
        return self.compare("olt", "slt", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.compare("ogt", "sgt", other)

    def __neg__(self) -> "Value":
        if self.type.is_float:
            return self.function.emit(self.type, f"fneg {self}")
        return self.like(0) - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.type.is_float else (self < 0).select(-self, self)


Operand = Value | float


class Module:
    def __init__(self) -> None:
        self.functions: list[Function] = []

    def function(self, name: str, *parameters: Type, result: Type = VOID) -> "Function":
        self.functions.append(Function(name, parameters, result))
        return self.functions[-1]

    def __str__(self) -> str:
        declared = {k: v for each in self.functions for k, v in each.callees.items()}
        own = {each.name for each in self.functions}
        return module_text(
            map(str, self.functions), {k: declared[k] for k in declared.keys() - own}
        )


def module_text(functions: Iterable[str], declarations: Mapping[str, str]) -> str:
    # Without these, LLVM would split each vector of 512 bits, also in a call.
    widths = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    parts = [*functions, *(declarations[name] for name in sorted(declarations))]
    return "\n".join([*parts, f"attributes #0 = {{ nounwind {widths} }}"])


class Function:
    def __init__(self, name: str, parameters: Sequence[Type], result: Type) -> None:
        self.name, self.result, self.lines, self.block = name, result, list[str](), "entry"
        self.arguments = [Value(self, kind, f"%a{k}") for k, kind in enumerate(parameters)]
        self.callees: dict[str, str] = {}  # Their declarations.
        self._is_typed = host().has_typed_pointers

    def __str__(self) -> str:
        head = f"define {self.result} @{self.name}({', '.join(map(str, self.arguments))}) #0 {{"
        return "\n".join([head, "entry:", *self.lines, self._return, "}"])

    def emit(self, kind: Type, instruction: str) -> Value:
        name = f"%v{len(self.lines)}"
        self.lines.append(instruction if kind is VOID else f"{name} = {instruction}")
        return Value(self, kind, name)

    def constant(self, kind: Type, number: Any) -> Value:
        if kind.is_float:
            rounded = float(np.float32(number)) if kind.bits == 32 else number
            text = f"0x{struct.pack('>d', rounded).hex()}"
        else:
            text = str(int(number))
        vector = f"<{', '.join([f'{kind.element} {text}'] * kind.lanes)}>"
        return Value(self, kind, text if kind.lanes == 1 else vector)

    def counting(self, kind: Type, lanes: int) -> Value:
        """The vector of its lanes' numbers."""
        numbers = ", ".join(f"{kind} {k}" for k in range(lanes))
        return Value(self, kind._replace(lanes=lanes), f"<{numbers}>")

    def vector(self, elements: Sequence[Value]) -> Value:
        if len(elements) == 1:
            return elements[0]
        vector = Value(self, Type(elements[0].type.element, len(elements)), "undef")
        for lane, element in enumerate(elements):
            vector = self.emit(vector.type, f"insertelement {vector}, {element}, i32 {lane}")
        return vector

    def call(self, name: str, result: Type, *arguments: Value) -> Value:
        if name not in self.callees:
            types = ", ".join(str(each.type) for each in arguments)
            self.callees[name] = f"declare {result} @{name}({types}) #0"
        return self.emit(result, f"call {result} @{name}({', '.join(map(str, arguments))})")

    def pointer_to(self, kind: Type | str, pointer: Value) -> Value:
        return pointer.cast("bitcast", Type(f"{kind}*")) if self._is_typed else pointer

    def load(self, kind: Type, pointer: Value) -> Value:
        return self.emit(kind, f"load {kind}, {self.pointer_to(kind, pointer)}, align 1")

    def store(self, value: Value, pointer: Value) -> None:
        self.lines.append(f"store {value}, {self.pointer_to(value.type, pointer)}, align 1")

    def loop(
        self, start: Operand, stop: Operand, body: Callable[..., Any], *first: Value, step: int = 1
    ) -> list[Value]:
        """`body(i, *carry)` returns the next carry, if there is one."""
        counter = self.constant(I64, 0).like(start)

        def one_pass(i: Value, *carry: Value) -> list[Value]:
            new = body(i, *carry)
            return [i + step, *(new if carry else ())]

        return self.repeat(lambda i, *_: i < stop, one_pass, counter, *first)[1:]

    def repeat(
        self, goes_on: Callable[..., Value], body: Callable[..., Any], *first: Value
    ) -> list[Value]:
        """The test stands both before the loop and at its end, which saves a jump in each pass."""
        begins = goes_on(*first)
        before, inside, after = self.block, *self._labels()
        self._branch(begins, inside, after, then=inside)
        carry = [self.emit(each.type, "") for each in first]
        place, new = len(self.lines) - len(carry), body(*carry) or ()
        again, last = goes_on(*new), self.block
        self._branch(again, inside, after, then=after)
        pairs = zip(first, new, strict=True)
        phis = [f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{last}]" for a, b in pairs]
        for k, phi in enumerate(phis):
            self.lines[place + k] += phi
        return [self.emit(each.type, phi) for each, phi in zip(first, phis, strict=True)]

    def passes(self, count: int, step: int, body: Callable[..., Any], *first: Value) -> list[Value]:
        """A `loop` that runs at least once, with a counter that grows by `step`."""
        before, (inside, after) = self.block, self._labels()
        self.lines += [f"br label %{inside}", f"{inside}:"]
        place, self.block, first = len(self.lines), inside, (self.constant(I64, 0), *first)
        counter, *carry = [self.emit(each.type, "") for each in first]
        results = body(counter, *carry)
        new = [counter + step, *(results if carry else ())]
        for k, (a, b) in enumerate(zip(first, new, strict=True)):
            self.lines[place + k] += (
                f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{self.block}]"
            )
        self._branch(new[0].differs(count * step), inside, after, then=after)
        return new[1:]

    def leave(self) -> None:
        """Return from here."""
        self.block = self._labels()[0]
        self.lines += [self._return, f"{self.block}:"]

    @property
    def _return(self) -> str:
        return "ret void" if self.result == VOID else f"ret {self.result} null"

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = self._labels()
        self._branch(condition, inside, after, then=inside)
        yield
        self.lines += [f"br label %{after}", f"{after}:"]
        self.block = after

    def _labels(self) -> tuple[str, str]:
        return f"b{len(self.lines)}", f"e{len(self.lines)}"

    def _branch(self, condition: Value, if_true: str, if_false: str, then: str) -> None:
        self.lines += [f"br {condition}, label %{if_true}, label %{if_false}", f"{then}:"]
        self.block = then
