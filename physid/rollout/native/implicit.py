"""The ESDIRK step as IR: Newton's method for each stage, on a sparse LU factorisation.

See Hairer and Wanner (1996), section IV.8. The coefficients are in `rollout/methods.py`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np

from physid.arrays import Array
from physid.rollout.elimination import elimination
from physid.rollout.methods import ESDIRK, ESDIRK_ERROR, ESDIRK_POSITIONS
from physid.rollout.native.field import Field
from physid.rollout.native.ir import LANES, Code, Value, read, write
from physid.rollout.native.lanes import Point, Writer

STAGES = len(ESDIRK)
# Row i holds the weights of stage i's slope in every stage, in the result and in its error.
_ONWARD = np.vstack([ESDIRK, ESDIRK[-1], ESDIRK_ERROR]).T
RESULT, ERROR = STAGES, STAGES + 1
# Newton's error is about the square of its last correction, which is at most this share of a state.
_CONVERGED, _SMALLEST_SIZE, _ROUNDING = 1e-9, 1e-5, 1e-13
_LARGEST_WRITTEN_OUT = 40

Index = Value | int


class Factors:
    """The LU factors of I - factor·J, row by row, with the pivots' inverses on the diagonal."""

    def __init__(self, code: Code, jacobian: Sequence[Mapping[int, int]]) -> None:
        self._code, self._n = code, len(jacobian)
        order, rows = elimination(jacobian)
        starts = [0, *accumulate(map(len, rows))]
        pairs = list(zip(order, rows, strict=True))
        self._entries = [(jacobian[i].get(j, 0), i == j) for i, row in pairs for j in row]
        self._written_out = len(self._entries) <= _LARGEST_WRITTEN_OUT
        self._values, self._work = code.local(len(self._entries)), code.local(self._n)
        self._row, self._start = self._table(order), self._table(starts)
        self._column = self._table([j for row in rows for j in row])
        self._pivot = self._table([starts[r] + row.index(i) for r, (i, row) in enumerate(pairs)])
        self._place = self._table(np.argsort(order).tolist())
        self.roots = [node for node, _ in self._entries if node]

    def _table(self, numbers: list[int]) -> Callable[[Index], Index]:
        if self._written_out:
            return numbers.__getitem__  # type: ignore[return-value]
        table = self._code.table(numbers, "i64")
        return lambda index: table.load(index, element="i64")

    def _span(self, start: Index, stop: Index) -> Iterator[Index]:
        if self._written_out:
            yield from range(start, stop)  # type: ignore[arg-type]
        else:
            with self._code.loop(start, stop) as index:
                yield index

    def _left(self, r: Index) -> Iterator[Index]:
        return self._span(self._start(r), self._pivot(r))

    def _right(self, r: Index) -> Iterator[Index]:
        return self._span(self._pivot(r) + 1, self._start(r + 1))

    def compute(self, point: Point, factor: Value) -> None:
        values, work, column = self._values, self._work, self._column
        nodes, diagonal = zip(*self._entries, strict=True)
        jacobian, identity = point.singly(nodes), self._code.table(diagonal)
        for entry in self._code.across(len(nodes)):
            # A root at zero has no finite derivative, and yet the state may well rest there.
            derivative = abs(jacobian[entry]).below(np.inf).select(jacobian[entry], 0)
            values.store(entry, identity.load(entry) - derivative * factor)
        for r in self._span(0, self._n):
            for entry in self._span(self._start(r), self._start(r + 1)):
                work.store(column(entry), values.load(entry))
            for entry in self._left(r):
                above = self._place(column(entry))
                multiplier = work.load(column(entry)) * values.load(self._pivot(above))
                work.store(column(entry), multiplier)
                for other in self._right(above):
                    work.accumulate(column(other), -multiplier * values.load(other))
            for entry in self._span(self._start(r), self._start(r + 1)):
                values.store(entry, work.load(column(entry)))
            pivot = values.load(self._pivot(r))
            values.store(self._pivot(r), pivot.like(1) / pivot)

    def solve(self, side: Value, stride: Index = 1, width: int = 1, columns: Index = 1) -> None:
        """In place, on rows that lie `stride` apart: their first `columns`, `width` at a time."""

        def eliminate(r: Index, entries: Iterator[Index]) -> None:
            for entry in entries:
                own, known = (side.at(i * stride) for i in (self._row(r), self._column(entry)))
                multiplier = -self._values.load(entry)
                for column in self._code.each(columns, width):
                    own.accumulate(column, multiplier * known.load(column, width))

        for r in self._span(0, self._n):
            eliminate(r, self._left(r))
        for forward in self._span(0, self._n):
            r = forward * -1 + (self._n - 1)
            eliminate(r, self._right(r))
            own, inverse = side.at(self._row(r) * stride), self._values.load(self._pivot(r))
            for column in self._code.each(columns, width):
                own.store(column, own.load(column, width) * inverse)

    def solve_transposed(self, side: Value) -> None:
        def scatter(r: Index, entries: Iterator[Index]) -> None:
            known = side.load(self._row(r))
            for entry in entries:
                side.accumulate(self._column(entry), -self._values.load(entry) * known)

        for r in self._span(0, self._n):
            side.store(self._row(r), side.load(self._row(r)) * self._values.load(self._pivot(r)))
            scatter(r, self._right(r))
        for forward in self._span(0, self._n):
            r = forward * -1 + (self._n - 1)
            scatter(r, self._left(r))


