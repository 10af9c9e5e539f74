"""The ways to hold samples of a time series out of a fit."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.search.policy import POLICY
from physid.solve.problem import Problem

Windows = list[tuple[int, int]]


class Fold(NamedTuple):
    """Spans of the problem's samples."""

    fitted: Windows  # which the refit simulates
    scored: Windows  # which are simulated for the score
    held_out: Windows  # which the refit takes as missing, and which alone count in the score

    def mask(self, problem: Problem) -> Array:
        """Of the held-out samples."""
        mask = np.zeros(len(problem.y), dtype=bool)
        for start, stop in self.held_out:
            mask[start:stop] = True
        return mask


def by_record(problem: Problem, count: int) -> list[Fold]:
    """Whole records are held out, in about `count` groups."""
    records = _records(problem)
    groups = min(max(count, POLICY.fewest_records), len(records)) if len(records) > 1 else 0
    held_out = [records[i::groups] for i in range(groups)]
    folds = [Fold([each for each in records if each not in own], own, own) for own in held_out]
    return _usable(problem, folds)


def interleaved(problem: Problem, count: int, blocks: int) -> list[Fold]:
    """Each fold hides `blocks` blocks all over each record (Bergmeir and Benítez 2012).

    A record's first block is never hidden, since it may be all that shows the initial state.
    With many records there are none, as `by_record` is the better test.
    """
    records = _records(problem)
    if len(records) >= POLICY.fewest_records:
        return []
    edges = [np.linspace(*record, count * blocks + 2).round().astype(int) for record in records]
    spans = [span for own in edges for span in pairwise(np.unique(own).tolist()[1:])]
    return _usable(problem, [Fold(records, records, spans[i::count]) for i in range(count)])


def forward(problem: Problem, count: int) -> list[Fold]:
    """Each fold fits the records up to a time, and is scored on what follows (Tashman 2000)."""
    records = _records(problem)
    if len(records) >= POLICY.fewest_records:
        return []
    heads = [
        [(start, start + math.ceil(share * (stop - start))) for start, stop in records]
        for share in np.linspace(POLICY.first_share, 1, count + 1)
    ]
    folds = [
        Fold(head, more, [(a[1], b[1]) for a, b in zip(head, more, strict=True)])
        for head, more in pairwise(heads)
    ]
    return _usable(problem, folds)


def _records(problem: Problem) -> Windows:
    return list(pairwise(problem.drive.bounds.tolist()))


def _usable(problem: Problem, folds: list[Fold]) -> list[Fold]:
    """Those whose refit has enough measured samples, and which hold some out that count."""
    measured = ~np.isnan(problem.y)

    def usable(fold: Fold) -> bool:
        held_out = fold.mask(problem)
        seen = measured & ~held_out[:, None]
        counts = np.sum([seen[slice(*each)].sum(axis=0) for each in fold.fitted], axis=0)
        enough = counts.all() and counts.sum() > len(problem.signature.physical)
        return bool(enough and measured[held_out][:, problem.weights > 0].any())

    return list(filter(usable, folds))
