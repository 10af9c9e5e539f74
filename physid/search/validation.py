"""Errors on training data that a fit has not seen: later in time, or in other records."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.sparsity import NO_SPARSITY
from physid.search.jobs import ROUGH, Job, side_by_side, solve, within
from physid.search.settings import Settings
from physid.search.starts import run_start
from physid.solve.held import held, range_of, widened
from physid.solve.measures import errors_of
from physid.solve.problem import Estimate, Problem
from physid.solve.solver import Effort

_SAMPLES = 25_000
_FEWEST_RECORDS = 3  # for whole records alone to be left out
_FIRST_SHARE = 0.5  # of each record, which every fold sees
_REFIT = Effort(40, 1e-5)

Windows = list[tuple[int, int]]


class Fold(NamedTuple):
    seen: Windows
    run: Windows  # that is simulated for the score; what of it was not seen counts


def folds_of(problem: Problem, count: int) -> list[Fold]:
    """Those whose fit has a measured sample of every output."""
    records, folds = list(pairwise(problem.drive.bounds.tolist())), []
    if len(records) > 1:
        groups = min(max(count, _FEWEST_RECORDS), len(records))
        out = [records[i::groups] for i in range(groups)]
        folds += [Fold([each for each in records if each not in own], own) for own in out]
    if len(records) < _FEWEST_RECORDS:
        heads = [
            [(start, start + math.ceil(share * (stop - start))) for start, stop in records]
            for share in np.linspace(_FIRST_SHARE, 1, count + 1)
        ]
        folds += [Fold(*pair) for pair in pairwise(heads) if pair[0] != pair[1]]
    measured = ~np.isnan(problem.y)
    return [
        fold
        for fold in folds
        if np.any([measured[slice(*each)].any(axis=0) for each in fold.seen], axis=0).all()
    ]


# From the samples seen, and an estimate on them, to a fit. None of it may rest on other samples.
Refit = Callable[[Problem, Estimate], Job[Estimate]]


def unseen_errors(
    problem: Problem, settings: Settings, start: Estimate, fold: Fold, refit: Refit
) -> Job[Array]:
    """As shares of the outputs' spread, after `refit` has taken `start` to the samples seen."""
    head, rows = problem.part(fold.seen)
    found = yield from refit(head, start.moved(states=start.states[rows], history=()))
    part, scored = problem.part(fold.run)
    unseen = ~np.isin(scored, rows)
    lost = np.where(np.isnan(part.y[unseen]), np.nan, np.inf)
    if found.cost == math.inf:
        return lost
    whole = problem.restored(found, rows, start.states)
    own = whole.moved(states=whole.states[scored])
    scale = np.sqrt(part.variance / problem.variance)
    if own.support:
        part, own = held(part, own, widened(head, range_of(head, found)))
    if unseen.all() or own.cut.length:
        own = yield from solve("states", part, settings, own, own.cut, ROUGH, states_only=True)
    errors = errors_of(part, own)[unseen] * scale
    return errors if (np.isfinite(errors) | np.isnan(lost)).all() else lost


def afresh(settings: Settings, physics: Estimate, like: Estimate, start: int = 0) -> Refit:
    """With the terms or the price of `like`. The terms start from nothing, and θ from `physics`."""

    def refit(head: Problem, begin: Estimate) -> Job[Estimate]:
        p, signature = begin.p.copy(), head.signature
        p[signature.physical], p[signature.coefficients] = physics.p[signature.physical], 0.0
        begin = begin.moved(p=p, support=(), sparsity=NO_SPARSITY)
        bare = yield from solve("physics", head, settings, begin, like.cut, _REFIT)
        if not like.support:
            return bare
        if signature.inner or like.sparsity.weight:
            return (yield from run_start(head, settings, bare, like.sparsity, start))
        begin = bare.moved(support=like.support)
        return (yield from solve("terms", head, settings, begin, like.cut, _REFIT))

    return refit


def on_folds(
    problem: Problem, settings: Settings, start: Estimate, refit: Refit, count: int
) -> Job[list[Array]]:
    jobs = [unseen_errors(problem, settings, start, f, refit) for f in folds_of(problem, count)]
    return (yield from side_by_side("folds", jobs))


def cross_validate(
    problem: Problem, settings: Settings, estimate: Estimate, refit: Refit
) -> Job[float | None]:
    part, rows = problem.excerpt(_SAMPLES)
    start = estimate.moved(states=estimate.states[rows])
    errors = yield from on_folds(part, settings, start, refit, settings.folds)
    rmse = part.rmse(np.concatenate(errors)) if errors else math.inf
    return rmse if rmse < math.inf else None
