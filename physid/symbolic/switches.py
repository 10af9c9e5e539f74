"""Jumps of the physics as steep ramps, so that error control can cross them or slide along them.

Dry friction that sticks, or a event that stops at a brim, flips a condition at every step however
short. Within a ramp the same physics is merely stiff. Its solution is Filippov's to within the
ramp's width, and steps through the ramp give the sensitivities the effect of a switch that moves.
See Filippov, Differential Equations with Discontinuous Righthand Sides (1988).
"""

import math
from functools import lru_cache
from typing import NamedTuple

from physid.symbolic.derivatives import pull_back
from physid.symbolic.operations import LEAVES
from physid.symbolic.program import Graph, Node, Program

# Of a ramp, as a share of the size of the states that its condition reads.
WIDTH = 2.0**-23
_KINKS = {"abs", "min", "max", "atleast", "atmost"}
_STAIRS = {"floor", "ceil", "rint", "trunc"}


class Ramped(NamedTuple):
    field: Program  # which reads the leaves "size" if it has any ramp
    jumps: bool  # whether it may still jump as the state moves
    # How far a step from x to the leaves "seed" reaches over a kink, against the states' size.
    over_kinks: Program = Program()
    over_ramps: Program = Program()  # likewise over the edge of a ramp
    # Likewise for ramps that only a clock drives. A pulse may begin and end between two stages.
    over_timers: Program = Program()


@lru_cache(maxsize=256)
def ramped(field: Program, controlled: bool = True) -> Ramped:
    """Fixed steps cannot follow a ramp, so without error control there is none."""
    return _Ramps(field).build() if controlled else Ramped(field, False)


class _Ramps:
    def __init__(self, field: Program) -> None:
        self._field, self._g = field, Graph()
        self._x = self._g.leaves("x", len(field))
        self._sizes = self._g.leaves("size", len(field))
        self._edges: list[int] = []
        choices = {node[1:] for node in field.nodes if node[0] == "where"}
        # A test that exchanges two values is a pivot's. Half an exchange would be singular.
        self._pivots = {test for test, a, b in choices if (test, b, a) in choices}
        self._pivots &= {i for i, node in enumerate(field.nodes) if self._compares_sizes(node)}

    def _compares_sizes(self, node: Node) -> bool:
        nodes = self._field.nodes
        return node[0] == "lt" and all(nodes[i][0] in ("abs", "const") for i in node[1:])

    def build(self) -> Ramped:
        g, field = self._g, self._field
        sharp = g.splice(Program(field.nodes, tuple(range(len(field.nodes)))))
        smooth, moving, truths, jumps = list(sharp), set(), set(), False
        kinks: list[int] = []
        for i, (operation, *arguments) in enumerate(field.nodes):
            if operation in LEAVES:
                moving |= {i} if operation == "x" else set()
                truths |= {i} if g.value(sharp[i]) in (0, 1) else set()
                continue
            if operation in ("lt", "le", "eq") or (
                operation in ("where", "mul", "min", "max") and truths.issuperset(arguments)
            ):
                truths.add(i)
            if moving.isdisjoint(arguments):
                continue
            moving.add(i)
            hard, soft = ([nodes[j] for j in arguments] for nodes in (sharp, smooth))
            if operation in _KINKS:
                kinks.append(hard[0] if operation == "abs" else g("sub", *hard))
            if operation == "where":
                smooth[i] = self._blend(hard[0], *soft)
            elif operation == "eq" and arguments[0] in truths and hard[1] == g.zero:
                smooth[i] = g("sub", g.one, soft[0])
            elif operation in ("lt", "le", "sign") and i not in self._pivots:
                ramp = self._ramp(operation, hard)
                smooth[i], jumps = ramp or sharp[i], jumps or not ramp
            elif operation in _STAIRS or operation in ("lt", "eq"):
                jumps = jumps or operation in _STAIRS
            else:
                smooth[i] = g(operation, *soft)
        clocks = {i for i, root in enumerate(field.roots) if root not in moving}
        timers = [edge for edge in self._edges if g.program([edge]).used("x") <= clocks]
        smoothed = field if smooth == sharp else g.program([smooth[root] for root in field.roots])
        return Ramped(smoothed, jumps, *map(self._reach, (kinks, self._edges, timers)))

    def _reach(self, events: list[int]) -> Program:
        g, reaches = self._g, []
        ends = g.splice(g.program(events), x=g.leaves("seed", len(self._x)))
        for before, after in zip(events, ends, strict=True):
            if size := self._size(pull_back(g, [before], [g.one], self._x)):
                reach = g("div", g("abs", g("sub", after, before)), size)
                crosses = g("lt", g("mul", before, after), g.zero)
                reaches.append(g("where", g("mul", crosses, g("lt", g.zero, size)), reach, g.zero))
        return g.program([g.reduce("max", reaches)] if reaches else [])

    def _size(self, gradient: list[int]) -> int:
        """About how far a value with this gradient by the states moves."""
        g = self._g
        parts = [g("mul", g("abs", s), size) for s, size in zip(gradient, self._sizes, strict=True)]
        return g.reduce("add", [part for part in parts if part])

    def _blend(self, test: int, share: int, a: int, b: int) -> int:
        g = self._g
        gap = g("sub", a, b)
        # The branch that is not taken may well be infinite.
        gap = g("where", g("lt", g("abs", gap), g.constant(math.inf)), gap, g.zero)
        chosen = g("where", test, a, b)
        return chosen if share == test else g("add", chosen, g("mul", g("sub", share, test), gap))

    def _ramp(self, operation: str, arguments: list[int]) -> int | None:
        """The operation with the same value at a tie; None if its argument is constant in x."""
        g, a, b = self._g, arguments[0], arguments[-1]
        event = a if operation == "sign" else g("sub", *((b, a) if operation == "lt" else (a, b)))
        gradient = pull_back(g, [event], [g.one], self._x)
        width = g("mul", self._size(gradient), g.constant(WIDTH))
        if width == g.zero:
            return None
        if any(g.value(entry) is None for entry in gradient):
            # In stairs, so that it has no derivative of its own.
            width = g("where", g("lt", width, g.constant(1e300)), width, g.zero)
            width = g("exp", g("floor", g("log", g("add", width, g.constant(1e-150)))))
        low = g("neg", width) if operation == "sign" else g.zero
        self._edges += [g("sub", event, low), g("sub", event, width)]
        t = g("div", g("atmost", g("atleast", event, low), width), width)
        if operation == "sign":
            return g("mul", t, self._polynomial(g("mul", t, t), 15 / 8, -10 / 8, 3 / 8))
        rise = self._polynomial(t, 0, 0, 0, 10, -15, 6)
        return rise if operation == "lt" else g("sub", g.one, rise)

    def _polynomial(self, t: int, *coefficients: float) -> int:
        g, value = self._g, self._g.zero
        for coefficient in reversed(coefficients):
            value = g("add", g("mul", value, t), g.constant(coefficient))
        return value
