"""Levenberg-Marquardt within bounds, on the Jacobian that the memory matrix gives."""

import math

import numpy as np
from scipy.linalg import LinAlgError

from physid.arrays import Array
from physid.solve.normal import Normal
from physid.solve.objective import Objective
from physid.solve.optimizers.options import Optimizer
from physid.solve.optimizers.solver import DIVERGED, Effort, Solver
from physid.solve.optimizers.stall import final_reason

_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e10
_SLOW_STEPS, _UNDAMPED = 3, 1e-6
_CREEPING_STEPS, _TRIFLE = 10, 1e-7
_LOST = 1e-11
_LEAP = 0.01  # a gain that dwarfs what other steps of the integration do to the cost


class LevenbergMarquardt(Solver):
    """Each unknown is damped by its entry of the Hessian's diagonal, so units do not matter.

    That is the scaling of Marquardt (1963). The damping is updated as by Nielsen (1999).
    """

    _stored = ("damping", "scale", "pressed", "slow")
    _patience = 1

    def __init__(self, objective: Objective, settings: Optimizer, effort: Effort) -> None:
        super().__init__(objective, settings, effort)
        self.damping, self.slow = effort.damping, 0
        self.scale = np.zeros(len(objective.v0))
        self.pressed = np.zeros(len(objective.v0), dtype=bool)
        self._normal: Normal | None = None
        if objective.crowded:
            # The states would go on to fit the noise, a sample's worth at a time.
            self.tolerance = max(self.tolerance, 2 / objective.y.size)

    def _start_again(self) -> None:
        self._normal, self.slow, self.damping = None, 0, min(self.damping, _UNDAMPED / 10)

    def _step(self) -> None:
        objective, at = self.objective, self.best
        normal = self._normal or objective.normal(at)
        if not (self._normal or _finite(normal)):
            self.stop_reason = DIVERGED
            return
        self._normal, gradient, diagonal = None, normal.gradient, normal.diagonal()
        active = ((at.v <= objective.lower) & (gradient >= 0)) | (
            (at.v >= objective.upper) & (gradient <= 0)
        )
        movable = ~active & (diagonal > 0)
        self._note(at, gradient[movable])
        if self.stop_reason:
            return
        self.scale = np.maximum(np.maximum(diagonal, objective.least_damping(at)), self.scale / 2)
        growth = 2.0
        while self.damping < _MOST_DAMPING:
            try:
                target, pressed = self._within_limits(normal, at.v, movable)
            except LinAlgError:
                self.damping *= 10
                continue
            step = target - at.v
            predicted = -float(step.dot(gradient) + step.dot(normal.times(step)) / 2)
            # Under little damping the predicted gain is all that is left to gain.
            least = self.tolerance if self.damping < 10 * _UNDAMPED else 1e-15
            if 0 <= predicted <= least * abs(at.cost):
                break
            candidate = objective.evaluate(target, at)
            gain = at.cost - candidate.cost
            if gain > _LEAP * abs(at.cost):
                candidate = objective.replanned(candidate)
            if gain > 0 and predicted > 0 and _finite(following := objective.normal(candidate)):
                self.best, self._normal, self.pressed = candidate, following, pressed
                change = max(1 / 5, 1 - (2 * min(gain / predicted, 1) - 1) ** 3)
                self.damping = max(self.damping * change, _LEAST_DAMPING)
                self.slow = self.slow + 1 if gain < self.tolerance * abs(at.cost) else 0
                # With next to no damping, a small gain is the end rather than a short step.
                if self.slow >= (1 if self.damping < _UNDAMPED else _SLOW_STEPS):
                    break
                if self._creeps():
                    break
                return
            # A shorter step would gain less still, and this much is lost in rounding.
            if 0 <= predicted < _LOST * abs(at.cost):
                break
            self.damping, growth = self.damping * growth, 2 * growth
        self.stop_reason = final_reason(
            objective, self.best, self._normal or normal, self.tolerance
        )

    def _creeps(self) -> bool:
        """On a log scale, a parameter that no longer matters can gain a trifle for ever."""
        if self.objective.coordinates.plain or len(self.history) <= _CREEPING_STEPS:
            return False
        # Finer steps may have raised the cost meanwhile.
        costs = [row[0] for row in self.history[-_CREEPING_STEPS:]] + [self.best.cost]
        return bool(np.ptp(costs) < _TRIFLE * abs(self.best.cost))

    def _within_limits(self, normal: Normal, v: Array, movable: Array) -> tuple[Array, Array]:
        """The damped step's target within the bounds, and which unknowns they held back."""
        damping = self.damping * self.scale
        target = v - normal.solve(normal.gradient, damping, movable)
        lower, upper = self.objective.coordinates.limits_near(v)
        pressed = (target < lower) | (target > upper)
        if not np.count_nonzero(pressed):
            return target, pressed
        # A rate that lands on zero can cut other unknowns off from the outputs for good, so an
        # unknown first goes most of the way, and reaches its bound only if it presses on.
        wall = np.minimum(np.maximum(target, lower), upper)
        partway = np.where(pressed, np.where(self.pressed, wall, v + 0.9 * (wall - v)), v)
        right = -normal.gradient - normal.times(partway - v)
        target = partway + normal.solve(right, damping, movable & ~pressed)
        return np.minimum(np.maximum(target, lower), upper), pressed


def _finite(normal: Normal) -> bool:
    return math.isfinite(np.add.reduce(normal.gradient + normal.diagonal()))
