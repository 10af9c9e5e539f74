"""Choosing terms from a fixed dictionary."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import LinAlgError

from physid.search.initialization.global_search import needs_no_search
from physid.search.initialization.k_step_fit import in_segments, k_step_segmentation
from physid.search.initialization.shooting import (
    best_of,
    first_shot,
    lengthen,
    time_scale,
    usual_length,
)
from physid.search.jobs import Job, side_by_side, solve, within
from physid.search.policy import POLICY, Patience
from physid.search.selection.criterion import (
    PathPoint,
    Structure,
    criteria,
    effective_samples,
    term_structure,
)
from physid.search.selection.stepwise import shortlist, stepwise
from physid.search.settings import Settings
from physid.solve.measures import unexplained
from physid.solve.objective import Objective
from physid.solve.problem import WHOLE, Estimate, Problem

Support = tuple[int, ...]


def select_terms(
    problem: Problem, settings: Settings, physics: Estimate, guess: Estimate
) -> Job[tuple[list[Estimate], list[PathPoint]]]:
    """The fits to validate, the preferred one first, and the path of all sizes."""
    effort = POLICY.one_term_more
    base = yield from solve("no terms", problem, settings, physics, physics.segmentation, effort)
    others = []
    if (
        isinstance(settings.horizon, str)
        and settings.horizon != "full"
        and not problem.signature.has_process_noise
        and unexplained(problem, base) > POLICY.lost_phase
        and not needs_no_search(problem, base)
    ):
        # A free run that has lost its phase says little about what is missing. Short segments do.
        length = usual_length(time_scale(problem))
        jobs = [_by_shooting(problem, settings, start, length) for start in (guess, base)]
        shot = best_of(problem, (yield from side_by_side("in segments", jobs)))
        if shot.support and best_of(problem, [base, shot]) is shot:
            others = [shot]
            if shot.segmentation != base.segmentation:
                bare = shot.moved(support=())
                base = yield from solve(
                    "segments alone", problem, settings, bare, shot.segmentation, effort
                )
    moves = _Dictionary(problem, settings)
    path = yield from stepwise([base, *others], moves)
    places, points = yield from shortlist([moves.structure(fit) for fit in path], moves.patience)
    promising = min(point.rmse for point in points) < POLICY.clear_gain * points[0].rmse
    if not places and promising and settings.horizon == "auto" and not base.segmentation.length:
        return (yield from within("drifting", _despite_drift(moves, base))), points
    return [path[i] for i in places], points


def _despite_drift(moves: "_Dictionary", base: Estimate) -> Job[list[Estimate]]:
    """Errors that drift have too few effective samples to pay for a term. Those of segments do."""
    problem = moves.problem
    segmentation = k_step_segmentation(problem, time_scale(problem) // 2)
    if not segmentation.length or problem.signature.has_process_noise:
        return []
    short = yield from in_segments(problem, moves.settings, base, segmentation)
    if short.cost == math.inf:
        return []
    support = (yield from moves.chosen_from(short)).support
    if (
        not 0
        < POLICY.samples_a_term * len(support)
        <= sum(effective_samples(moves.structure(base)))
    ):
        return []
    free = yield from within("free", moves.refits(base, [support]))
    return [each for each in free if each.misfit < base.misfit]


def _by_shooting(
    problem: Problem, settings: Settings, start: Estimate, length: int
) -> Job[Estimate]:
    """With the terms that short segments choose, on segments as long as the model then bears."""
    short = yield from first_shot(problem, settings, start, length)
    if short.cost == math.inf:
        return short.moved(segmentation=WHOLE)
    chosen = yield from _Dictionary(problem, settings).chosen_from(short)
    return (yield from lengthen(problem, settings, chosen))


@dataclass(frozen=True)
class _Dictionary:
    """The moves of the stepwise search. The cost's quadratic model says which are worth a refit."""

    problem: Problem
    settings: Settings
    patience: ClassVar[Patience] = POLICY.term_patience

    @property
    def most(self) -> int:
        return POLICY.most_terms if self.settings.max_terms is None else self.settings.max_terms

    def structure(self, fit: Estimate) -> Structure:
        return term_structure(self.problem, fit)

    def larger(self, fit: Estimate, tried: set[Hashable]) -> Job[list[Estimate]]:
        supports = _neighbours(self.problem, fit)[0][: POLICY.terms_refitted]
        supports = [support for support in supports if support not in tried]
        tried.update(supports)
        return self.refits(fit, supports)

    def smaller(self, fit: Estimate) -> Job[list[Estimate]]:
        return self.refits(fit, _neighbours(self.problem, fit)[1][:1])

    def chosen_from(self, start: Estimate) -> Job[Estimate]:
        """The criterion's choice, with no validation."""
        path = yield from stepwise([start], self)
        return path[int(np.argmin(criteria([self.structure(fit) for fit in path])))]

    def refits(self, parent: Estimate, supports: list[Support]) -> Job[list[Estimate]]:
        problem, pool = self.problem, list(range(len(self.problem.signature.terms)))
        if len(pool) * len(problem.drive) * problem.equations.n_states > POLICY.worth_compiling:
            pool = sorted({j for support in supports for j in support})
            problem = problem.keeping(pool)
        jobs = {
            f"terms {list(support)}": solve(
                "refit",
                problem,
                self.settings,
                parent.moved(support=tuple(map(pool.index, support))),
                parent.segmentation,
                POLICY.one_term_more,
            )
            for support in supports
        }
        found = yield from side_by_side(f"from terms {list(parent.support)}", jobs)
        pairs = zip(found, supports, strict=True)
        return [_renumbered(fit, support) for fit, support in pairs if fit.cost < math.inf]


def _renumbered(fit: Estimate, support: Support) -> Estimate:
    """The same estimate keeps its run, which then need not be made again."""
    return fit if fit.support == support else replace(fit, support=support)


def _neighbours(problem: Problem, estimate: Estimate) -> tuple[list[Support], list[Support]]:
    """Supports with one term more, best first by the score test, and one fewer, by Wald's."""
    objective = Objective(problem, estimate, estimate.segmentation)
    objective.weigh_defects()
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
