"""Cross-validation within the training data."""

import math
from dataclasses import replace

import numpy as np

from physid.search.jobs import Job, side_by_side, solve
from physid.search.settings import Settings
from physid.solve.measures import errors_of
from physid.solve.problem import Estimate, Problem

_VALIDATION_SAMPLES = 25_000
_FOLD_ITERATIONS, _BLOCKS_PER_FOLD = 15, 4


def cross_validate(problem: Problem, settings: Settings, estimate: Estimate) -> Job[float | None]:
    """The RMSE on blocks of the training outputs that are hidden in turn from a refit."""
    narrow, start = problem.narrowed(estimate)
    part, rows = narrow.excerpt(_VALIDATION_SAMPLES)
    start = start.moved(states=start.states[rows])
    blocks = _BLOCKS_PER_FOLD * settings.folds + 1
    block = np.concatenate([np.arange(n) * blocks // n for n in np.diff(part.drive.bounds)])
    # A record's first block is never hidden: nothing else would hold its initial state.
    fold = np.where(block > 0, block % settings.folds, -1)
    limit = _FOLD_ITERATIONS * (1 if settings.gauss_newton else 10)
    settings = settings.with_optimizer(max_iterations=limit)
    jobs = [
        solve(
            "refit",
            replace(part, y=np.where(fold[:, None] == i, np.nan, part.y)),
            settings,
            start,
            start.cut,
        )
        for i in range(settings.folds)
    ]
    refits = yield from side_by_side("folds", jobs)
    errors = np.concatenate([errors_of(part, refit)[fold == i] for i, refit in enumerate(refits)])
    finite = all(refit.cost < math.inf for refit in refits) and not np.isnan(errors).all()
    return part.rmse(errors) if finite else None
