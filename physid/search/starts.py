"""The residual under an ℓ1 price, from many random starts: choosing the price, and pruning."""

import math
from dataclasses import replace

import numpy as np

from physid.cost.sparsity import Sparsity
from physid.search.criterion import PathPoint, criteria, path_points, worth
from physid.search.horizons import is_good, shoot, time_scale, usual_length
from physid.search.jobs import Job, side_by_side, solve, within
from physid.search.settings import Settings
from physid.solve.measures import unexplained
from physid.solve.problem import Estimate, Problem
from physid.solve.solver import Effort

# Sparsity weights, as shares of what the physics alone misses.
_WEIGHTS = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
DEFAULT_WEIGHT = _WEIGHTS[1]
_DECAY_SHARE = 0.01
_PATH_STARTS = 4
# Of a start's Ω. Where even small terms tip the rollout over, it starts closer to the physics.
SPREADS = 1e-2, 1e-4, 1e-8
_EFFORT, _NEXT_WEIGHT_EFFORT = Effort(100, 1e-4), Effort(30, 1e-3)


def sparsity_of(settings: Settings, weight: float) -> Sparsity:
    decay = _DECAY_SHARE * weight if settings.weight_decay is None else settings.weight_decay
    return Sparsity(weight, decay, settings.optimizer.sharpness)


def random_start(
    problem: Problem,
    settings: Settings,
    base: Estimate,
    sparsity: Sparsity,
    index: int,
    spread: float,
) -> Estimate:
    """With every term in use: Ω of about `spread`, and W and B of order one."""
    signature, p = problem.signature, base.p.copy()
    rng = np.random.default_rng([settings.seed, index])
    p[signature.inner] = rng.normal(size=len(signature.inner))
    p[signature.coefficients] = spread * rng.normal(size=len(signature.terms))
    return base.moved(p=p, support=tuple(range(len(signature.terms))), sparsity=sparsity)


def run_start(
    problem: Problem, settings: Settings, base: Estimate, sparsity: Sparsity, index: int
) -> Job[Estimate]:
    """Fit all terms from start number `index`."""
    lost = (
        settings.horizon == "auto" and settings.gauss_newton and unexplained(problem, base) > 0.25
    )
    for spread in SPREADS:
        estimate = start = random_start(problem, settings, base, sparsity, index, spread)
        if (lost or settings.horizon == "shooting") and not base.cut.length:
            shots = shoot(problem, settings, start, usual_length(time_scale(problem)))
            estimate = yield from within(f"shooting from {spread:g}", shots)
        estimate = yield from solve(
            f"from {spread:g}", problem, settings, estimate, estimate.cut, _EFFORT
        )
        if estimate.cost < math.inf:
            break
    return estimate


def choose_weight(
    problem: Problem, settings: Settings, physics: Estimate
) -> Job[tuple[Sparsity | None, list[PathPoint], list[Estimate]]]:
    """The price whose typical start does best by the criterion; None if no term pays.
    With it come the path, and the first starts at that price if they have been run.

    While even the lowest leaves more than noise, the criterion would hang on how long one start's
    errors last, which varies several-fold. The lowest is then taken, and put to the trial.
    """
    prices = [sparsity_of(settings, share * physics.misfit) for share in _WEIGHTS]
    count = min(_PATH_STARTS, settings.starts or _PATH_STARTS)
    jobs = [_walk(problem, settings, physics, prices, i) for i in range(count)]
    walks = yield from side_by_side("weights", jobs, long=True)
    typical = [
        sorted(level, key=lambda e: e.cost)[(count - 1) // 2] for level in zip(*walks, strict=True)
    ]
    typical = [replace(each, support=surviving(problem, settings, each)) for each in typical]
    points = path_points(problem, [physics, *typical])
    allowed = [
        i for i, point in enumerate(points) if settings.allows(point.terms) or i == len(prices)
    ]
    chosen = min(allowed, key=lambda i: points[i].criterion)
    if not any(is_good(problem, each) for each in (physics, *typical)):
        most = max(worth(problem, each) for each in (physics, *typical) if each.cost < math.inf)
        if chosen or np.argmin(criteria(problem, [physics, *typical], most)):
            chosen = allowed[1]
    price = prices[chosen - 1] if chosen and points[chosen].terms else None
    return price, points, [walk[0] for walk in walks if chosen == 1]


def _walk(
    problem: Problem, settings: Settings, physics: Estimate, prices: list[Sparsity], index: int
) -> Job[list[Estimate]]:
    """One start at each price in turn, every solve going on from the one before."""
    estimates = [(yield from run_start(problem, settings, physics, prices[0], index))]
    for i, price in enumerate(prices[1:], 1):
        last = estimates[-1].moved(sparsity=price)
        estimates.append(
            (
                yield from solve(
                    f"weight {i}", problem, settings, last, last.cut, _NEXT_WEIGHT_EFFORT
                )
            )
        )
    return estimates


def surviving(problem: Problem, settings: Settings, estimate: Estimate) -> tuple[int, ...]:
    sizes = np.abs(estimate.p[problem.signature.coefficients])
    return tuple(np.flatnonzero(sizes > settings.optimizer.threshold).tolist())


def prune(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """Set small terms, then the weakest beyond `max_terms`, to exactly zero, and refit."""
    if not settings.staged:
        settings = settings.with_optimizer(max_iterations=0)
    while True:
        support = surviving(problem, settings, estimate)
        if support == estimate.support and not settings.allows(len(support)):
            trials = [estimate.moved(support=tuple(k for k in support if k != j)) for j in support]
        elif support != estimate.support:
            trials = [estimate.moved(support=support)]
        else:
            return estimate
        effort = _NEXT_WEIGHT_EFFORT if len(trials) == 1 else Effort(5, 1e-3)
        jobs = [solve("refit", problem, settings, trial, trial.cut, effort) for trial in trials]
        refits = yield from side_by_side(f"pruning {len(estimate.support)} terms", jobs)
        best = min(refits, key=lambda refit: refit.cost)
        if best.cost == math.inf:
            return estimate
        estimate = best if settings.staged else replace(best, stop_reason=estimate.stop_reason)
