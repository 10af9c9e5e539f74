"""A model's slope and its Jacobian by the state, as a kernel gets at them."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

from physid.rollout.derivatives import sparse_jacobian
from physid.rollout.native.ir import Code, Value
from physid.rollout.native.lanes import Point, Writer
from physid.rollout.program import Graph, Program


class Field:
    """The traced equations, written into the kernel."""

    def __init__(self, graph: Graph, code: Code, program: Program) -> None:
        self.graph, self.code = graph, code
        self.slopes = graph.splice(program)

    @cached_property
    def jacobian(self) -> list[dict[int, int]]:
        return sparse_jacobian(self.graph, self.slopes, self.graph.leaves("x", len(self.slopes)))

    def at(self, writer: Writer, roots: Sequence[int], x: Sequence[Value], u: list[Value]) -> Point:
        """`roots` are the slopes alone, or anything made of the slopes and the Jacobian."""
        return writer.point(roots, x=x, u=u)


class Call(IntEnum):
    SLOPE = 0
    JACOBIAN = 1  # after the slope
    RESET = 2


def call_back(code: Code, what: Call, arguments: list[Value], count: int) -> list[Value]:
    """The kernel's argument `call` holds the address of a function (exchange, what). That finds x
    and u in `exchange`, writes its results after them, and returns zero unless it failed.
    """
    exchange = code["exchange"]
    for i, value in enumerate(arguments):
        exchange.store(i, value)
    function = code["call"].load(element="ptr")
    call = f"call i64 {function.name}({exchange}, i64 {int(what)})"
    with code.when(code.emit(call, function, "i64").compare("ne", 0)):
        code.leave()
    return [exchange.load(len(arguments) + i) for i in range(count)]


class CalledField(Field):
    """Equations that run in Python. Its values enter the graph as seeds."""

    def __init__(self, graph: Graph, code: Code, n: int) -> None:
        self.graph, self.code = graph, code
        self._seeds = graph.leaves("seed", n + n * n)
        self.slopes = self._seeds[:n]
        self.jacobian = [dict(enumerate(self._seeds[n + i * n :][:n])) for i in range(n)]

    def at(self, writer: Writer, roots: Sequence[int], x: Sequence[Value], u: list[Value]) -> Point:
        whole = list(roots) != self.slopes
        count = len(self._seeds if whole else self.slopes)
        results = call_back(self.code, Call.JACOBIAN if whole else Call.SLOPE, [*x, *u], count)
        return writer.point(roots, x=x, u=u, seed=results)
