"""What the optimisers share: stepping, the stopping rules, and a state that can be stored."""

import math
import zlib
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Accuracy
from physid.solve.measures import keep_run
from physid.solve.objective import Evaluation, Objective
from physid.solve.optimizers.options import Optimizer
from physid.solve.problem import Estimate
from physid.solve.refinement import refined

CONVERGED = "converged"
DIVERGED = "the rollout or its derivatives are not finite"
OUT_OF_ITERATIONS = "iteration limit reached"
NEARLY_THERE = 1e-7  # A damping under which the first step that gains little is the last.
_STEPS_A_CHECK = 200  # of the integration, in a solve that does not converge
# Far above what another processor's rounding does to a cost, and far below a different solve.
_ROUNDING = 1e-6


class Effort(NamedTuple):
    iterations: int
    tolerance: float  # on the relative gain of a step
    damping: float = 1e-2  # of the first step; less suits a start that is nearly there
    checked: bool = False  # whether the integration error is always measured at the end


def stop_rule(settings: Optimizer, cost: float, gradient_norm: float) -> str:
    """Which of the paper's two stopping rules holds; empty if neither does."""
    if settings.cost_tolerance and cost < settings.cost_tolerance:
        return "cost under its tolerance"
    return (
        "gradient norm under its tolerance" if gradient_norm < settings.gradient_tolerance else ""
    )


def alike(first: Array, second: Array) -> Array:
    """Whether a point, or each row of points, differs from `second` by no more than rounding."""
    floor = _ROUNDING**2 * np.abs(second).max(initial=0)
    return np.all(np.abs(first - second) <= _ROUNDING * np.abs(second) + floor, axis=-1)


class Solver(ABC):
    """One minimisation, advanced a step at a time. `best` is always its best finite point.

    `history` has a row for each step: cost, gradient norm, then the free physical parameters.
    Steps that were taken back stand there with an infinite cost.
    """

    # The attributes that, with the best point and the history, let a run go on bit for bit.
    _stored: tuple[str, ...] = ()
    # The steps that this optimiser needs for each one of Levenberg-Marquardt.
    _patience = 10
    # Whether the first row of the history is the starting point.
    _notes_start = True

    def __init__(self, objective: Objective, settings: Optimizer, effort: Effort) -> None:
        self.objective, self.settings, self.tolerance = objective, settings, effort.tolerance
        self._checked, given = effort.checked, settings.max_iterations
        self.limit = effort.iterations * self._patience if given is None else given
        self.history: list[Array] = []
        self.stop_reason = ""
        self.origin = zlib.crc32(objective.v0.tobytes() + objective.p.tobytes())
        objective.weigh_defects()
        self.best: Evaluation = objective.evaluate(objective.v0)
        self._start = self.best.cost, self._physical(self.best)
        if self.best.cost == math.inf:
            self.stop_reason = DIVERGED
        elif not self.limit:
            self.stop_reason = OUT_OF_ITERATIONS
        else:
            self.tolerance *= objective.inlier_share(self.best)

    @abstractmethod
    def _step(self) -> None:
        """Make one step, call `_note`, and set `stop_reason` if there is no more to do."""

    def _start_again(self) -> None:  # noqa: B027 (most have nothing to forget)
        """Forget what held only for the steps on which `best` was evaluated before."""

    def step(self) -> None:
        self._step()
        due = self.stop_reason or not len(self.history) % _STEPS_A_CHECK
        sound = self.stop_reason != DIVERGED
        if due and sound and (finer := self.objective.refined(self.best, self._checked)):
            self.best, self.stop_reason = finer, ""
            self._start_again()
        if not self.stop_reason and len(self.history) >= self.limit:
            self.stop_reason = OUT_OF_ITERATIONS

    def _note(self, at: Evaluation, gradient: Array) -> None:
        """Record a point, and apply the paper's two stopping rules to it."""
        norm = math.sqrt(gradient.dot(gradient))
        self.history.append(np.concatenate([(at.cost, norm), self._physical(at)]))
        self.stop_reason = stop_rule(self.settings, at.cost, norm)

    def _physical(self, at: Evaluation) -> Array:
        return at.p[self.objective.free[: self.objective.n_physical]]

    def _history(self) -> Array:
        return np.array(self.history).reshape(len(self.history), 2 + self.objective.n_physical)

    def estimate(self, name: str = "") -> Estimate:
        """`name` is this solve's, for the estimate's lineage."""
        objective, at = self.objective, self.best
        estimate = objective.estimate(at, self.stop_reason, self._history())
        estimate = replace(estimate, lineage=(*estimate.lineage, name))
        # A run may follow the data only on its own steps, unless finer ones have confirmed it.
        confirmed = self._checked and self.stop_reason == CONVERGED and refined(estimate.accuracy)
        whole = objective.segmentation.head is None and at.cost < math.inf
        if whole and (confirmed or not objective.engine.scheme.controlled):
            keep_run(objective.problem, estimate, at.run.outputs)
        return estimate

    def state(self) -> dict[str, Any]:
        stored = () if self.stop_reason else self._stored
        state = {"best": self.best.v, "history": self._history(), "stop_reason": self.stop_reason}
        if self.objective.engine.scheme.planned:
            state["steps"] = self._steps_of(self.best)
        return state | {name: getattr(self, name) for name in ("origin", *stored)}

    def restore(self, state: dict[str, Any]) -> bool:
        """Take up a stored state if it is of this solve, and say whether it was.

        Another processor computes other last bits, so a solve is known by its costs: it starts at
        the stored cost and parameters, and the stored point is as good here as it was there.
        """
        history, exact = state["history"], state["origin"] == self.origin
        if state["best"].shape != self.best.v.shape or history.shape[1] != 2 + len(self._start[1]):
            return False
        if len(history) and self._notes_start and not self._starts_at(history[0]):
            return False
        best = self._on_steps(state["best"], state.get("steps"))
        if not (exact or self._is_as_good(best, history)):
            return False
        self.best, self.history, self.stop_reason = best, list(history), state["stop_reason"]
        for name in () if self.stop_reason else self._stored:
            setattr(self, name, state[name])
        return True

    def _starts_at(self, row: Array) -> bool:
        cost, physical = self._start
        return bool(abs(row[0] - cost) <= self._slack(cost) and alike(row[2:], physical))

    def _is_as_good(self, best: Evaluation, history: Array) -> bool:
        if not len(history):
            return bool(alike(best.v, self.objective.v0))
        return best.cost <= history[-1, 0] + self._slack(history[-1, 0])

    def _slack(self, cost: float) -> float:
        """The cost of an exact fit is all rounding, so the data's own size sets a floor."""
        problem = self.objective.problem
        size = problem.weights_under(self.objective.start.noise) @ problem.variance
        return _ROUNDING * abs(cost) + _ROUNDING**3 * float(size)

    def _steps_of(self, at: Evaluation) -> dict[str, Any]:
        """All that it takes to choose the same steps again. The steps themselves may be many."""
        return {"anchor": at.anchor, **at.run.drive.accuracy._asdict()}

    def _on_steps(self, v: Array, steps: dict[str, Any] | None) -> Evaluation:
        if steps is None:
            return self.objective.evaluate(v)
        near = self.objective.afresh(
            steps["anchor"], Accuracy(*(steps[name] for name in Accuracy._fields))
        )
        return near if np.array_equal(v, near.v) else self.objective.evaluate(v, near)
