"""How many terms the training data can pay for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physid.analysis.correlation import independent_samples
from physid.solve.measures import errors_of
from physid.solve.problem import Estimate, Problem

# Errors under 1e-4 of the outputs' spread count as none: data without noise has some too.
_FLOOR = 1e-8


class PathPoint(NamedTuple):
    """One candidate size of the residual."""

    terms: int
    rmse: float  # on the training samples that the choice was made on
    criterion: float  # the least is chosen
    sparsity_weight: float | None = None


def worth(problem: Problem, closest: Estimate, correlated: bool = True) -> float:
    """Simulation errors are correlated in time, so they count as fewer independent samples."""
    errors = errors_of(problem, closest)
    count = independent_samples(errors) if correlated else np.count_nonzero(~np.isnan(errors))
    if closest.cut.length:
        count *= max(0.1, 1 - problem.equations.n_states / (closest.cut.length * errors.shape[1]))
    return max(float(count), 4.0)


def criterion(problem: Problem, misfit: float, count: float, unknowns: int, choice: float) -> float:
    """The extended Bayesian one. `choice` is the logarithm of the number of ways to choose."""
    floor = _FLOOR * float(problem.weights @ problem.variance)
    return count * math.log(misfit + floor) + unknowns * math.log(count) + 2 * choice


def criteria(problem: Problem, estimates: Sequence[Estimate], count: float = 0) -> list[float]:
    """Unless `count` is given, the samples are worth what the closest fit's errors say."""
    closest, terms = min(estimates, key=lambda e: e.misfit), problem.signature.terms
    count, values = count or worth(problem, closest), []
    for estimate in estimates:
        unknowns = sum(1 + len(terms[j].inner) for j in estimate.support)
        choice = len(estimate.support) * math.log(len(terms))
        values.append(criterion(problem, estimate.misfit, count, unknowns, choice))
    return values


def path_points(problem: Problem, estimates: Sequence[Estimate]) -> list[PathPoint]:
    """The estimates as the user sees them. Each one's RMSE costs a rollout."""
    points = []
    for estimate, value in zip(estimates, criteria(problem, estimates), strict=True):
        rmse = problem.rmse(errors_of(problem, estimate)) if estimate.cost < math.inf else math.inf
        weight = estimate.sparsity.weight or None
        points.append(PathPoint(len(estimate.support), rmse, value, weight))
    return points
