"""What the native and the eager back end both offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.rollout.scheme import Scheme
from physid.rollout.x0_equations import X0Solver

# A block of the Jacobian should stay in the processor's cache while it is used.
_BLOCK_ENTRIES = 1 << 17
# Beyond this, a model's kernels are loops, and work that grows with the states' square is shunned.
MANY_STATES = 32


class Failure(NamedTuple):
    """Where error control had to give up."""

    sample: int
    elapsed: float  # since that sample
    state: Array
    limit: int | None  # on the steps, if that is what ran out
    fixed: bool  # whether the steps were not its to choose


class Rollout(NamedTuple):
    states: Array  # (T, n_states)
    outputs: Array  # (T, n_outputs)
    ends: Array  # (segments, n_states) one step past each segment's last sample
    drive: Drive  # with the plan that was followed, which derivatives need
    failure: Failure | None = None


class Adjoint(NamedTuple):
    """The gradients that the adjoint method gives."""

    parameters: Array  # (n_free,)
    costates: Array  # (T, n_states) by a disturbance added to each state; row 0 is by x0
    coefficients: Array  # like Drive.coefficients


class Engine(ABC):
    """Rolls a model out and differentiates the rollout.

    `p` is the whole parameter vector. Derivatives have a column for each entry of it listed in
    `free`, then one for each entry of the initial state of the sample's own segment.

    The paper's memory matrix Λ is the state's derivative by those columns. It solves the forward
    sensitivity equations Λ[k + 1] = A[k]·Λ[k] + B[k], where A and B are the Jacobians of one
    interval's map by the state and by the columns (Hairer, Nørsett and Wanner, 1993, section I.14).

    Derivatives take a rollout's `states` and its `drive`. Given a drive that lacks the plan which
    the scheme needs, they run each segment again from its first state.
    """

    # Rows of the memory matrix are padded to a multiple of this.
    _alignment = 1
    # What sets the state of a segment that begins at a row which the drive's source marks.
    x0_equations: Sequence[X0Solver] = ()

    def __init__(
        self, scheme: Scheme, n_states: int, n_outputs: int, free: tuple[int, ...]
    ) -> None:
        self.scheme, self.n_states, self.n_outputs, self.free = scheme, n_states, n_outputs, free
        self.free_index = np.array(free, dtype=np.intp)
        self.n_columns = len(free) + n_states
        self._width = self.padded(self.n_columns)
        self._identity = np.eye(n_states, self._width, len(free))[None]
        # Whether `memory` may have any number of columns after those of p.
        self.large = n_states > MANY_STATES

    def padded(self, columns: int) -> int:
        return -(-columns // self._alignment) * self._alignment

    def rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        """Run freely from `x0`, which has a row for each segment."""
        for solver, segments, u in self._x0_segments(drive) if self.x0_equations else ():
            x0 = np.array(x0).reshape(-1, self.n_states)
            x0[segments] = solver.solved(x0[segments], u, p)
        return self._rollout(p, x0, drive)

    def gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array:
        """Σ Λᵀρ with the direct terms, one row for each segment, by forward sensitivities."""
        rows, size = (
            self._gradient(p, *self._planned(p, states, drive), by_state, by_output),
            len(self.free),
        )
        for segments, memory, _ in (
            self._x0_sensitivities(p, states, drive) if self.x0_equations else ()
        ):
            chained = np.einsum("si,sic->sc", rows[segments, size:], memory)
            rows[segments, size:] = 0
            rows[segments] += chained
        return rows

    def adjoint(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Adjoint:
        """The same gradient by the adjoint method, which also reaches inputs and disturbances."""
        adjoint = self._adjoint(p, *self._planned(p, states, drive), by_state, by_output)
        for segments, memory, by_input in self._x0_sensitivities(p, states, drive):
            firsts, size = drive.bounds[segments], len(self.free)
            adjoint.coefficients[firsts, 0] += np.einsum(
                "si,sic->sc", adjoint.costates[firsts], by_input
            )
            chained = np.einsum("si,sic->sc", adjoint.costates[firsts], memory)
            adjoint.parameters[:] += chained[:, :size].sum(axis=0)
            adjoint.costates[firsts] = chained[:, size:]
        return adjoint

    def _x0_segments(self, drive: Drive) -> Iterator[tuple[X0Solver, Array, Array]]:
        """Each initial-state equation, the segments it starts, and their first inputs and time."""
        if self.x0_equations and drive.source and drive.rows is not None:
            numbers = drive.source.x0_equations[drive.rows[drive.bounds[:-1]]]
            for number in np.unique(numbers[numbers >= 0]):
                firsts = drive.bounds[segments := np.flatnonzero(numbers == number)]
                u = np.column_stack([drive.u[firsts], drive.times[firsts]])
                yield self.x0_equations[number], segments, u

    def _x0_sensitivities(
        self, p: Array, states: Array, drive: Drive
    ) -> Iterator[tuple[Array, ...]]:
        """Segments, and the derivatives of their solved starts by the columns and by the input."""
        for solver, segments, u in self._x0_segments(drive):
            n, jacobian = self.n_states, solver.derivative(states[drive.bounds[segments]], u, p)
            columns = np.append(n + u.shape[1] + self.free_index, np.arange(n))
            yield segments, jacobian[:, :, columns], jacobian[:, :, n : n + u.shape[1] - 1]

    @abstractmethod
    def _rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout: ...

    def _planned(self, p: Array, states: Array, drive: Drive) -> tuple[Array, Drive]:
        if drive.plan is not None or not self.scheme.planned:
            return states, drive
        run = self._rollout(p, states[drive.bounds[:-1]], drive)
        return run.states, run.drive

    @abstractmethod
    def _gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array: ...

    @abstractmethod
    def _adjoint(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Adjoint: ...

    @abstractmethod
    def _advance(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array, rows: Array
    ) -> None:
        """Carry `memory` over the segments in `bounds`, and write the output Jacobian's rows."""

    def identity(self, segments: int) -> Array:
        return self._identity.repeat(segments, axis=0)

    def moving(self, free: Array) -> Array:
        """The initial states to give a column, from a mask. On few states, it is not worth it."""
        return np.flatnonzero(free | (not self.large))

    def initial_sensitivity(
        self, p: Array, states: Array, drive: Drive, moving: Array | None = None
    ) -> Array:
        size, columns = len(self.free), slice(self.n_columns)
        if moving is None or len(moving) == self.n_states:
            memory, count = self.identity(len(drive.bounds) - 1), self.n_columns
        else:
            columns, count = np.r_[:size, size + moving], size + len(moving)
            memory = np.zeros((len(drive.bounds) - 1, self._identity.shape[1], self.padded(count)))
            memory[:, :, :count] = self._identity[:, :, columns]
        for segments, own, _ in (
            self._x0_sensitivities(p, states, drive) if self.x0_equations else ()
        ):
            memory[segments, : self.n_states, :count] = own[:, :, columns]
        return memory

    def jacobian_blocks(
        self,
        p: Array,
        states: Array,
        drive: Drive,
        memory: Array | None = None,
        moving: Array | None = None,
    ) -> Iterator[tuple[slice, Array]]:
        """The output Jacobian, as samples and their (samples, n_outputs, n_columns) block.

        Each block overwrites the one before. A `memory` from `initial_sensitivity` ends as the
        derivative of the rollout's `ends`. With `moving`, the other initial states have no column.
        """
        states, drive = self._planned(p, states, drive)
        bounds = drive.bounds
        memory = self.initial_sensitivity(p, states, drive, moving) if memory is None else memory
        width, count = (
            memory.shape[2],
            self.n_columns if moving is None else len(self.free) + len(moving),
        )
        size = min(len(drive), max(64, _BLOCK_ENTRIES // (self.n_outputs * width or 1)))
        rows = np.empty((size, self.n_outputs, width))
        for start in range(0, len(drive), size):
            stop = min(start + size, len(drive))
            first, last = bounds.searchsorted(start, "right") - 1, bounds.searchsorted(stop)
            inside = bounds[first : last + 1].copy()
            inside[0], inside[-1] = start, stop
            self._advance(p, states, drive, inside, memory[first:last], rows)
            yield slice(start, stop), rows[: stop - start, :, :count]

    def jacobian(self, p: Array, states: Array, drive: Drive) -> Array:
        """The whole output Jacobian, (T, n_outputs, n_columns)."""
        states, drive = self._planned(p, states, drive)
        rows = np.empty((len(drive), self.n_outputs, self._width))
        memory = self.initial_sensitivity(p, states, drive)
        self._advance(p, states, drive, drive.bounds, memory, rows)
        return rows[:, :, : self.n_columns]

    def final_sensitivity(self, p: Array, states: Array, drive: Drive) -> Array:
        """The derivative of each segment's end, (segments, n_states, n_columns)."""
        memory = self.initial_sensitivity(p, states, drive)
        for _ in self.jacobian_blocks(p, states, drive, memory):
            pass
        return memory[:, : self.n_states, : self.n_columns]

    def jacobian_from(self, p: Array, x0: Array, drive: Drive) -> Array:
        """The output Jacobian of the one-segment run from x0, for callers with no rollout.

        The drive must hold the plan, if the scheme needs one.
        """
        run = self.rollout(p, x0, drive)
        return self.jacobian(p, run.states, run.drive)

    def error_gradient(self, p: Array, x0: Array, drive: Drive, y: Array) -> tuple[Array, Array]:
        """That run's errors e against `y`, and Jᵀe."""
        run = self.rollout(p, x0, drive)
        errors = run.outputs - y
        return errors, self.gradient(p, run.states, run.drive, None, errors)[0]
