"""Choosing terms from a fixed dictionary: add the most promising, drop the idle, and refit."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from physid.search.ahead import cut_ahead, in_segments
from physid.search.criterion import PathPoint, criteria, path_points, worth
from physid.search.horizons import best_of, first_shot, is_good, lengthen, time_scale, usual_length
from physid.search.jobs import Job, side_by_side, solve, within
from physid.search.settings import Settings
from physid.search.trial import CLEAR_GAIN
from physid.solve.measures import unexplained
from physid.solve.objective import Objective
from physid.solve.problem import WHOLE, Cut, Estimate, Problem
from physid.solve.solver import Effort

_TRIED_AT_ONCE = 3
_PATIENCE = 2
_SAMPLES_A_TERM = 5  # independent ones, without which a free run cannot fit it
_REFIT = Effort(25, 1e-4, damping=1e-6)
_DEFAULT_MOST_TERMS = 30
# Terms × samples × states, beyond which refits get code of their own without the idle terms.
_WORTH_COMPILING = 500_000


def select_terms(
    problem: Problem, settings: Settings, physics: Estimate, guess: Estimate
) -> Job[tuple[list[Estimate], list[PathPoint]]]:
    """The best estimate by the criterion and then the smaller ones, and the path of all sizes."""
    base = yield from solve("no terms", problem, settings, physics, physics.cut, _REFIT)
    others = []
    if (
        isinstance(settings.horizon, str)
        and settings.horizon != "full"
        and unexplained(problem, base) > 0.01
        and not is_good(problem, base)
    ):
        # A free run that has lost its phase says little about what is missing. Short segments do.
        length = usual_length(time_scale(problem))
        jobs = [_scout(problem, settings, start, length) for start in (guess, base)]
        found = yield from side_by_side("scouts", jobs)
        scout = best_of(problem, found)
        if scout.support and best_of(problem, [base, scout]) is scout:
            others = [scout]
            if scout.cut != base.cut:
                bare = scout.moved(support=())
                base = yield from solve("as the scout", problem, settings, bare, scout.cut, _REFIT)
    ladder, path = yield from _path(problem, settings, [base, *others])
    promising = min(point.rmse for point in path) < CLEAR_GAIN * path[0].rmse
    if not ladder[0].support and promising and settings.horizon == "auto" and not base.cut.length:
        ladder = (yield from within("drifting", _despite_drift(problem, settings, base))) + ladder
    return ladder, path


def _despite_drift(problem: Problem, settings: Settings, base: Estimate) -> Job[list[Estimate]]:
    """Errors that drift are worth too few samples to pay for a term. Those of segments are not."""
    cut = cut_ahead(problem, time_scale(problem) // 2)
    if not cut.length or problem.signature.levels:
        return []
    short = yield from in_segments(problem, settings, base, cut)
    if short.cost == math.inf:
        return []
    (chosen, *_), _ = yield from _path(problem, settings, [short])
    if not 0 < _SAMPLES_A_TERM * len(chosen.support) <= worth(problem, base):
        return []
    free = yield from within("free", _refits(problem, settings, base, [chosen.support], base.cut))
    return [each for each in free if each.misfit < base.misfit]


def _scout(problem: Problem, settings: Settings, start: Estimate, length: int) -> Job[Estimate]:
    short = yield from first_shot(problem, settings, start, length)
    if short.cost == math.inf:
        return short.moved(cut=WHOLE)
    (chosen, *_), _ = yield from _path(problem, settings, [short])
    return (yield from lengthen(problem, settings, chosen))


def _path(
    problem: Problem, settings: Settings, known: list[Estimate]
) -> Job[tuple[list[Estimate], list[PathPoint]]]:
    """Floating search: the best estimate of each size, until larger ones stop paying."""
    most = _DEFAULT_MOST_TERMS if settings.max_terms is None else settings.max_terms
    best = {len(estimate.support): estimate for estimate in known}
    cut, tried = known[-1].cut, {estimate.support for estimate in known}
    grown: set[tuple[int, ...]] = set()
    while True:
        sizes = sorted(best)
        path = [best[size] for size in sizes]
        chosen = sizes[int(np.argmin(criteria(problem, path)))]
        open_sizes = [s for s in sizes if s <= chosen + _PATIENCE and best[s].support not in grown]
        if not open_sizes:
            return path[sizes.index(chosen) :: -1], path_points(problem, path)
        parent = best[open_sizes[0]]
        grown.add(parent.support)
        additions, drops = _neighbours(problem, parent, cut)
        size = len(parent.support)
        supports = additions[:_TRIED_AT_ONCE] if size < min(most, chosen + _PATIENCE) else []
        supports = [s for s in supports + drops[:1] * (size > 1) if s not in tried]
        tried.update(supports)
        for estimate in (yield from _refits(problem, settings, parent, supports, cut)):
            rival = best.get(len(estimate.support))
            if estimate.misfit < (0.9999 * rival.misfit if rival else math.inf):
                best[len(estimate.support)] = estimate


def _refits(
    problem: Problem,
    settings: Settings,
    parent: Estimate,
    supports: list[tuple[int, ...]],
    cut: Cut,
) -> Job[list[Estimate]]:
    pool = list(range(len(problem.signature.terms)))
    if len(pool) * len(problem.drive) * problem.equations.n_states > _WORTH_COMPILING:
        pool = sorted({j for support in supports for j in support})
        problem = problem.keeping(pool)
    starts = {s: parent.moved(support=tuple(map(pool.index, s))) for s in supports}
    jobs = {
        f"terms {list(s)}": solve("refit", problem, settings, start, cut, _REFIT)
        for s, start in starts.items()
    }
    found = yield from side_by_side(f"from terms {list(parent.support)}", jobs)
    return [replace(each, support=s) for each, s in zip(found, supports, strict=True)]


def _neighbours(
    problem: Problem, estimate: Estimate, cut: Cut
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """Supports with one term more and one fewer, best first by the cost's quadratic model."""
    objective = Objective(problem, estimate, cut)
    objective.weigh_links()
    at = objective.evaluate(objective.v0)
    normal = objective.normal(at)
    diagonal = normal.diagonal()
    if not np.isfinite(diagonal).all():
        return [], []
    movable = (objective.lower < at.v) & (at.v < objective.upper) & (diagonal > 0)
    try:
        matrix, right, _ = normal.condensed(-normal.gradient, 1e-12 * diagonal, movable)
    except LinAlgError:
        return [], []
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1)[: len(matrix)])
    matrix, right = matrix / np.outer(scale, scale), right / scale
    fitted = np.flatnonzero(movable[: len(matrix)])
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(fitted, fitted)] = np.linalg.pinv(
        matrix[np.ix_(fitted, fitted)], 1e-13, hermitian=True
    )
    terms, support = objective.coefficients, estimate.support
    shares = matrix[terms] @ inverse
    # What is left of each term once the fitted unknowns have mimicked it as well as they can.
    novelty = matrix.diagonal()[terms] - np.sum(shares * matrix[terms], axis=1)
    gains = (right[terms] - shares @ right) ** 2 / np.maximum(novelty, 1e-300)
    losses = (at.v[terms] * scale[terms]) ** 2 / np.maximum(inverse.diagonal()[terms], 1e-300)
    new = [
        int(j) for j in np.argsort(-gains, kind="stable") if j not in support and novelty[j] > 1e-8
    ]
    idle = sorted(support, key=lambda j: losses[j])
    return (
        [tuple(sorted((*support, j))) for j in new],
        [tuple(k for k in support if k != j) for j in idle],
    )
