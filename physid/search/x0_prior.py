"""Initial states that the data barely sees, and that have run off to fit a few first samples."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from physid.arrays import Array
from physid.search.jobs import Job, record, solve
from physid.search.policy import POLICY
from physid.search.settings import Settings
from physid.search.trace import Option
from physid.solve.measures import score_of
from physid.solve.objective import Objective
from physid.solve.problem import Estimate, Problem, Segmentation, StatePrior
from physid.solve.score import BREAK_EVEN


def with_state_prior(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """With a prior on such states about their usual values, as narrow as the data accepts."""
    n, firsts = len(problem.signature.states), problem.drive.bounds[:-1]
    if not (problem.x0_bounds[0] < problem.x0_bounds[1]).any():
        return estimate
    x0, (low, centre, high) = estimate.states[firsts], _usual(problem, estimate)
    width = np.maximum(high - low, 1e-3 * np.abs(centre))
    free = (problem.x0_bounds[0] < problem.x0_bounds[1]) & (width > 0)
    free[:, n:] = False
    far = np.abs(x0 - centre) / np.where(width > 0, width, np.inf)
    if (
        not (free & (far > POLICY.run_off)).any()
        or not settings.gauss_newton
        or estimate.segmentation.length
    ):
        return estimate
    score, samples = score_of(problem, estimate), len(problem.y)
    # A fit that misses the data sees nothing well, whatever the reason.
    if settings.optimizer.max_iterations == 0 or score.unexplained > BREAK_EVEN:
        return estimate
    count = score.effective_samples
    # The summed cost that one independent sample's noise makes.
    unit = abs(estimate.misfit) * samples / max(count - free.sum(), count / 2)
    unseen = free & (_std_errors(problem, estimate, np.where(free, width, 0), unit) > 1)
    if not (unseen & (far > POLICY.run_off)).any():
        return estimate
    # A record that is seen to start far from the usual may do so in its hidden states too.
    width = width * max(1, far[free & ~unseen].max(initial=0))
    states = estimate.states.copy()
    states[firsts] = np.where(unseen, centre, x0)
    for widths in POLICY.prior_widths:
        state_prior = StatePrior(centre, np.where(unseen.any(axis=0), widths * width, np.inf), unit)
        start = estimate.moved(states=states, state_prior=state_prior)
        name = f"within {widths} widths"
        found = yield from solve(name, problem, settings, start)
        ratio = (found.misfit - estimate.misfit) * samples / unit
        kept = bool(ratio < chdtri(unseen.sum(), POLICY.prior_false_alarms))
        reason = f"The data {'accepts' if kept else 'rejects'} this prior on the initial state."
        yield from record(name, "likelihood ratio", [Option(name, ratio, kept, reason)])
        if kept:
            return found
    return estimate


def with_weaker_prior(
    problem: Problem, settings: Settings, estimate: Estimate, physics: Estimate
) -> Job[Estimate]:
    """Terms have made the errors smaller, and the prior must not outweigh them."""
    for i in range(POLICY.prior_rounds if physics.state_prior else 0):
        assert physics.state_prior is not None
        assert estimate.state_prior is not None
        unit = physics.state_prior.unit * abs(estimate.misfit / physics.misfit)
        if unit > estimate.state_prior.unit / 2:
            break
        start = estimate.moved(state_prior=estimate.state_prior._replace(unit=unit))
        found = yield from solve(f"looser {i}", problem, settings, start, start.segmentation)
        estimate = found if found.cost < math.inf else estimate
    return estimate


def _usual(problem: Problem, estimate: Estimate) -> Array:
    """Each state's low, middle and high value, once the start of each record has died away.

    That is after the first quarter of the time for which the record is measured.
    """
    spans = []
    for start, stop in pairwise(problem.drive.bounds):
        first = start + np.argmax(~np.isnan(problem.y[start:stop]).all(axis=1))
        spans.append(estimate.states[first + (stop - first) // 4 : stop])
    states = np.concatenate(spans)
    return np.quantile(states[:: 1 + len(states) // 5000], [0.02, 0.5, 0.98], axis=0)


def _std_errors(problem: Problem, estimate: Estimate, width: Array, unit: float) -> Array:
    """Each initial state's standard error in widths, if the parameters were known."""
    objective = Objective(problem, estimate, Segmentation(), logs=False)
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
