"""How an estimate fares."""

import math
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from physid.arrays import Array
from physid.solve.objective import Objective
from physid.solve.problem import Cut, Estimate, Problem

# A search asks many questions of one estimate.
_ERRORS: WeakKeyDictionary[Estimate, tuple[Any, Any]] = WeakKeyDictionary()


def outputs_of(problem: Problem, estimate: Estimate) -> Array:
    """Simulated under the estimate's cut."""
    objective = Objective(problem, estimate, Cut(length=estimate.cut.length))
    return objective.run(objective.v0, objective.drive)[1].outputs[:, : problem.y.shape[1]]


def errors_of(problem: Problem, estimate: Estimate) -> Array:
    """Simulated less measured outputs, as shares of their spread. They are read-only."""
    asked, errors = _ERRORS.get(estimate, (None, None))
    if asked and asked() is problem:
        return errors
    return keep_errors(problem, estimate, outputs_of(problem, estimate))


def keep_errors(problem: Problem, estimate: Estimate, outputs: Array) -> Array:
    """For `errors_of`, from a run that has been made already."""
    errors = (outputs[:, : problem.y.shape[1]] - problem.y) / np.sqrt(problem.variance)
    errors.flags.writeable = False
    _ERRORS[estimate] = ref(problem), errors
    return errors


def unexplained(problem: Problem, estimate: Estimate) -> float:
    """The share of the outputs' variance that the estimate misses."""
    return (
        float(np.nanmean(errors_of(problem, estimate) ** 2))
        if estimate.cost < math.inf
        else math.inf
    )


def growth_of(problem: Problem, estimate: Estimate, share: float = 0.75) -> float:
    """By how much this share of the segments at most magnify an error in their initial state."""
    objective = Objective(problem, estimate, estimate.cut)
    memory = problem.engine.final_memory(estimate.p, estimate.states, objective.drive)
    transitions = np.nan_to_num(memory[:, :, objective.n_free :], nan=1e30).clip(-1e30, 1e30)
    radii = np.abs(np.linalg.eigvals(transitions)).max(axis=1)
    return min(float(np.quantile(radii, share)), 1e30)
