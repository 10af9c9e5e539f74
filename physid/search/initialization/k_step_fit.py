"""Fits on the error a given number of samples ahead: each segment has its own first state."""

import math

import numpy as np
from scipy.linalg import LinAlgError

from physid.analysis.findings.drift import ShortHorizon
from physid.arrays import Array
from physid.search.initialization.global_search import search
from physid.search.initialization.shooting import first_shot
from physid.search.jobs import Job, side_by_side, solve, within
from physid.search.policy import POLICY
from physid.search.settings import Settings
from physid.solve.correlation import correlation_time
from physid.solve.measures import score_of
from physid.solve.objective import Objective
from physid.solve.problem import Estimate, Problem, Segmentation


def k_step_segmentation(problem: Problem, horizon: int) -> Segmentation:
    measured = np.count_nonzero(~np.isnan(problem.y))
    least = POLICY.measurements_a_state * len(problem.signature.states) * len(problem.y) / measured
    length = max(horizon, math.ceil(least))
    return (
        Segmentation(length=length, loose=True)
        if 1.5 * length < problem.longest
        else Segmentation()
    )


def k_step_fit(problem: Problem, settings: Settings, guess: Estimate) -> Job[Estimate]:
    """From the guess, and from the best free run, whose search gets past local minima."""
    assert settings.ahead
    segmentation, usual = k_step_segmentation(problem, settings.ahead), settings.on_horizon("auto")
    if not segmentation.length:
        return (yield from search(problem, usual, guess))
    part, rows = problem.excerpt(POLICY.search_samples)
    starts = [guess.moved(states=guess.states[rows])]
    if part.equations.traced:
        starts.append((yield from within("free run", search(part, usual, starts[0]))))
    jobs = [in_segments(part, settings, start, segmentation) for start in starts]
    best = min((yield from side_by_side("starts", jobs)), key=lambda each: each.cost)
    if part is not problem:
        start = problem.restored(best, rows, guess.states)
        best = yield from within("whole", in_segments(problem, settings, start, segmentation))
    return (yield from solve("finish", problem, settings, best, segmentation))


def in_segments(
    problem: Problem, settings: Settings, start: Estimate, segmentation: Segmentation
) -> Job[Estimate]:
    assert segmentation.length
    linked = yield from first_shot(problem, settings, start, segmentation.length)
    return (yield from solve("loose", problem, settings, linked, segmentation, POLICY.rough))


def short_horizon(
    problem: Problem, settings: Settings, estimate: Estimate
) -> Job[ShortHorizon | None]:
    """A cheap second fit, if a free run's errors last long. None if they do not, or it fails."""
    part, rows = problem.excerpt(POLICY.filter_samples)
    start = estimate.moved(states=estimate.states[rows])
    lasting = max(map(correlation_time, score_of(part, start).residuals.T))
    segmentation = k_step_segmentation(part, max(POLICY.drift_length, round(lasting / 4)))
    if (
        lasting < POLICY.drift_length / 2
        or not segmentation.length
        or part.longest < POLICY.drift_segments * segmentation.length
    ):
        return None
    found = yield from in_segments(part, settings, start, segmentation)
    if found.cost == math.inf:
        return None
    physical = part.signature.physical
    return ShortHorizon(
        segmentation.length, found.p[physical], _std_errors(part, found)[: len(physical)]
    )


def _std_errors(problem: Problem, estimate: Estimate) -> Array:
    """Roughly, from the Gauss-Newton Hessian and the effective sample size."""
    objective = Objective(problem, estimate, estimate.segmentation, logs=False)
    objective.weigh_defects()
    normal = objective.normal(objective.evaluate(objective.v0))
    diagonal = normal.diagonal()
    movable = (objective.lower < objective.upper) & (diagonal > 0)
    try:
        matrix = normal.condensed(normal.gradient, 1e-10 * diagonal, movable)[0]
        own, errors = np.flatnonzero(movable[: len(matrix)]), np.full(len(matrix), np.inf)
        scale = np.sqrt(diagonal[own])
        inverse = np.linalg.inv(matrix[np.ix_(own, own)] / np.outer(scale, scale))
    except LinAlgError:
        return np.full(len(diagonal), np.inf)
    count = score_of(problem, estimate).effective_samples * (1 - 1 / POLICY.measurements_a_state)
    errors[own] = np.sqrt(np.abs(2 * estimate.misfit / count * inverse.diagonal())) / scale
    return errors
