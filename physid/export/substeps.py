"""One substep of a method as a program of (x, u), whose length is p[0]."""

from dataclasses import dataclass

from physid.arrays import Array
from physid.errors import PhysidError
from physid.rollout.elimination import elimination
from physid.rollout.methods import ROSENBROCK_DIAGONAL, explicit_step, rosenbrock_step
from physid.rollout.scheme import Scheme
from physid.symbolic.derivatives import jacobian
from physid.symbolic.program import Graph, Program

Stages = tuple[tuple[float, float], ...]


def stages_of(scheme: Scheme) -> Stages:
    """Those of an explicit integrator, or none if the export is to choose a method of its own."""
    if not scheme.continuous or scheme.integrator in ("auto", "implicit"):
        return ()
    if scheme.planned:
        raise PhysidError(
            f"The exports have no step for the integrator {scheme.integrator!r}. Fit with "
            'integrator="auto", "implicit", "rk4" or "euler".'
        )
    return scheme.stages


def with_values(program: Program, p: Array) -> Program:
    graph = Graph()
    return graph.program(graph.splice(program, p=[graph.constant(value) for value in p]))


def substep(field: Program, method: str, stages: Stages = ()) -> Program:
    """`field` has its values filled in. `method` is "discrete", "rosenbrock", or has `stages`."""
    if method == "discrete":
        return field
    g = Graph()
    x, h = _Vector(g, g.leaves("x", len(field))), _Vector(g, g.leaves("p", 1) * len(field))

    def derivative(x: _Vector, _: float) -> _Vector:
        return _Vector(g, g.splice(field, x=x.nodes))

    if stages:
        return g.program(explicit_step(stages, derivative, x, h).nodes)
    if method != "rosenbrock":
        raise PhysidError(f"The exports have no step for {method!r}. Choose another integrator.")
    factors = _Factors(
        g, jacobian(g, derivative(x, 0).nodes, x.nodes), (h * ROSENBROCK_DIAGONAL).nodes[0]
    )
    return g.program(rosenbrock_step(derivative, factors.solve, x, h).nodes)


@dataclass
class _Vector:
    """Nodes with the arithmetic that an integrator needs."""

    graph: Graph
    nodes: list[int]

    def _with(self, operation: str, others: list[int]) -> "_Vector":
        pairs = zip(self.nodes, others, strict=True)
        return _Vector(self.graph, [self.graph(operation, *pair) for pair in pairs])

    def __add__(self, other: "_Vector") -> "_Vector":
        return self._with("add", other.nodes)

    def __mul__(self, factor: "_Vector | float") -> "_Vector":
        if isinstance(factor, _Vector):
            return self._with("mul", factor.nodes)
        return self._with("mul", [self.graph.constant(factor)] * len(self.nodes))


class _Factors:
    """Of I - factor·matrix. Entries that are always zero fold away."""

    def __init__(self, g: Graph, matrix: list[list[int]], factor: int) -> None:
        self._g, (self._order, columns) = g, elimination(matrix)
        self._lower: dict[int, dict[int, int]] = {}
        self._upper: dict[int, dict[int, int]] = {}
        self._inverse: dict[int, int] = {}
        for i, own in zip(self._order, columns, strict=True):
            row = {j: g("sub", g.constant(i == j), g("mul", factor, matrix[i][j])) for j in own}
            self._lower[i] = {}
            for k in own[: own.index(i)]:
                share = self._lower[i][k] = g("mul", row.pop(k), self._inverse[k])
                for j, value in self._upper[k].items():
                    row[j] = g("sub", row[j], g("mul", share, value))
            self._inverse[i], self._upper[i] = g("div", g.one, row.pop(i)), row

    def solve(self, side: _Vector) -> _Vector:
        g, y = self._g, list(side.nodes)

        def without(i: int, row: dict[int, int]) -> int:
            return g("sub", y[i], g.reduce("add", [g("mul", v, y[j]) for j, v in row.items()]))

        for i in self._order:
            y[i] = without(i, self._lower[i])
        for i in reversed(self._order):
            y[i] = g("mul", without(i, self._upper[i]), self._inverse[i])
        return _Vector(g, y)
