"""Initial states that the data barely sees, and that have run off to fit a few first samples."""

import math

import numpy as np
from scipy.special import chdtri

from physid.analysis.correlation import independent_samples
from physid.arrays import Array
from physid.search.jobs import Job, solve
from physid.search.settings import Settings
from physid.solve.measures import errors_of
from physid.solve.objective import Objective
from physid.solve.problem import Cut, Estimate, Problem, Tether

# In widths of a state's usual range: how far out it has run off, and the holds that are tried.
_FAR, _HOLDS, _LOOSENINGS = 3, (1, 10, 100), 5
_FALSE_ALARMS, _POOR = 1e-3, 0.25


def tethered(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """With such states held near their usual values, as tightly as the data does not object to."""
    n, firsts = len(problem.signature.states), problem.drive.bounds[:-1]
    if not (problem.x0_bounds[0] < problem.x0_bounds[1]).any():
        return estimate
    x0, (low, centre, high) = estimate.states[firsts], _usual(problem, estimate)
    width = np.maximum(high - low, 1e-3 * np.abs(centre))
    free = (problem.x0_bounds[0] < problem.x0_bounds[1]) & (width > 0)
    free[:, n:] = False
    far = np.abs(x0 - centre) / np.where(width > 0, width, np.inf)
    if not (free & (far > _FAR)).any() or not settings.gauss_newton or estimate.cut.length:
        return estimate
    errors = errors_of(problem, estimate)
    # A fit that misses the data sees nothing well, whatever the reason.
    if settings.optimizer.max_iterations == 0 or np.nanmean(errors**2) > _POOR:
        return estimate
    worth = independent_samples(errors)
    # The summed cost that one independent sample's noise makes.
    unit = abs(estimate.misfit) * len(errors) / max(worth - free.sum(), worth / 2)
    unseen = free & (_doubts(problem, estimate, np.where(free, width, 0), unit) > 1)
    if not (unseen & (far > _FAR)).any():
        return estimate
    # A record that is seen to start far from the usual may do so in its hidden states too.
    width = width * max(1, far[free & ~unseen].max(initial=0))
    states = estimate.states.copy()
    states[firsts] = np.where(unseen, centre, x0)
    for hold in _HOLDS:
        tether = Tether(centre, np.where(unseen.any(axis=0), hold * width, np.inf), unit)
        start = estimate.moved(states=states, tether=tether)
        held = yield from solve(f"within {hold} widths", problem, settings, start)
        if (held.misfit - estimate.misfit) * len(errors) < unit * chdtri(
            unseen.sum(), _FALSE_ALARMS
        ):
            return held
    return estimate


def loosened(
    problem: Problem, settings: Settings, estimate: Estimate, physics: Estimate
) -> Job[Estimate]:
    """Terms have made the errors smaller, and the hold must not outweigh them."""
    for i in range(_LOOSENINGS if physics.tether else 0):
        assert physics.tether is not None
        assert estimate.tether is not None
        unit = physics.tether.unit * abs(estimate.misfit / physics.misfit)
        if unit > estimate.tether.unit / 2:
            break
        start = estimate.moved(tether=estimate.tether._replace(unit=unit))
        found = yield from solve(f"looser {i}", problem, settings, start, start.cut)
        estimate = found if found.cost < math.inf else estimate
    return estimate


def _usual(problem: Problem, estimate: Estimate) -> Array:
    """Each state's low, middle and high value, once the start of each record has died away."""
    bounds = problem.drive.bounds
    lengths = np.diff(bounds)
    later = np.arange(bounds[-1]) >= np.repeat(bounds[:-1] + lengths // 4, lengths)
    states = estimate.states[later]
    return np.quantile(states[:: 1 + len(states) // 5000], [0.02, 0.5, 0.98], axis=0)


def _doubts(problem: Problem, estimate: Estimate, width: Array, unit: float) -> Array:
    """Each initial state's standard error in widths, if the parameters were known."""
    objective = Objective(problem, estimate, Cut(), logs=False)
    normal, n = objective.normal(objective.evaluate(objective.v0)), width.shape[1]
    if normal.chain:
        blocks = normal.chain.own
    else:
        own = normal.dense[objective.n_free :, objective.n_free :].reshape(len(width), n, -1, n)
        blocks = np.einsum("rirj->rij", own)
    blocks = blocks * width[:, :, None] * width[:, None] * len(problem.drive) / 2
    if not math.isfinite(blocks.sum()) or not unit:
        return np.zeros_like(width)
    values, vectors = np.linalg.eigh(blocks / unit)
    return np.sqrt(np.einsum("rij,rj->ri", vectors**2, 1 / np.maximum(values, 1e-12)))
