"""Time events: where a switch in time flips, and where a pulse could hide between two stages.

Both are found by bisection in interval arithmetic, which misses none however narrow it is
(Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009, chapter 8).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.time.forcing import ORIGIN, START, SWITCHES, WITHIN, Forcing, Leaf, Switch
from physid.symbolic.enclosure import Interval, enclose
from physid.symbolic.operations import NUMPY
from physid.symbolic.program import Program

# The limit on a rollout's breakpoints, and what each interval adds to it.
MOST_BREAKPOINTS, BREAKPOINTS_A_SAMPLE = 250_000, 50
# NumPy takes about as long for this many ranges as for one, so a few are split into many parts.
_BATCH = 512
# Earlier breakpoints are kept until a piece passes what new ones allow by this factor.
_SLACK = 1.8
# A pulse under this share of its shape's range is not looked for.
_FAINT = 1e-6


class Spans(NamedTuple):
    """Stretches of time in order, each a part of one of the intervals that were given."""

    parent: Array
    start: Array  # since the record's origin
    stop: Array
    shift: Array  # (spans, variables) the derivative of the start
    switches: Array  # (spans, switches)

    def split(self, rows: Array, times: Array) -> tuple["Spans", Array]:
        """With breakpoints at these times, and the positions of the parts that begin there."""
        order = np.lexsort((times, rows))
        new = np.empty_like(rows)
        new[order] = rows[order] + np.arange(1, len(rows) + 1)
        counts = 1 + np.bincount(rows, minlength=len(self.start))
        spans = Spans(*(each.repeat(counts, axis=0) for each in self))
        spans.start[new] = spans.stop[new - 1] = times
        spans.shift[new] = 0
        return spans, new


class Events(NamedTuple):
    spans: Spans
    forcing: Forcing
    given: list[Array]  # all else that they were found from
    # The breakpoints for pulses: each one's span between switches, and its share of that.
    marks: tuple[Array, Array] = (np.empty(0, np.intp), np.empty(0))
    unresolved: bool = False  # whether the search for pulses had to be given up
    limit: int | None = None  # on the switchings, if they passed it


def events_of(
    forcing: Forcing,
    n_inputs: int,
    clock: tuple[Array, Array, Array],
    values: Mapping[Leaf, Array],
    before: Events | None,
) -> Events:
    """`clock` is each interval's origin, and its start and stop since then.

    `values` holds what the forcing reads: one number, or one for each interval.
    """
    given = [*clock, *values.values()]
    if before and before.forcing is forcing and all(map(np.array_equal, given, before.given)):
        return before
    origin, start, stop = clock
    sizes = len(forcing.variables), len(forcing.switches)
    whole = Spans(np.arange(len(start)), start, stop, *(np.zeros((len(start), n)) for n in sizes))
    search = _Search(whole, n_inputs, {**values, ("u", n_inputs + ORIGIN): origin})
    with np.errstate(all="ignore"):
        if not all(search.locate(*each) for each in enumerate(forcing.switches)):
            return Events(whole, forcing, given, limit=search.limit)
        if not forcing.shapes:
            return Events(search.spans, forcing, given)
        marks = search.pulses(forcing.shapes, before.marks if before else None)
    if marks is None:
        return Events(search.spans, forcing, given, unresolved=True)
    return Events(search.marked(*marks), forcing, given, marks)


def _constant(value: float) -> Array:
    return np.array(value)[()]


class _Search:
    def __init__(self, spans: Spans, n_inputs: int, values: Mapping[Leaf, Array]) -> None:
        self.spans, self._n_inputs, self._values = spans, n_inputs, values
        self.limit = MOST_BREAKPOINTS + BREAKPOINTS_A_SAMPLE * len(spans.start)

    def _run(
        self, program: Program, spans: Spans, rows: Array, time: Array | Interval
    ) -> list[Array | Interval]:
        """The program at these times in these spans, or its bounds over ranges of time."""
        m, parents = self._n_inputs, spans.parent[rows]
        leaves: dict[str, dict[int, Array | Interval]] = {"x": {}, "p": {}}
        leaves["u"] = {m + START: np.zeros(()), m + WITHIN: time}
        for kind, own in leaves.items():
            for i in program.used(kind) - set(own):
                if (value := self._values.get((kind, i))) is None:
                    own[i] = spans.switches[rows, i - m - SWITCHES]
                else:
                    own[i] = value[parents] if value.ndim else value
        return program.interpret(enclose, _constant, **leaves)

    def _value(self, switch: Switch, rows: Array, time: Array | Interval) -> list[Array]:
        """The switch's value at a time, or at the bounds of its event function over a range."""
        event, *rest = self._run(switch.event, self.spans, rows, time)
        ends = event if isinstance(event, Interval) else [event] * (1 + isinstance(time, Interval))
        if switch.operation != "cell":
            values = [NUMPY[switch.operation](end, *rest) for end in ends]
        elif (knots := np.asarray(rest[0])).ndim == 1:
            values = [knots[1:-1].searchsorted(end, "right") for end in ends]
        else:
            values = [NUMPY["cell"](knots, end) for end in ends]
        return [np.broadcast_to(value, rows.shape) for value in values]

    def locate(self, number: int, switch: Switch) -> bool:
        """Split the spans where the switch flips. False if it does so too often."""
        rows, low, high = np.arange(len(self.spans.start)), self.spans.start, self.spans.stop
        (self.spans.switches[:, number],), finest = self._value(switch, rows, low), np.spacing(high)
        found: list[tuple[Array, Array, Array]] = []
        while len(rows):
            (before,), (after,) = (self._value(switch, rows, time) for time in (low, high))
            first, last = self._value(switch, rows, Interval(low, high))
            flips = (before != after) & ~(np.isnan(before) & np.isnan(after))
            wide = high - low > finest[rows]
            found.append((rows[flips & ~wide], high[flips & ~wide], after[flips & ~wide]))
            open_ = wide & (flips | (first < last) | (last < first))
            rows, low, high = rows[open_], low[open_], high[open_]
            if len(rows) + len(self.spans.start) > self.limit:
                return False
            parts = max(2, _BATCH // max(len(rows), 1))
            grid = low[:, None] + (high - low)[:, None] * (np.arange(parts + 1) / parts)
            grid[:, -1] = high
            rows, low, high = rows.repeat(parts), grid[:, :-1].ravel(), grid[:, 1:].ravel()
        rows, times, values = map(np.concatenate, zip(*found, strict=True))
        if len(rows):
            gradient = self._run(switch.gradient, self.spans, rows, times)
            by_time, *derivatives = map(np.asarray, gradient)
            self.spans, new = self.spans.split(rows, times)
            self.spans.switches[new, number] = values
            for j, derivative in enumerate(derivatives):  # By the implicit function theorem.
                self.spans.shift[new, j] = np.nan_to_num(-derivative / by_time, posinf=0, neginf=0)
        return True

    def marked(self, rows: Array, shares: Array) -> Spans:
        start, stop = self.spans.start[rows], self.spans.stop[rows]
        return (
            self.spans.split(rows, start + shares * (stop - start))[0] if len(rows) else self.spans
        )

    def pulses(
        self, shapes: Program, kept: tuple[Array, Array] | None
    ) -> tuple[Array, Array] | None:
        """Breakpoints after which error control sees every pulse; None if that takes too many.

        The `kept` ones stay while they nearly do, so that the cost of a fit is smooth.
        """
        extremes = np.full((2, len(shapes)), np.nan)
        if kept and kept[0].max(initial=0) < len(self.spans.start):
            spans = self.marked(*kept)
            rows = np.arange(len(spans.start))
            if not self._hides(
                shapes, spans, rows, spans.start, spans.stop, extremes, _SLACK
            ).any():
                return kept
        # The first search finds each shape's range, so the second adds no needless breakpoints.
        marks = self._bisected(shapes, extremes)
        return self._bisected(shapes, extremes) if marks and len(marks[0]) else marks

    def _bisected(self, shapes: Program, extremes: Array) -> tuple[Array, Array] | None:
        spans, marks, count = self.spans, [], 0
        rows, shares, width = np.arange(len(spans.start)), np.zeros(len(spans.start)), 1.0
        while len(rows):
            start, length = spans.start[rows], spans.stop[rows] - spans.start[rows]
            low, high = start + shares * length, start + (shares + width) * length
            hides = self._hides(shapes, spans, rows, low, high, extremes, 1.0)
            hides &= high - low > 64 * np.spacing(start + length)
            rows, shares, width = rows[hides], shares[hides], width / 2
            marks.append((rows, shares + width))
            if (count := count + len(rows)) > self.limit:
                return None
            rows, shares = np.tile(rows, 2), np.append(shares, shares + width)
        rows, shares = map(np.concatenate, zip(*marks, strict=True))
        return rows, shares

    def _hides(
        self,
        shapes: Program,
        spans: Spans,
        rows: Array,
        low: Array,
        high: Array,
        extremes: Array,
        slack: float,
    ) -> Array:
        """Whether a shape has an edge in each range, or a peak that the range's ends do not show.

        A step has a stage at each end, so error control follows what shows there. `extremes` are
        those of each shape so far, and are brought up to date.
        """
        hides = np.zeros(len(rows), bool)
        runs = [self._run(shapes, spans, rows, time) for time in (low, high, Interval(low, high))]
        for i, (first, last, bounds) in enumerate(zip(*runs, strict=True)):
            ends = np.array([first, last])
            finite = ends[np.isfinite(ends)]
            least = extremes[0, i] = np.fmin.reduce(finite, initial=extremes[0, i])
            most = extremes[1, i] = np.fmax.reduce(finite, initial=extremes[1, i])
            change, size, whole = abs(ends[1] - ends[0]), abs(ends).max(axis=0), most - least
            hides |= change > slack * whole / 2 + _FAINT * size
            # The bounds are often wider than the values, so a peak must stand well out.
            hides |= bounds[1] - bounds[0] > slack * (2 * change + size / 4 + _FAINT * whole)
        return hides
