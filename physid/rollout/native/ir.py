"""A small writer of LLVM IR text, in which values take Python's arithmetic operators.

llvmlite's own builder takes longer to assemble a kernel than LLVM takes to compile it.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeVar, overload

import numpy as np

from physid.arrays import Array

LANES = 4
_LONGEST_WRITTEN_OUT = 6
_LONGEST_TABLE = 100
_LARGEST_ON_STACK = 32  # in a rolled kernel
# In the NumPy ABI, an array's data pointer comes right after the header of every Python object.
_DATA_FIELD = object.__basicsize__

T = TypeVar("T")


def type_of(element: str, width: int) -> str:
    return element if width == 1 else f"<{width} x {element}>"


@dataclass(frozen=True)
class Value:
    """A double, i64, i1 or pointer, or a vector of `width` of them."""

    code: "Code"
    name: str
    element: str = "double"
    width: int = 1

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def type(self) -> str:
        return type_of(self.element, self.width)

    def like(self, other: "Value | float") -> "Value":
        """A Python number as a constant of this value's type."""
        if isinstance(other, Value):
            return other
        return self.code.constant(other, self.element, self.width)

    def widened(self, width: int) -> "Value":
        return self.splat() if self.width < width else self

    def _with(self, other: "Value | float") -> tuple["Value", "Value"]:
        """Both as operands: beside a vector, a scalar stands in every lane."""
        other = self.like(other)
        return self.widened(other.width), other.widened(self.width)

    def binary(self, instruction: str, other: "Value | float") -> "Value":
        if self.element == "double":
            # Fusing multiply and add is the only liberty taken: NaN and infinity keep their laws.
            instruction = f"f{instruction} contract"
        a, b = self._with(other)
        return self.code.emit(f"{instruction} {a}, {b.name}", a)

    def __add__(self, other: "Value | float") -> "Value":
        return self.binary("add", other)

    __radd__ = __add__

    def __sub__(self, other: "Value | float") -> "Value":
        return self.binary("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.binary("mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.binary("div", other)

    def __neg__(self) -> "Value":
        return self.code.emit(f"fneg {self}", self)

    def compare(self, predicate: str, other: "Value | float") -> "Value":
        kind = "fcmp" if self.element == "double" else "icmp"
        a, b = self._with(other)
        return self.code.emit(f"{kind} {predicate} {a}, {b.name}", a, "i1")

    def __and__(self, other: "Value | int") -> "Value":
        return self.binary("and", other)

    def __or__(self, other: "Value") -> "Value":
        return self.binary("or", other)

    def __invert__(self) -> "Value":
        return self.binary("xor", 1)

    def __abs__(self) -> "Value":
        return self.call("llvm.fabs")

    def above(self, other: "Value | float") -> "Value":
        """False for NaN, as is `below`."""
        return self.compare("ogt" if self.element == "double" else "sgt", other)

    def below(self, other: "Value | float") -> "Value":
        return self.compare("olt" if self.element == "double" else "slt", other)

    def at_least(self, other: "Value | float") -> "Value":
        """A NaN in this value comes through, and one in the other does not; so with `at_most`."""
        return self.below(other).select(other, self)

    def at_most(self, other: "Value | float") -> "Value":
        return self.above(other).select(other, self)

    def select(self, a: "Value | float", b: "Value | float") -> "Value":
        model = next((v for v in (a, b) if isinstance(v, Value)), None)
        model = model or self.code.constant(0, "double", self.width)
        a, b = model.like(a).widened(self.width)._with(model.like(b))
        return self.code.emit(f"select {self}, {a}, {b}", a)

    def anywhere(self) -> "Value":
        """Whether this condition holds in any lane."""
        if self.width == 1:
            return self
        mask = Value(self.code, "", f"i{self.width}")
        return self.code.emit(f"bitcast {self} to {mask.type}", mask).compare("ne", 0)

    def everywhere(self) -> "Value":
        return self if self.width == 1 else ~(~self).anywhere()

    def largest(self) -> "Value":
        """Of the lanes, none of which is NaN."""
        if self.width == 1:
            return self
        function = f"double @llvm.vector.reduce.fmax.v{self.width}f64"
        self.code.declarations.add(f"declare {function}({self.type})")
        return self.code.emit(f"call nnan {function}({self})", Value(self.code, ""))

    def cast(self, instruction: str, element: str) -> "Value":
        target = type_of(element, self.width)
        return self.code.emit(f"{instruction} {self} to {target}", self, element)

    def call(self, function: str, *others: "Value") -> "Value":
        """A function from this type to the same; `llvm.` names get their type suffix."""
        if function.startswith("llvm."):
            function += ".f64" if self.width == 1 else f".v{self.width}f64"
        operands = (self, *others)
        types = ", ".join(operand.type for operand in operands)
        self.code.declarations.add(
            f"declare {self.type} @{function}({types}) memory(none) nounwind"
        )
        return self.code.emit(
            f"call {self.type} @{function}({', '.join(map(str, operands))})", self
        )

    def lane(self, index: int) -> "Value":
        return self.code.emit(f"extractelement {self}, i64 {index}", Value(self.code, ""))

    def splat(self) -> "Value":
        return self.code.pack([self] * LANES)

    def masked(self, keep: Sequence[object]) -> "Value":
        """With zeros in the lanes where `keep` is false."""
        mask = ", ".join(f"i1 {int(bool(flag))}" for flag in keep)
        return Value(self.code, f"<{mask}>", "i1", self.width).select(self, 0)

    def at(self, index: "Value | int") -> "Value":
        """This pointer, moved on by `index` eight-byte entries."""
        offset = index.name if isinstance(index, Value) else index
        return self.code.emit(f"getelementptr inbounds double, {self}, i64 {offset}", self)

    def aligned(self) -> "Value":
        """The next address, less than a vector on, at which none straddles two cache lines."""
        address = self.cast("ptrtoint", "i64").binary("lshr", 3)
        return self.at((address * -1) & (LANES - 1))

    def load(self, index: "Value | int" = 0, width: int = 1, element: str = "double") -> "Value":
        model = Value(self.code, "", element, LANES if isinstance(index, _Lanes) else width)
        return self.code.emit(f"load {model.type}, {self.at(index)}, align 8", model)

    def store(self, index: "Value | int", value: "Value") -> None:
        value = value.widened(LANES) if isinstance(index, _Lanes) else value
        self.code.lines.append(f"store {value}, {self.at(index)}, align 8")

    def accumulate(self, index: "Value | int", value: "Value") -> None:
        self.store(index, self.load(index, value.width) + value)


class _Lanes(Value):
    """An index that stands for a vector's worth of entries."""

    def __add__(self, other: Value | float) -> Value:
        return _Lanes(self.code, super().__add__(other).name, "i64")


class Block(Sequence[Value]):
    """Values that stay in memory, so that a loop can index them."""

    def __init__(self, place: Value, size: int) -> None:
        self.place, self._size = place, size

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Value]:
        return map(self.place.load, range(self._size))

    @overload
    def __getitem__(self, index: Value | int) -> Value: ...

    @overload
    def __getitem__(self, index: slice) -> "Block": ...

    def __getitem__(self, index: Value | int | slice) -> "Value | Block":
        if not isinstance(index, slice):
            return self.place.load(index)
        start, stop, _ = index.indices(self._size)
        return Block(self.place.at(start), stop - start)


