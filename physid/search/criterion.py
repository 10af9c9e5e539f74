"""How many terms the training data can pay for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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


def criteria(problem: Problem, estimates: Sequence[Estimate]) -> list[float]:
    """The extended Bayesian information criterion of each estimate.

    Simulation errors are correlated in time, so the samples are counted as the number of
    independent ones that they are worth, judged by the errors of the closest fit.
    """
    closest = min(estimates, key=lambda estimate: estimate.misfit)
    errors = errors_of(problem, closest)
    count = independent_samples(errors)
    if closest.cut.length:
        count *= max(0.1, 1 - problem.equations.n_states / (closest.cut.length * errors.shape[1]))
    count = max(float(count), 4.0)
    floor, terms = _FLOOR * float(problem.weights @ problem.variance), problem.signature.terms
    values = []
    for estimate in estimates:
        unknowns = sum(1 + len(terms[j].inner) for j in estimate.support)
        price = unknowns * math.log(count) + 2 * len(estimate.support) * math.log(len(terms))
        values.append(count * math.log(estimate.misfit + floor) + price)
    return values


def path_points(problem: Problem, estimates: Sequence[Estimate]) -> list[PathPoint]:
    """The estimates as the user sees them. Each one's RMSE costs a rollout."""
    points = []
    for estimate, criterion in zip(estimates, criteria(problem, estimates), strict=True):
        rmse = problem.rmse(errors_of(problem, estimate)) if estimate.cost < math.inf else math.inf
        weight = estimate.sparsity.weight or None
        points.append(PathPoint(len(estimate.support), rmse, criterion, weight))
    return points
