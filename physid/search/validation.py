"""Errors on training data that a fit has not seen: later in time, or in other records."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.sparsity import NO_SPARSITY
from physid.search.horizons import is_good
from physid.search.jobs import ROUGH, Job, side_by_side, solve
from physid.search.settings import Settings
from physid.search.starts import run_start
from physid.solve.held import Hold, held, range_of, widened
from physid.solve.measures import errors_of
from physid.solve.problem import Estimate, Problem
from physid.solve.solver import Effort

_SAMPLES = 25_000
_FEWEST_RECORDS = 3  # for whole records alone to be left out
_FIRST_SHARE = 0.5  # of each record, which every fold sees
_REFIT, _DIVERGED, _DEEPER = Effort(40, 1e-5), 1e100, 1.5

Windows = list[tuple[int, int]]


class Fold(NamedTuple):
    seen: Windows
    run: Windows  # that is simulated for the score; what of it was not seen counts


def folds_of(problem: Problem, count: int) -> list[Fold]:
    """Those whose fit has enough measured samples, and which leave some out."""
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

    def counts(windows: Windows) -> Array:
        return np.sum([measured[slice(*each)].sum(axis=0) for each in windows], axis=0)

    def usable(fold: Fold) -> bool:
        seen, later = counts(fold.seen), fold.seen[0][0] == fold.run[0][0]
        enough = seen.all() and seen.sum() > len(problem.signature.physical)
        return bool(enough and (counts(fold.run) - later * seen).any())

    return list(filter(usable, folds))


class Contender(NamedTuple):
    """A fit, and the way to make one like it from fewer samples."""

    problem: Problem
    estimate: Estimate
    # From those samples, the estimate on them and a start's number.
    refit: Callable[[Problem, Estimate, int], Job[Estimate]]
    hold: Hold | None = None
    random: bool = False  # whether the start matters


def with_terms(problem: Problem, settings: Settings, physics: Estimate, own: Estimate) -> Contender:
    """Its refits have the same terms or, under a price, choose among all. They start from none."""
    terms = problem.signature.terms
    priced = bool(own.sparsity.weight) or problem.signature.shaped(own.support)
    if priced:
        problem = problem.keeping([j for j, term in enumerate(terms) if not term.spare])
    else:
        problem, narrow = problem.narrowed(own)
        own = replace(own, support=narrow.support)

    def refit(head: Problem, begin: Estimate, start: int) -> Job[Estimate]:
        p, physical = begin.p.copy(), head.signature.physical
        p[physical], p[head.signature.coefficients] = physics.p[physical], 0.0
        nothing = begin.moved(p=p, support=(), sparsity=NO_SPARSITY)
        first = (
            settings if settings.staged or not priced else settings.with_optimizer(max_iterations=0)
        )
        bare = yield from solve("physics", head, first, nothing, own.cut, _REFIT)
        if priced:
            return (yield from run_start(head, settings, bare, own.sparsity, start))
        if not own.support:
            return bare
        return (yield from afresh(head, settings, bare.moved(support=own.support), begin))

    return Contender(
        problem, own, refit, held if own.support else None, bool(problem.signature.inner)
    )


def afresh(head: Problem, settings: Settings, start: Estimate, known: Estimate) -> Job[Estimate]:
    """From `start`. If that ends in a poor valley, from the `known` fit, provided that it leaves
    only noise: any other would bring along what it has learnt from the unseen samples.
    """
    found = yield from solve("afresh", head, settings, start, known.cut, _REFIT)
    still = settings.with_optimizer(max_iterations=0)
    known = yield from solve("known", head, still, known, known.cut)
    if found.misfit < _DEEPER * known.misfit or not is_good(head, known):
        return found
    return (yield from solve("from the known", head, settings, known, known.cut, _REFIT))


def on_folds(own: Contender, settings: Settings, count: int, start: int = 0) -> Job[list[Array]]:
    jobs = [_unseen_errors(own, settings, fold, start) for fold in folds_of(own.problem, count)]
    return (yield from side_by_side("folds", jobs, long=own.random))


def _unseen_errors(own: Contender, settings: Settings, fold: Fold, start: int) -> Job[Array]:
    """As shares of the outputs' spread; infinite if the refit or its run fails."""
    problem, states = own.problem, own.estimate.states
    head, rows = problem.part(fold.seen)
    found = yield from own.refit(head, own.estimate.moved(states=states[rows], history=()), start)
    part, scored = problem.part(fold.run)
    unseen, scale = ~np.isin(scored, rows), np.sqrt(part.variance / problem.variance)
    lost = np.where(np.isnan(part.y[unseen]), np.nan, np.inf)
    if found.cost == math.inf:
        return lost
    later = found.moved(states=problem.restored(found, rows, states).states[scored])
    if own.hold:
        part, later = own.hold(part, later, widened(head, range_of(head, found)))
    if unseen.all() or later.cut.length:
        later = yield from solve(
            "states", part, settings, later, later.cut, ROUGH, states_only=True
        )
    errors = errors_of(part, later)[unseen] * scale
    return errors if (np.abs(errors) < _DIVERGED).sum() == np.isinf(lost).sum() else lost


def cross_validate(own: Contender, settings: Settings) -> Job[float | None]:
    part, rows = own.problem.excerpt(_SAMPLES)
    own = own._replace(problem=part, estimate=own.estimate.moved(states=own.estimate.states[rows]))
    errors = yield from on_folds(own, settings, settings.folds)
    rmse = part.rmse(np.concatenate(errors)) if errors else math.inf
    return rmse if rmse < math.inf else None
