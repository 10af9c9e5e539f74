"""Which effects are kept, what each one gains, and which others it resembles."""

import math
from dataclasses import replace
from typing import NamedTuple

from physid.model.effects import GENERIC, Effect, Wanted
from physid.search.criterion import PathPoint, worth
from physid.search.effects import beam_search, grown, hopeful, key_of, refitted, score, without_each
from physid.search.horizons import is_good
from physid.search.jobs import FINE, Job, within
from physid.search.settings import Settings
from physid.search.trial import FAR_BETTER, note_on, tried, untried
from physid.search.validation import Contender, afresh, with_terms
from physid.solve.affected import Affected
from physid.solve.measures import errors_of
from physid.solve.objective import Objective
from physid.solve.problem import Estimate, Problem

_SAMPLES = 8000
# In the deviance: a rival within this cannot be told from the effect, at about the 5% level.
_ALIKE = 4.0
# Errors that last count for this many times their worth, where the trial has confirmed a size.
_TRUST = 2
_AWAY = {"ceiling": 1e100, "max": 1e100, "floor": -1e100, "min": -1e100}


class Named(NamedTuple):
    """`without` and `rivals` have an entry for each effect."""

    fit: Affected
    rmse: float  # on the samples that they were chosen on
    without: list[float]  # the same, of a refit without that effect
    rivals: list[list[Effect]]


class Naming(NamedTuple):
    named: Named | None
    path: list[PathPoint]
    notes: list[str]


def name_effects(
    problem: Problem, settings: Settings, physics: Estimate, wanted: Wanted
) -> Job[Naming]:
    whole = Affected.none(problem, physics)
    part, rows = whole.base.excerpt(_SAMPLES)
    none = replace(
        whole, base=part, problem=part, estimate=physics.moved(states=physics.states[rows])
    )
    none = yield from refitted("none", none, settings)
    none = replace(none, physics=none.estimate)
    path = yield from beam_search(none, settings, wanted)
    count = hopeful(path[-1], _TRUST)
    points = [PathPoint(len(fit.effects), _rmse(fit), score(fit, count)) for fit in path]
    if len(path) == 1:
        return Naming(None, points, [])
    bare = with_terms(part, settings, none.estimate, none.estimate)
    scores = yield from tried(settings, bare, [with_effects(fit, settings) for fit in path[1:]])
    # Effects bend more freely than terms, so no fold may be worse unless only noise is left.
    worst = {
        i: s.worst for i, s in enumerate(scores, 1) if s.margin < 1 and (s.noise or s.worst < 1)
    }
    if not worst:
        paid = min(points, key=lambda point: point.criterion).terms
        return Naming(None, points, [note_on("effects", scores, False)] * bool(paid))
    passed = [
        i for i in worst if scores[i - 1].noise or worst[i] < FAR_BETTER * min(worst.values())
    ]
    chosen = min(passed, key=lambda i: points[i].criterion)
    named = yield from within("explaining", _explained(path[chosen], settings, wanted))
    final = yield from refitted("finish", named.fit.on(whole, rows), settings, FINE)
    if not final.estimate.misfit < physics.misfit:
        return Naming(None, points, [])
    return Naming(named._replace(fit=final), points, untried("effects", scores))


def _rmse(fit: Affected) -> float:
    finite = fit.estimate.cost < math.inf
    return fit.problem.rmse(errors_of(fit.problem, fit.estimate)) if finite else math.inf


def _explained(fit: Affected, settings: Settings, wanted: Wanted) -> Job[Named]:
    """Each effect is left out in turn, to see what it gains and what else could take its place."""
    for turn in range(len(fit.effects) + 1):
        count, rivals, better = worth(fit.problem, fit.estimate), [], fit
        fewer = yield from within(f"turn {turn}", without_each(fit, settings))
        for i, (effect, less) in enumerate(zip(fit.effects, fewer, strict=True)):
            others: list[Affected] = []
            if less.estimate.cost < math.inf:
                job = grown(less, settings, wanted, {key_of(fit.effects)}, gain=_gain(fit, less))
                others = yield from within(f"turn {turn}, rivals of {i}", job)
            better = min([better, *others], key=lambda each: score(each, count))
            alike = [
                new
                for other in sorted(others, key=lambda each: score(each, count))
                for new in other.fitted
                if score(other, count) < score(fit, count) + _ALIKE
                and new.shape not in [each.shape for each in fit.effects]
            ]
            # Another form of the same effect is no other explanation.
            kinds = {
                (e.kind, e.at): e
                for e in reversed(alike)
                if e.kind in GENERIC or (e.kind, e.at) != (effect.kind, effect.at)
            }
            rivals.append(list(kinds.values())[::-1])
        # A rival has had no trial, so it takes over only where it leaves nothing but noise.
        wins = score(better, count) < score(fit, count) - 1 and is_good(
            better.problem, better.estimate
        )
        if not wins or turn == len(fit.effects):
            break
        fit = better
    return Named(fit, _rmse(fit), list(map(_rmse, fewer)), rivals)


def _gain(fit: Affected, less: Affected) -> float:
    return 1 - fit.estimate.misfit / less.estimate.misfit


def with_effects(fit: Affected, settings: Settings) -> Contender:
    """Its refits start with each effect undone, where a constant can undo it."""
    right = is_good(fit.problem, fit.estimate)

    def refit(head: Problem, begin: Estimate, _: int) -> Job[Estimate]:
        p = begin.p.copy()
        idle = [value for effect in fit.fitted for value in effect.idle().values]
        p[fit.start : fit.start + len(idle)] = idle
        found = yield from afresh(head, settings, begin.moved(p=p), begin)
        return (
            found if right or found.cost == math.inf else _without_unseen_limits(fit, head, found)
        )

    return Contender(
        fit.problem, fit.estimate, refit, fit.held if fit.problem.signature.watched else None
    )


def _without_unseen_limits(fit: Affected, head: Problem, found: Estimate) -> Estimate:
    """A limit that these samples never reach would keep a value that other samples gave it."""
    objective, p = Objective(head, found, found.cut), found.p.copy()
    curvatures = objective.normal(objective.evaluate(objective.v0)).diagonal()
    idle = objective.free[curvatures[: objective.n_free] == 0]
    constants = [constant for effect in fit.effects for constant in effect.constants]
    for i, constant in enumerate(constants, fit.start):
        if i in idle and constant.name in _AWAY:
            p[i] = _AWAY[constant.name]
    return replace(found, p=p)
