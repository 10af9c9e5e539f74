"""A model's slope and its Jacobian by the state, as a kernel gets at them."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

from physid.rollout.native.ir import Code, Value, read, write
from physid.rollout.native.lanes import Point, Writer
from physid.symbolic.derivatives import jacobian_entries, sparse_jacobian
from physid.symbolic.program import Graph, Program


class Field:
    """The traced equations, written into the kernel."""

    def __init__(self, graph: Graph, code: Code, program: Program) -> None:
        self.graph, self.code = graph, code
        self.slopes, self._program = graph.splice(program), program

    @cached_property
    def jacobian(self) -> list[dict[int, int]]:
        return self.rows(self.graph.leaves("x", len(self.slopes)))

    def rows(self, leaves: Sequence[int]) -> list[dict[int, int]]:
        """The Jacobian by these leaves."""
        if not self.code.rolled:
            return sparse_jacobian(self.graph, self.slopes, leaves)
        # A large model's is worked out once for all kernels.
        entries, places = jacobian_entries(self._program)
        columns = {self.graph.nodes[leaf]: j for j, leaf in enumerate(leaves)}
        rows: list[dict[int, int]] = [{} for _ in self.slopes]
        for entry, i, kind, index in zip(self.graph.splice(entries), *places.tolist(), strict=True):
            if (j := columns.get(("xup"[kind], index))) is not None:
                rows[i][j] = entry
        return rows

    def at(self, writer: Writer, roots: Sequence[int], x: Sequence[Value], u: list[Value]) -> Point:
        """`roots` are the slopes alone, or anything made of the slopes and the Jacobian."""
        return writer.point(roots, x=x, u=u)


class Call(IntEnum):
    SLOPE = 0
    JACOBIAN = 1  # after the slope
    RESET = 2


def call_back(
    code: Code, what: Call, x: Sequence[Value], u: list[Value], count: int
) -> Sequence[Value]:
    """The kernel's argument `call` holds the address of a function (exchange, what). That finds x
    and u in `exchange`, writes its results after them, and returns zero unless it failed.
    """
    exchange = code["exchange"]
    write(exchange, x)
    write(exchange.at(len(x)), u)
    function = code["call"].load(element="ptr")
    call = f"call i64 {function.name}({exchange}, i64 {int(what)})"
    with code.when(code.emit(call, function, "i64").compare("ne", 0)):
        code.leave()
    return read(exchange.at(len(x) + len(u)), count)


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
        results = call_back(self.code, Call.JACOBIAN if whole else Call.SLOPE, x, u, count)
        return writer.point(roots, x=x, u=u, seed=results)