class Implicit:
    """One implicit step. Row i of `states` ends as stage i's state, so the last is the result."""

    def __init__(self, field: Field, writer: Writer) -> None:
        self._field, self._writer, self._code = field, writer, field.code
        self._n = n = len(field.slopes)
        self.factors = Factors(field.code, field.jacobian)
        self.states, self.sums = field.code.local(STAGES * n), field.code.local((ERROR + 1) * n)

    def position(self, stage: Value) -> Value:
        return self._code.lookup(stage, ESDIRK_POSITIONS)

    def diagonal(self, stage: Value) -> Value:
        return self._code.lookup(stage, ESDIRK.diagonal().tolist())

    def hand_on(
        self, stage: Value, h: Value, slope: Value, sums: Value, size: Index, width: int = 1
    ) -> None:
        """Add a stage's slope to the sums of later stages, the result and (if scalar) its error."""
        last = ERROR if width == 1 else RESULT
        self._spread(_ONWARD, stage, (stage + 1, last + 1), h, slope, sums, size, width)

    def hand_back(self, stage: Value, h: Value, cotangent: Value, seeds: Value) -> None:
        """`hand_on`, transposed: from one sum, or the result's, to the slopes in it."""
        self._spread(_ONWARD.T, stage, (0, stage), h, cotangent, seeds, self._n, 1)

    def _spread(
        self,
        table: Array,
        row: Value,
        span: tuple[Index, Index],
        h: Value,
        source: Value,
        targets: Value,
        size: Index,
        width: int,
    ) -> None:
        code = self._code
        weights = code.table(table.ravel().tolist()).at(row * table.shape[1])
        with code.loop(*span) as j:
            weight, target = weights.load(j) * h, targets.at(j * size)
            weight = weight.splat() if width == LANES else weight
            for i in code.each(size, width):
                target.accumulate(i, weight * source.load(i, width))

    def step(
        self,
        x: Value,
        h: Value,
        inputs: Callable[[Value], list[Value]],
        iterations: Value | int,
        noise: Value | None = None,
    ) -> Value:
        """Whether every stage converged. `inputs` gives u at a position in the step."""
        code, n, sums = self._code, self._n, self.sums
        slope, converged = code.local(n), code.variable(1, "i1")
        for i in code.each(n):
            self.states.store(i, x.load(i))
            sums.store(i + ERROR * n, code.constant(0))
        with code.loop(0, ERROR) as stage:
            for i in code.each(n):
                sums.at(stage * n).store(i, x.load(i))
        positions = np.array(ESDIRK_POSITIONS)
        stretches = [0.0, 0.0, *(positions[2:] / positions[1:-1])]
        with code.loop(0, STAGES) as stage, code.when(converged.get(), rare=False):
            state, stretch = self.states.at(stage * n), code.lookup(stage, stretches)
            before = self.states.at((stage - 1).at_least(0) * n)
            for i in code.each(n):
                state.store(i, (before.load(i) - x.load(i)) * stretch + x.load(i))
            u, factor = inputs(self.position(stage)), h * self.diagonal(stage)
            known = sums.at(stage * n)
            converged.set(self._newton(state, known, factor, u, slope, iterations, noise))
            with code.when(stage.above(0), rare=False):
                # On a stiff state this is exact where the field would magnify rounding.
                for i in code.each(n):
                    slope.store(i, (state.load(i) - known.load(i)) / factor)
            self.hand_on(stage, h, slope, sums, n)
        return converged.get()

    def _newton(
        self,
        state: Value,
        known: Value,
        factor: Value,
        u: list[Value],
        slope: Value,
        iterations: Value | int,
        noise: Value | None,
    ) -> Value:
        """Solve state = known + factor·field(state) in place, leaving the last field in `slope`."""
        code, n, field = self._code, self._n, self._field
        change, count = code.local(n), code.variable(0, "i64")
        done, close = code.variable(0, "i1"), code.variable(0, "i1")
        with code.until(done):
            point = field.at(self._writer, field.slopes + self.factors.roots, read(state, n), u)
            write(slope, point.scalars(field.slopes))
            self.factors.compute(point, factor)
            for j in code.each(n):
                change.store(j, slope.load(j) * factor + (known.load(j) - state.load(j)))
            self.factors.solve(change)
            close.set(1)
            for j in code.each(n):
                value, size = state.load(j) + change.load(j), code["size"].load(j)
                state.store(j, value)
                room = (abs(value).at_most(size) + size * _SMALLEST_SIZE) * _CONVERGED
                room = room + abs(value) * _ROUNDING
                room = room + noise.load(j) if noise else room
                close.set(close.get() & abs(change.load(j)).below(room).everywhere())
            count.set(count.get() + 1)
            done.set(close.get() | ~count.get().below(iterations))
        return close.get()
