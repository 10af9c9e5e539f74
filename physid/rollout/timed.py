"""Equations that read the time or whose inputs act late, on a back end that knows of neither.

Time becomes one more state, so it is exact at every stage and a switch in time is a switch like any
other. The pieces that dead times cut become samples. How they move with a dead time τ is written
into the equations, as terms in τ less its present value: zero in value, but not in derivative.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.delays import Delay, Pieces, pieces_of
from physid.rollout.drive import Drive, Plan
from physid.rollout.engine import Engine, Rollout, Sweep
from physid.rollout.program import Graph
from physid.rollout.rewire import Function, rewired
from physid.rollout.scheme import Scheme


class _Inner(NamedTuple):
    """The back end's own run, of which the samples are the rows `pieces.first`."""

    run: Rollout
    pieces: Pieces

    @property
    def plan(self) -> Plan | None:
        return self.run.drive.plan


class TimedEngine(Engine):
    """`build(field, outputs, n_states, n_inputs)` makes the back end."""

    def __init__(
        self,
        build: Callable[[Function, Function, int, int], Engine],
        functions: tuple[Function, Function],
        sizes: tuple[int, int, int],
        scheme: Scheme,
        timed: bool,
        delays: tuple[Delay, ...],
        resets: bool,
    ) -> None:
        n, m, n_outputs = sizes
        self._delays, self._timed, self._clock = delays, timed, timed and scheme.continuous
        self._sloped = bool(delays) and (scheme.degree > 0 or not scheme.continuous)
        self._resets = resets
        width = m + 2 * timed + len(delays) * (2 + m * self._sloped) + resets
        g = Graph()
        x, columns = g.leaves("x", n + self._clock), iter(g.leaves("u", width))
        u = [next(columns) for _ in range(m)]
        sample_time, origin = (next(columns), next(columns)) if timed else (g.zero, g.zero)
        pace = g.one
        for _, index in delays:
            change = g("sub", g.leaves("p", index + 1)[index], next(columns))
            pace = g("add", pace, g("mul", next(columns), change))
            u = [g("add", v, g("mul", next(columns), change)) for v in u] if self._sloped else u
        slopes = g.leaves("seed", n) + [g.one] * self._clock
        slopes = [g("mul", slope, pace) for slope in slopes] if scheme.continuous else slopes
        time = g("add", x[-1], origin) if self._clock else sample_time
        field = rewired(functions[0], g, x[:n], u + [time] * timed, {}, slopes)
        seen = g.leaves("seed", n_outputs + n * resets)
        if resets:  # At the true samples alone.
            opens, pairs = next(columns), zip(seen[n_outputs:], x, strict=False)
            seen[n_outputs:] = [g("where", opens, *pair) for pair in pairs] + x[n:]
        outputs = rewired(functions[1], g, x[:n], u + [sample_time] * timed, {}, seen)
        self._engine = build(field, outputs, len(x), width)
        super().__init__(scheme, n, n_outputs, self._engine.free)

    def _rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        pieces, times = at_samples(drive, self._delays, p, self.scheme), drive.times
        first, origin = pieces.first, times.min()
        held = [np.repeat(times, np.diff(first)), origin] * self._timed
        columns = [pieces.coefficients, *(self._held(value, pieces) for value in held)]
        for (_, index), stretch, slopes in zip(
            self._delays, pieces.stretch, pieces.by_delay, strict=True
        ):
            pace = np.divide(stretch, pieces.steps, out=0 * stretch, where=stretch != 0)
            columns += [self._held(p[index], pieces), self._held(pace, pieces)]
            columns += [slopes] * self._sloped
        if self._resets:
            columns.append(self._held(np.isin(np.arange(first[-1]), first), pieces))
        steps, plan = (pieces.steps, self._plan(drive, pieces))
        inner = Drive(steps, np.concatenate(columns, 2), first[drive.bounds], drive.accuracy, plan)
        x0 = np.reshape(x0, (-1, self.n_states))
        if self._clock:
            x0 = np.column_stack([x0, times[drive.bounds[:-1]] - origin])
        run, n = self._engine.rollout(p, x0, inner), self.n_states
        if failure := run.failure:
            k = int(first.searchsorted(failure.sample, "right") - 1)
            elapsed = failure.elapsed + pieces.elapsed[failure.sample]
            failure = failure._replace(sample=k, elapsed=elapsed, state=failure.state[:n])
        own = _Inner(run, pieces)
        drive = replace(drive, accuracy=run.drive.accuracy, inner=own)
        rows = first[:-1]
        return Rollout(run.states[rows, :n], run.outputs[rows], run.ends[:, :n], drive, failure)

    def _held(self, value: Any, pieces: Pieces) -> Array:
        column = np.zeros((*pieces.coefficients.shape[:2], 1))
        column[:, 0, 0] = value
        return column

    def _plan(self, drive: Drive, pieces: Pieces) -> Plan | None:
        counts = np.diff(pieces.first)
        if drive.plan is not None:  # Fixed steps on a coarser grid than the model's own.
            return Plan.even(np.repeat(np.diff(drive.plan.first), counts), drive.plan.implicit)
        same = drive.inner and np.array_equal(drive.inner.pieces.first, pieces.first)
        return drive.inner.plan if same else None

    def _planned(self, p: Array, states: Array, drive: Drive) -> tuple[Array, Drive]:
        if own := drive.inner:
            bounds = own.pieces.first[drive.bounds]
            starts = own.run.states[bounds[:-1], : self.n_states], states[drive.bounds[:-1]]
            if np.array_equal(bounds, own.run.drive.bounds) and np.array_equal(*starts, True):
                return states, drive
        run = self._rollout(p, states[drive.bounds[:-1]], drive)
        return run.states, run.drive

    def _advance(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array, rows: Array
    ) -> None:
        run, first, size = drive.inner.run, drive.inner.pieces.first, memory.shape[2]
        # At a sample, the time depends on no unknown.
        width = self._engine.padded(size if self.large else self._engine.n_columns)
        wider = np.zeros((len(memory), self._engine.n_states, width))
        wider[:, : self.n_states, :size] = memory
        block = np.empty((first[bounds[-1]] - first[bounds[0]], self.n_outputs, wider.shape[2]))
        self._engine._advance(p, run.states, run.drive, first[bounds], wider, block)
        samples = first[bounds[0] : bounds[-1]] - first[bounds[0]]
        rows[: len(samples)], memory[:] = block[samples, :, :size], wider[:, : self.n_states, :size]

    def _spread(self, p: Array, drive: Drive, by_state: Array | None, by_output: Array) -> Any:
        """The back end's arguments for these cotangents of the samples."""
        run, rows = drive.inner.run, drive.inner.pieces.first[:-1]
        of_states, of_outputs = np.zeros_like(run.states), np.zeros_like(run.outputs)
        of_outputs[rows] = by_output
        if by_state is not None:
            of_states[rows, : self.n_states] = by_state
        return p, run.states, run.drive, None if by_state is None else of_states, of_outputs

    def _gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array:
        rows = self._engine.gradient(*self._spread(p, drive, by_state, by_output))
        return rows[:, : self.n_columns]

    def _sweep(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Sweep:
        sweep, pieces = (
            self._engine.sweep(*self._spread(p, drive, by_state, by_output)),
            drive.inner.pieces,
        )
        assert drive.source is not None
        by_source = np.zeros(
            (len(drive.source.axis), pieces.weights.shape[-1], len(pieces.origins))
        )
        for i, (origins, weights) in enumerate(zip(pieces.origins, pieces.weights, strict=True)):
            shares = np.einsum("kqr,kq->kr", weights, sweep.coefficients[:, :, i])
            np.add.at(by_source[:, :, i], origins, shares)
        if self._sloped and not self.scheme.continuous:
            # A map's source has the coefficients u[k] and u[k + 1] - u[k].
            by_source = (by_source[:, 0] - np.diff(by_source[:, 1], axis=0, prepend=0))[:, None]
        costates = sweep.costates[pieces.first[:-1], : self.n_states]
        return Sweep(sweep.parameters, costates, by_source[drive.rows])


def at_samples(drive: Drive, delays: tuple[Delay, ...], p: Array, scheme: Scheme) -> Pieces:
    """The pieces. A discrete map has none between samples, and blends the two nearest inputs."""
    if scheme.continuous or not delays:
        return pieces_of(drive, delays, p)
    assert drive.source is not None
    u = drive.source.coefficients
    lines = np.concatenate([u, np.diff(u, axis=0, append=u[-1:])], axis=1)
    pieces = pieces_of(replace(drive, source=drive.source._replace(coefficients=lines)), delays, p)
    rows = pieces.first[:-1]
    return Pieces(
        np.arange(len(rows) + 1),
        drive.steps,
        pieces.elapsed[rows],
        np.zeros((len(delays), len(rows))),
        pieces.coefficients[rows, :1],
        pieces.by_delay[:, rows, :1],
        pieces.origins[:, rows],
        pieces.weights[:, rows, :1],
    )
