"""Terms are kept only if they beat the physics alone on training data that their fit has not seen."""

import math

import numpy as np

from physid.arrays import Array
from physid.search.jobs import Job, side_by_side
from physid.search.progress import Progress
from physid.search.settings import Settings
from physid.search.validation import afresh, on_folds
from physid.solve.problem import Estimate, Problem

FOLDS, _STARTS, _RUNGS = 2, 3, 5
DEBUG = None


def rungs(ladder: list[Estimate]) -> list[Estimate]:
    """A few sizes with terms, from the largest down."""
    own = [estimate for estimate in ladder if estimate.support]
    places = len(own) - np.geomspace(len(own) or 1, 1, _RUNGS).round().astype(int)
    return own if len(own) <= _RUNGS else [own[i] for i in dict.fromkeys(places.tolist())]


def contender(problem: Problem, estimate: Estimate) -> tuple[Problem, Estimate]:
    """With the terms that a refit needs: those in use or, under a price, all that were offered."""
    terms = problem.signature.terms
    if not (estimate.sparsity.weight or any(terms[j].inner for j in estimate.support)):
        return problem.narrowed(estimate)
    return problem.keeping([j for j, term in enumerate(terms) if not term.spare]), estimate


def tried(
    problem: Problem, settings: Settings, progress: Progress, physics: Estimate, contenders: list[Estimate]
) -> Job[Estimate | None]:
    jobs = []
    terms = problem.signature.terms
    for each in [physics.moved(cut=contenders[0].cut), *contenders]:
        own, start = contender(problem, each)
        for i in range(_STARTS if own.signature.inner else 1):
            jobs.append(on_folds(own, settings, start, afresh(settings, physics, start, i), FOLDS))
    errors = yield from side_by_side("contenders", jobs)
    DEBUG(problem, physics, contenders, errors)
    return contenders[0]
