"""Terms and effects are kept only if they beat the physics alone on data their fit has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physid.analysis.after_fit import POOR
from physid.arrays import Array
from physid.search.horizons import is_good
from physid.search.jobs import Job, beside, side_by_side, within
from physid.search.settings import Settings
from physid.search.validation import Contender, on_folds
from physid.solve.measures import unexplained

_FOLDS, _RUNGS = 2, 5
# As shares of the physics' error. Where more than noise is left, a small gain does not carry over
# to new data: it must be this clear in training, and on the unseen data.
CLEAR_GAIN, _CLEAR_UNSEEN = 0.85, 0.9
_WORST_FOLD = 1.3
FAR_BETTER = 1.4  # Unseen errors scatter, so a smaller lead over a rival means little.
# Random starts are added in batches, until the margin has left these limits. A few poor starts
# say little, since the median of many is far better than most of them.
_BATCHES = ((4, 0.8, 2.0), (8, 0.87, 1.4), (20, 1.0, 1.0))


class Score(NamedTuple):
    ratio: float  # of the unseen errors to the physics', as the geometric mean over the folds
    worst: float  # the same in the worst fold
    margin: float  # under 1 if it passes
    noise: bool = True  # whether the fit leaves nothing else


_UNTRIED = Score(0.5, 0.5, 0.0)


def rungs(count: int) -> list[int]:
    """A few of so many places, closer together towards the last."""
    if count <= _RUNGS:
        return list(range(count))
    return list(
        dict.fromkeys((count - np.geomspace(count, 1, _RUNGS).round().astype(int)).tolist())
    )


def tried(
    settings: Settings, physics: Contender, contenders: Sequence[Contender]
) -> Job[list[Score]]:
    before = _sizes(physics, (yield from within("physics", on_folds(physics, settings, _FOLDS))))
    jobs = [
        within(f"contender {i}", _scored(settings, physics, before, own))
        for i, own in enumerate(contenders)
    ]
    # Only the first can have random starts, and these must be free to ask for the workers.
    first, others = yield from beside(_in_turn(jobs[:1]), _in_turn(jobs[1:]))
    return first + others


def _in_turn(jobs: list[Job[Score]]) -> Job[list[Score]]:
    scores = []
    for job in jobs:
        scores += [(yield from job)]
    return scores


def _scored(settings: Settings, physics: Contender, before: Array, own: Contender) -> Job[Score]:
    if not len(before):  # Too few samples to leave any out.
        return _UNTRIED
    noise = is_good(own.problem, own.estimate)
    missed = [unexplained(each.problem, each.estimate) for each in (own, physics)]
    comparable = own.estimate.cut == physics.estimate.cut
    seen = math.sqrt(missed[0] / missed[1]) / CLEAR_GAIN if comparable and not noise else 0.0
    runs: list[list[Array]] = []
    for count, low, high in _BATCHES if own.random else ((1, 1.0, 1.0),):
        starts = range(len(runs), len(runs) + min(count, settings.starts or count))
        jobs = [on_folds(own, settings, _FOLDS, start) for start in starts]
        runs += yield from side_by_side(f"from start {starts[0]}", jobs, long=own.random)
        # The model behaves like the median of its starts.
        after = _sizes(own, [np.median(fold, axis=0) for fold in zip(*runs, strict=True)])
        ratios = after / before
        ratio = float(np.exp(np.log(ratios).mean()))
        margins = [ratio]
        if not noise:
            margins += [
                ratio / _CLEAR_UNSEEN,
                ratios.max() / _WORST_FOLD,
                np.exp(np.log(after).mean()) / POOR,
            ]
        if seen > 1 or not low < max(margins) < high:
            break
    return Score(ratio, float(ratios.max()), max(*margins, seen), noise)


def _sizes(own: Contender, errors: list[Array]) -> Array:
    """Of each fold, kept between the integration's error and a run that diverges."""
    return np.clip([own.problem.share(each) for each in errors], 1e-6, 1e6)


def note_on(what: str, scores: Sequence[Score], kept: bool) -> str:
    """For `what` that failed the trial."""
    ratio = min(score.ratio for score in scores)
    fate = "They are kept, since sparsity_weight was given" if kept else "They are left out"
    return (
        f"The {what} that fit the training data did not clearly beat the physics alone on parts of "
        f"it that their fit had not seen (at best {ratio:.2g} times its error). {fate}. Record "
        "more data, or narrow the residual."
    )


def untried(what: str, scores: Sequence[Score]) -> list[str]:
    """A note for `what` that passed only because there could be no trial."""
    note = (
        f"The {what} could not be tried on unseen data: with any part left out, too few samples of "
        "some output remain. They may fit only noise. Check them on another record."
    )
    return [note] if scores[0] is _UNTRIED else []
