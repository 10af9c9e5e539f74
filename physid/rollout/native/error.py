"""The error norm of a step, as IR: its local error against what the tolerance allows.

It is the maximum norm with a scale for each state (Hairer, Nørsett and Wanner, 1993, section II.4).
The scales come from the run itself, so they are free of the states' units.
"""

from collections.abc import Mapping

import numpy as np

from physid.rollout.native.field import Field
from physid.rollout.native.ir import Value, read
from physid.rollout.native.lanes import Writer

# Steps under this share of their interval are taken to have found a jump, and may cross it.
FINEST = 2.0**-40
# The planner's guess of a state's size may be wrong by this factor.
SIZE_SLACK = 16
# A decaying state keeps its relative accuracy down to this share of its peak.
_FADED = 1e-5
# The implicit method's estimate sees so much less of a jump than the explicit one's.
_BLINDER = 40
_EPSILON = 4 * float(np.finfo(float).eps)


class ErrorNorm:
    """Keeps what is known of each state so far: its extremes, its peak and its greatest speed.

    With `steep`, a step must also follow the slope, not just the state. The state crosses a steep
    ramp well enough in one step, but its derivatives do not.
    """

    def __init__(
        self, field: Field, writer: Writer, settings: Mapping[str, Value], steep: bool
    ) -> None:
        self._field, self._writer, self._steep = field, writer, steep
        self._code, self._n, self._tolerance = field.code, len(field.slopes), settings["tolerance"]
        code, n = self._code, self._n
        # Five times what a smooth step misses the slope by when it just meets the tolerance.
        self._slope_tolerance = self._tolerance / fourth_root(self._tolerance) * 2
        self._low, self._high, self._peak, self._speed = (code.local(n) for _ in range(4))
        self._terms, self._decay, self._rounding = (code.local(n) for _ in range(3))
        for i in code.each(n):
            self._low.store(i, code.constant(np.inf))
            self._high.store(i, code.constant(-np.inf))
            self._speed.store(i, code["size"].load(i) / settings["duration"])

    def begin(self, x: Value) -> None:
        """A segment starts here. A state that starts small may grow, and its errors with it."""
        for i in self._code.each(self._n):
            value, size = x.load(i), self._code["size"].load(i)
            peak = abs(value).at_least(size * 1e-10)
            self._peak.store(i, abs(value).above(0).select(peak, size))
            self._note(i, value)

    def _note(self, i: Value | int, value: Value) -> None:
        self._low.store(i, self._low.load(i).at_most(value))
        self._high.store(i, self._high.load(i).at_least(value))

    def write_extremes(self, place: Value) -> None:
        for i in self._code.each(self._n):
            place.store(i, self._low.load(i))
            place.store(i + self._n, self._high.load(i))

    def prepare(self, x: Value, u: list[Value]) -> Value:
        """Look at the Jacobian where a step starts, and give about its spectral radius.

        In a stable system the diagonal and the loops through two states set that radius.
        """
        g, rows, n = self._field.graph, self._field.jacobian, self._n
        states = g.leaves("x", n)

        def total(pairs: list[tuple[int, int]]) -> int:
            return g.reduce("add", [g("abs", g("mul", a, b)) for a, b in pairs if a and b])

        decays = [g("abs", row.get(i, 0)) for i, row in enumerate(rows)]
        loops = [
            total([(entry, rows[j].get(i, 0)) for j, entry in row.items() if j != i])
            for i, row in enumerate(rows)
        ]
        rates = [
            g("add", decay, g("sqrt", loop)) for decay, loop in zip(decays, loops, strict=True)
        ]
        terms = [total([(entry, states[j]) for j, entry in row.items()]) for row in rows]
        roots = [g.reduce("max", rates), *decays, *terms]
        point = self._field.at(self._writer, roots, read(x, n), u)
        for place, nodes in ((self._decay, decays), (self._terms, terms)):
            values = point.singly(nodes)
            for i in self._code.across(n):
                place.store(i, _finite(values[i]))
        return _finite(point.scalar(roots[0]))

    def rounding(self, h: Value) -> Value:
        """What rounding in the other states does to each state within a step."""
        for i in self._code.each(self._n):
            self._rounding.store(i, self._noise(i, h))
        return self._rounding

    def _noise(self, i: Value | int, h: Value) -> Value:
        return self._terms.load(i) * h.at_most(h.like(1) / self._decay.load(i)) * _EPSILON

    def _range(self, i: Value | int, value: Value) -> Value:
        span = self._high.load(i).at_least(value) - self._low.load(i).at_most(value)
        return span.at_least(self._code["size"].load(i) * (1 / SIZE_SLACK))

    def ratio(
        self,
        x: Value,
        trial: Value,
        error: Value,
        h: Value,
        share: Value,
        implicit: Value,
        switches: Value,
    ) -> Value:
        """The largest error against what is allowed; infinite if the step is not finite.

        Where a step `switches`, a jump counts against the present speed, however slow that is.
        """
        code, tolerance = self._code, self._tolerance
        of_slope = self._slope_tolerance * implicit.select(1 / _BLINDER, 1)
        worst, finest = code.variable(0), ~share.above(FINEST)
        for i in code.each(self._n):
            old, new = x.load(i), trial.load(i)
            whole, size = self._range(i, new), abs(old).at_least(abs(new))
            # Near zero, relative accuracy means nothing to a state that swings both ways.
            swing = (-self._low.load(i)).at_most(self._high.load(i))
            scale = size.at_least(swing).at_most(whole) + self._peak.load(i).at_most(whole) * _FADED
            allowed = scale * tolerance
            if self._steep:
                moved = abs(new - old).at_least(switches.select(0, self._speed.load(i) * h))
                allowed = allowed.at_most(moved * of_slope)
            allowed = finest.select(whole * tolerance, allowed)
            ratio = abs(error.load(i)) / (allowed + self._noise(i, h) + size * _EPSILON + 1e-300)
            finite = ratio.below(np.inf) & abs(new).below(np.inf)
            worst.set(worst.get().at_least(finite.select(ratio, np.inf).largest()))
        return worst.get()

    def jump(self, error: Value, slope: Value, h: Value) -> tuple[Value, Value]:
        """Whether the slope jumped within the step, and whether the error is small all the same."""
        straddles, bounded = self._code.variable(0, "i1"), self._code.variable(1, "i1")
        for i in self._code.each(self._n):
            miss = abs(error.load(i))
            straddles.set(straddles.get() | miss.above(abs(slope.load(i)) * h * 0.02).anywhere())
            whole = self._range(i, self._low.load(i)).at_least(self._code["size"].load(i))
            bounded.set(bounded.get() & miss.below(whole * 0.1).everywhere())
        return straddles.get(), bounded.get()

    def accept(self, x: Value, trial: Value, h: Value) -> None:
        for i in self._code.each(self._n):
            new = trial.load(i)
            self._note(i, new)
            self._peak.store(i, self._peak.load(i).at_least(abs(new)))
            self._speed.store(i, self._speed.load(i).at_least(abs(new - x.load(i)) / h))


def _finite(value: Value) -> Value:
    """A root at zero has no finite derivative, and yet the state may well rest there."""
    return value.below(np.inf).select(value, 0)


def fourth_root(value: Value) -> Value:
    return value.call("llvm.sqrt").call("llvm.sqrt")