def read(place: Value, size: int) -> Sequence[Value]:
    """The values as they are now, whatever is stored there later."""
    if not (place.code.rolled and size > _LONGEST_WRITTEN_OUT):
        return [place.load(i) for i in range(size)]
    write(copy := place.code.local(size), Block(place, size))
    return Block(copy, size)


def write(place: Value, values: Sequence[Value]) -> None:
    if isinstance(values, Block):
        function = "void @llvm.memcpy.p0.p0.i64"
        place.code.declarations.add(f"declare {function}(ptr, ptr, i64, i1)")
        arguments = f"{place}, {values.place}, i64 {8 * len(values)}, i1 0"
        place.code.lines.append(f"call {function}({arguments})")
        return
    for i, value in enumerate(values):
        place.store(i, value)


class Variable:
    """A value that changes from one block of the kernel to the next."""

    def __init__(self, first: Value) -> None:
        self._place, self._element = first.code.local(1), first.element
        self.set(first)

    def get(self) -> Value:
        return self._place.load(element=self._element)

    def set(self, value: Value | float) -> None:
        self._place.store(0, self._place.code.constant(0, self._element).like(value))


class Code:
    """One function, `kernel`, that takes NumPy arrays and whole numbers and returns nothing.

    A `rolled` one loops over the states, in vector lanes. An `inner` one is for other kernels to
    call, and takes plain pointers.
    """

    def __init__(
        self,
        pointers: Sequence[str],
        integers: Sequence[str],
        rolled: bool = False,
        inner: bool = False,
    ) -> None:
        self.rolled, self.inner = rolled, inner
        pointers = ["room", *pointers] if rolled else pointers
        self.room = 0  # the doubles that `room` must hold, as zeros, and a vector more
        self.needs: list[object] = []  # what the code holds the address of
        self.declarations: set[str] = set()
        self.lines: list[str] = []
        self.small_angles: dict[Value, Value] = {}  # angles that have been reduced already
        self._entry: list[str] = []
        self._locals: list[str] = []
        self._names = count()
        self.n_pointers = len(pointers)
        self._arguments = {name: Value(self, f"%{name}", "ptr") for name in pointers}
        self._arguments |= {name: Value(self, f"%{name}", "i64") for name in integers}
        if rolled:
            self._room = self["room"].aligned()
            self._locals, self.lines = self.lines, []

    def __getitem__(self, argument: str) -> Value:
        return self._arguments[argument]

    def __str__(self) -> str:
        body = [*self._locals, *self._entry, *self.lines, "ret void"]
        if self.inner:
            head = f"define void @kernel({', '.join(map(str, self._arguments.values()))}) {{"
            return "\n".join([*sorted(self.declarations), head, *body, "}"])
        arguments = ", ".join(
            f"ptr noalias {value.name}" if value.element == "ptr" else str(value)
            for value in self._arguments.values()
        )
        head = f"define internal void @body({arguments}) nounwind {{"
        return "\n".join([*sorted(self.declarations), head, *body, "}", *self._unwrapping()])

    def _unwrapping(self) -> Iterator[str]:
        """`kernel` reads the arrays' data pointers itself: asking NumPy takes longer."""
        values = self._arguments.values()
        names = [f"{v}.array" if v.element == "ptr" else str(v) for v in values]
        yield f"define void @kernel({', '.join(names)}) nounwind {{"
        for name in (v.name for v in values if v.element == "ptr"):
            yield f"{name}.field = getelementptr i8, ptr {name}.array, i64 {_DATA_FIELD}"
            yield f"{name} = load ptr, ptr {name}.field"
        yield from (f"call void @body({', '.join(map(str, values))})", "ret void", "}")

    def emit(self, instruction: str, model: Value, element: str | None = None) -> Value:
        value = Value(self, f"%v{next(self._names)}", element or model.element, model.width)
        self.lines.append(f"{value.name} = {instruction}")
        return value

    def constant(self, number: float, element: str = "double", width: int = 1) -> Value:
        text = "0x" + struct.pack(">d", number).hex() if element == "double" else str(int(number))
        return Value(self, text if width == 1 else f"splat ({element} {text})", element, width)

    def pack(self, values: Sequence[Value]) -> Value:
        vector = Value(self, "poison", values[0].element, len(values))
        for lane, value in enumerate(values):
            vector = self.emit(f"insertelement {vector}, {value}, i64 {lane}", vector)
        return vector

    def local(self, size: int) -> Value:
        """Room for `size` doubles. LLVM keeps it in registers where all indices are constants."""
        pointer = Value(self, f"%v{next(self._names)}", "ptr")
        place = f"alloca [{max(size, 1)} x double], align 32"
        if self.rolled and size > _LARGEST_ON_STACK:
            place = f"getelementptr inbounds double, {self._room}, i64 {self.room}"
            self.room += size + -size % LANES
        self._locals.append(f"{pointer.name} = {place}")
        return pointer

    def data(self, array: Array) -> Value:
        """A table of eight-byte entries that LLVM need not read."""
        self.needs.append(array)
        return Value(self, f"inttoptr (i64 {array.ctypes.data} to ptr)", "ptr")

    def invoke(self, owner: object, address: int, *arguments: Value) -> None:
        """Call an inner kernel."""
        self.needs.append(owner)
        listed = ", ".join(map(str, arguments))
        self.lines.append(f"call void inttoptr (i64 {address} to ptr)({listed}) nounwind")

    def lookup(self, index: Value, numbers: Sequence[float]) -> Value:
        if len(set(numbers)) == 1:
            return self.constant(numbers[0])
        return self.table(numbers).load(index)

    def table(self, numbers: Sequence[float], element: str = "double") -> Value:
        if len(numbers) > _LONGEST_TABLE:
            return self.data(np.array(numbers, np.float64 if element == "double" else np.int64))
        name = f"@table{next(self._names)}"
        entries = ", ".join(str(self.constant(number, element)) for number in numbers)
        self.declarations.add(f"{name} = private constant [{len(numbers)} x {element}] [{entries}]")
        return Value(self, name, "ptr")

    def variable(self, first: float, element: str = "double") -> Variable:
        return Variable(self.constant(first, element))

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """Write before every loop."""
        lines, self.lines = self.lines, self._entry
        yield
        self.lines = lines

    @contextmanager
    def when(self, condition: Value, rare: bool = True) -> Iterator[None]:
        label, odds = f"branch{next(self._names)}", ", !prof !0" if rare else ""
        self.declarations.add('!0 = !{!"branch_weights", i32 1, i32 1000}')
        self.lines += [f"br {condition}, label %{label}, label %{label}.end{odds}", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]

    def cases(self, number: Value, options: Sequence[T]) -> Iterator[T]:
        """Each option in turn, for the code that runs if it is the one of this number."""
        label = f"case{next(self._names)}"
        targets = " ".join(f"i64 {i}, label %{label}.{i}" for i in range(len(options)))
        self.lines.append(f"switch {number}, label %{label}.end [{targets}]")
        for i, option in enumerate(options):
            self.lines.append(f"{label}.{i}:")
            yield option
            self.lines.append(f"br label %{label}.end")
        self.lines.append(f"{label}.end:")

    def leave(self) -> None:
        """Return from the kernel."""
        self.lines += ["ret void", f"after{next(self._names)}:"]

    @contextmanager
    def until(self, done: Variable) -> Iterator[None]:
        label = f"until{next(self._names)}"
        self.lines += [f"br label %{label}", f"{label}:"]
        self.lines += [f"br {done.get()}, label %{label}.end, label %{label}.body"]
        self.lines += [f"{label}.body:"]
        yield
        self.lines += [f"br label %{label}", f"{label}.end:"]

    def across(self, stop: int) -> Iterator[Any]:
        """The indices of a sequence of values: written out, unless the kernel is rolled."""
        return self.each(stop) if self.rolled else iter(range(stop))

    def each(self, stop: Value | int, stride: int = 1) -> Iterator[Value | int]:
        """The indices below `stop`: written out if they are few, else as a loop."""
        if isinstance(stop, int) and stop <= _LONGEST_WRITTEN_OUT * stride:
            yield from range(0, stop, stride)
        elif isinstance(stop, int) and self.rolled and stride == 1:
            with self.loop(0, stop - stop % LANES, LANES) as index:
                yield _Lanes(self, index.name, "i64")
            if stop % LANES:
                with self.loop(stop - stop % LANES, stop) as index:
                    yield index
        else:
            with self.loop(0, stop, stride) as index:
                yield index

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, stride: int = 1) -> Iterator[Value]:
        label, counter = f"loop{next(self._names)}", self.local(1)
        counter.store(0, self.constant(0, "i64").like(start))
        self.lines += [f"br label %{label}", f"{label}:"]
        index = counter.load(element="i64")
        going = index.compare("slt", stop)
        self.lines += [f"br {going}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        yield index
        counter.store(0, index + stride)
        self.lines += [f"br label %{label}", f"{label}.end:"]
