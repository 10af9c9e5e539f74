"""The compiled back end: arrays in, kernels called, arrays out."""

from collections.abc import Callable

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.rollout.engine import Adjoint, Engine, Rollout
from physid.rollout.native.adjoint import adjoint
from physid.rollout.native.calls import Kernels, dense
from physid.rollout.native.implicit import STAGES
from physid.rollout.native.ir import LANES, Code
from physid.rollout.native.kernels import Specification, rollout
from physid.rollout.native.memory_matrix import memory_matrix, scratch_size
from physid.rollout.native.planner import Planner
from physid.rollout.scheme import Scheme
from physid.symbolic.program import Program
from physid.symbolic.switches import ramped

_UNUSED = np.empty(0)


class NativeEngine(Engine):
    _alignment = LANES

    def __init__(
        self,
        field: Program,
        outputs: Program,
        scheme: Scheme,
        n_inputs: int,
        free: tuple[int, ...],
        resets: bool = False,
    ) -> None:
        n_outputs = len(outputs) - len(field) if resets else len(outputs)
        super().__init__(scheme, len(field), n_outputs, free)
        seen = ramped(field, scheme.controlled)
        self._planner = (
            Planner(seen, outputs, scheme, n_inputs, None, resets) if scheme.planned else None
        )
        self._kernels = Kernels(
            Specification(seen.field, outputs, scheme, n_inputs, free, resets=resets)
        )

    def _run(
        self,
        kernel: tuple[Callable[..., Code], *tuple[bool, ...]],
        run: tuple[Array, Drive, Array, Array],
        *more: Array,
        fused: bool = False,
    ) -> None:
        """`run` is p, the drive, the bounds of the segments to take, and the states."""
        p, drive, bounds, states = run
        if states.shape != ((self.n_states,) if fused else (len(drive.steps), self.n_states)):
            raise ValueError("The states do not have this model's shape.")
        changes: tuple[tuple[str, object], ...] = (("free", ()),) if kernel[0] is rollout else ()
        if plan := drive.plan:
            changes += ("planned", True), ("implicit", plan.implicit)
            sizes = drive.accuracy.sizes
            more = plan.first, plan.shares, _UNUSED if sizes is None else sizes, *more
        self._kernels.run(kernel, changes, p, drive, bounds, dense(states), *more)

    def _carry(
        self,
        options: tuple[bool, bool, bool],
        run: tuple[Array, Drive, Array, Array],
        memory: Array,
        result: Array,
        by_state: Array = _UNUSED,
        by_output: Array = _UNUSED,
    ) -> None:
        """Call `memory_matrix` with these options."""
        width, plan = memory.shape[2], run[1].plan
        if width != (self.padded(max(width, len(self.free))) if self.large else self._width):
            raise ValueError("The memory matrix does not have this model's shape.")
        size = scratch_size(self.n_states, self.n_outputs, width, bool(plan and plan.implicit))
        widths = np.array([width], np.int64) if self.large else _UNUSED
        more = memory, result, np.zeros(size), by_state, by_output, widths
        self._run((memory_matrix, *options), run, *more, fused=options[2])

    def _cotangents(
        self, drive: Drive, by_state: Array | None, by_output: Array
    ) -> tuple[Array, Array]:
        return (
            _UNUSED if by_state is None else dense(by_state).reshape(len(drive), self.n_states),
            dense(by_output).reshape(len(drive), self.n_outputs),
        )

    def _rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        if self._planner:
            return self._planner.rollout(p, x0, drive)
        states = np.empty((len(drive), self.n_states))
        outputs = np.empty((len(drive), self.n_outputs))
        ends = np.array(x0, np.float64, order="C").reshape(len(drive.bounds) - 1, self.n_states)
        self._run((rollout,), (p, drive, drive.bounds, states), outputs, ends)
        return Rollout(states, outputs, ends, drive)

    def _advance(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array, rows: Array
    ) -> None:
        self._carry((False, False, False), (p, drive, bounds, states), memory, rows)

    def _gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array:
        start = self.identity(len(drive.bounds) - 1)
        rows = np.empty((len(start), self._width))
        options, run = (True, by_state is not None, False), (p, drive, drive.bounds, states)
        self._carry(options, run, start, rows, *self._cotangents(drive, by_state, by_output))
        return rows[:, : self.n_columns]

    def jacobian_from(self, p: Array, x0: Array, drive: Drive) -> Array:
        rows = np.empty((len(drive), self.n_outputs, self._width))
        self._fused(p, x0, drive, rows, _UNUSED, _UNUSED)
        return rows[:, :, : self.n_columns]

    def error_gradient(self, p: Array, x0: Array, drive: Drive, y: Array) -> tuple[Array, Array]:
        row, errors = np.empty(self._width), np.empty(shape := (len(drive.steps), self.n_outputs))
        self._fused(p, x0, drive, row, errors, dense(y).reshape(shape))
        return errors, row[: self.n_columns]

    def _fused(
        self, p: Array, x0: Array, drive: Drive, result: Array, errors: Array, y: Array
    ) -> None:
        """One pass, in which a function and its derivative share their work."""
        assert drive.plan is not None or not self.scheme.planned
        options, run = (y is not _UNUSED, False, True), (p, drive, drive.bounds[:2], x0)
        self._carry(options, run, self._identity.copy(), result, errors, y)

    def _adjoint(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Adjoint:
        steps = np.diff(drive.plan.first).max() if drive.plan else self.scheme.substeps
        visited = np.empty((steps or 0, max(STAGES, len(self.scheme.stages)), self.n_states))
        result = Adjoint(
            np.zeros(self._width), np.empty(states.shape), np.zeros(drive.coefficients.shape)
        )
        more = *self._cotangents(drive, by_state, by_output), *result, visited
        self._run((adjoint, by_state is not None), (p, drive, drive.bounds, states), *more)
        return result._replace(parameters=result.parameters[: len(self.free)])
