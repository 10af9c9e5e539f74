"""Initial states that are no unknowns of their own: functions of the parameters, or at rest."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.evaluation import evaluate, slopes
from physid.rollout.rewire import Function

_ITERATIONS, _HALVINGS, _CONVERGED = 60, 12, 1e-10


class Tie(NamedTuple):
    """The states `given` are the values of `function`, and those `resting` do not move."""

    given: tuple[int, ...]
    function: Function
    resting: tuple[int, ...]

    @property
    def states(self) -> list[int]:
        return [*self.given, *self.resting]


class Tied:
    """A tie as equations that the tied states solve, at rows of x and u."""

    def __init__(self, tie: Tie, field: Function, continuous: bool) -> None:
        self._tie, self._field, self._continuous = tie, field, continuous
        self.states = tie.states

    def _rows(self, of: Callable[..., Array], own: Array, x: Array, u: Array, p: Array) -> Array:
        """`of` is `evaluate` or `slopes`, and `own` what it gives for the state itself."""
        given, resting, parts = list(self._tie.given), list(self._tie.resting), []
        if given:
            parts.append(of(self._tie.function, x, u, p) - own[:, given])
        if resting:
            parts.append(
                of(self._field, x, u, p)[:, resting] - own[:, resting] * (not self._continuous)
            )
        return np.concatenate(parts, axis=1)

    def jacobian(self, x: Array, u: Array, p: Array) -> Array:
        """Of the equations, by (x, u, p)."""
        own = np.eye(x.shape[1], x.shape[1] + u.shape[1] + len(p))[None]
        return self._rows(slopes, own, x, u, p)

    @np.errstate(all="ignore")
    def solved(self, x: Array, u: Array, p: Array) -> Array:
        """By damped Newton steps from x. A row with no solution there gets NaN."""
        x, tied, open_rows = x.copy(), self.states, np.ones(len(x), dtype=bool)
        size = np.abs(x[:, tied])
        for _ in range(_ITERATIONS):
            inverse = _inverse(self.jacobian(x, u, p)[:, :, tied])

            def newton(x: Array, inverse: Array = inverse) -> Array:
                return -np.einsum("rij,rj->ri", inverse, self._rows(evaluate, x, x, u, p))

            step = newton(x)
            size = np.fmax(size, np.abs(x[:, tied] + step))
            # A state that rests at zero has only the others' rounding to be measured against.
            scale = np.maximum(size, 1e-6 * size.max(axis=1, keepdims=True)) + 1e-300
            length = np.abs(step / scale).max(axis=1)
            open_rows, share = ~(length < _CONVERGED), np.ones(len(x))
            for _ in range(_HALVINGS):
                trial = x.copy()
                trial[:, tied] += share[:, None] * step
                worse = open_rows & ~(np.abs(newton(trial) / scale).max(axis=1) < length)
                if not worse.any():
                    break
                share[worse] /= 2
            x, size = trial, np.minimum(size, 1e3 * np.abs(trial[:, tied]) + 1e-3 * size)
            if not (open_rows & np.isfinite(length)).any():
                break
        x[np.flatnonzero(open_rows)[:, None], tied] = np.nan
        return x

    @np.errstate(all="ignore")
    def derivative(self, x: Array, u: Array, p: Array) -> Array:
        """Of the solved state by (x, u, p): (rows, states, variables)."""
        jacobian = self.jacobian(x, u, p)
        whole = np.eye(x.shape[1], jacobian.shape[2])[None].repeat(len(x), axis=0)
        whole[:, self.states] = -_inverse(jacobian[:, :, self.states]) @ jacobian
        whole[:, :, self.states] = 0
        return whole


def _inverse(matrices: Array) -> Array:
    """NaN for one that is singular."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices)
    if len(matrices) == 1:
        return np.full_like(matrices, np.nan)
    return np.concatenate([_inverse(matrix[None]) for matrix in matrices])
