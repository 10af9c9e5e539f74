"""The compiled back end: arrays in, kernels called, arrays out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.rollout.engine import Engine, Rollout, Sweep
from physid.rollout.native import kernels
from physid.rollout.native.ir import LANES, Code
from physid.rollout.native.jit import Compiled, compiled
from physid.rollout.native.memory import memory_matrix, scratch_size
from physid.rollout.program import Program
from physid.rollout.scheme import Drive, Scheme

_UNUSED = np.empty(0)


class NativeEngine(Engine):
    """Each kernel is compiled when it is first needed."""

    _alignment = LANES

    def __init__(
        self, field: Program, outputs: Program, scheme: Scheme, n_inputs: int, free: tuple[int, ...]
    ) -> None:
        super().__init__(len(field), len(outputs), free)
        self._specification = kernels.Specification(field, outputs, scheme, n_inputs, free)
        self._input_shape = scheme.degree + 1, n_inputs
        self._least_p = max(field.used("p") | outputs.used("p"), default=-1) + 1
        self._kernels: dict[tuple[Any, ...], Compiled] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Machine code cannot be copied or pickled.
        return {**vars(self), "_kernels": {}}

    def _run(
        self,
        kernel: tuple[Callable[..., Code], *tuple[bool, ...]],
        p: Array,
        drive: Drive,
        bounds: Array,
        states: Array,
        *more: Array,
        fused: bool = False,
    ) -> None:
        # Native code checks nothing, so a wrong shape must stop here.
        if (
            len(p) < self._least_p
            or drive.coefficients.shape != (len(drive), *self._input_shape)
            or states.shape != ((self.n_states,) if fused else (len(drive), self.n_states))
            or bounds[-1] > len(drive)
        ):
            raise ValueError("The parameters, inputs or states do not have this model's shapes.")
        if kernel not in self._kernels:
            write, *options = kernel
            specification = self._specification
            if write is kernels.rollout:
                specification = replace(specification, free=())
            self._kernels[kernel] = compiled(write, specification, *options)
        arrays = map(_dense, (p, drive.steps, drive.coefficients))
        bounds = np.ascontiguousarray(bounds, dtype=np.int64)
        self._kernels[kernel].run(*arrays, bounds, _dense(states), *more, len(bounds) - 1)

    def _scratch(self) -> Array:
        return np.zeros(scratch_size(self.n_states, self.n_outputs, self._width))

    def _cotangents(
        self, drive: Drive, by_state: Array | None, by_output: Array
    ) -> tuple[Array, Array]:
        return (
            _UNUSED if by_state is None else _dense(by_state).reshape(len(drive), self.n_states),
            _dense(by_output).reshape(len(drive), self.n_outputs),
        )

    def rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        run = Rollout(
            np.empty((len(drive), self.n_states)),
            np.empty((len(drive), self.n_outputs)),
            np.array(x0, np.float64, order="C").reshape(len(drive.bounds) - 1, self.n_states),
        )
        self._run((kernels.rollout,), p, drive, drive.bounds, *run)
        return run

    def _advance(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array, rows: Array
    ) -> None:
        kernel = memory_matrix, False, False, False
        self._run(kernel, p, drive, bounds, states, memory, rows, self._scratch(), _UNUSED, _UNUSED)

    def gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array:
        start = self.initial_memory(len(drive.bounds) - 1)
        rows = np.empty((len(start), self._width))
        more = start, rows, self._scratch(), *self._cotangents(drive, by_state, by_output)
        kernel = memory_matrix, True, by_state is not None, False
        self._run(kernel, p, drive, drive.bounds, states, *more)
        return rows[:, : self.n_columns]

    def jacobian_from(self, p: Array, x0: Array, drive: Drive) -> Array:
        rows = np.empty((len(drive), self.n_outputs, self._width))
        self._fused(p, x0, drive, rows, _UNUSED)
        return rows[:, :, : self.n_columns]

    def error_gradient(self, p: Array, x0: Array, drive: Drive, y: Array) -> Array:
        row = np.empty(self._width)
        self._fused(p, x0, drive, row, _dense(y).reshape(len(drive), self.n_outputs))
        return row[: self.n_columns]

    def _fused(self, p: Array, x0: Array, drive: Drive, result: Array, y: Array) -> None:
        """One pass, in which a function and its derivative share their work."""
        kernel = memory_matrix, y is not _UNUSED, False, True
        more = self.initial_memory(1), result, self._scratch(), _UNUSED, y
        self._run(kernel, p, drive, drive.bounds[:2], x0, *more, fused=True)

    def sweep(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Sweep:
        scheme = self._specification.scheme
        visited = np.empty((scheme.substeps * len(scheme.stages), self.n_states))
        result = Sweep(
            np.zeros(self._width), np.empty(states.shape), np.zeros(drive.coefficients.shape)
        )
        more = *self._cotangents(drive, by_state, by_output), *result, visited
        self._run((kernels.sweep, by_state is not None), p, drive, drive.bounds, states, *more)
        return result._replace(parameters=result.parameters[: len(self.free)])


def _dense(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)
