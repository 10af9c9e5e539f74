"""Reaching the best free-run fit from a poor guess, by way of short horizons where needed."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from physid.analysis.correlation import correlation, correlation_time
from physid.arrays import Array
from physid.rollout.drive import Accuracy
from physid.search.jobs import ROUGH, Job, side_by_side, solve, within
from physid.search.restarts import hops, other_delays, scattered, spread
from physid.search.settings import Settings
from physid.solve.measures import errors_of, growth_of, unexplained
from physid.solve.objective import Objective
from physid.solve.problem import WHOLE, Cut, Estimate, Problem
from physid.solve.solver import Effort

_SEARCH_SAMPLES = 6000
# Beyond this growth of a state's error within a segment, the cost is too rugged to descend.
_MOST_GROWTH = 1e3
_BY_NOISE = 1.25  # The states of segments take up some of it.
_LOST = 0.02  # of the outputs' variance
# Longer segments that miss this many times more, and over this share, have left the right valley.
_SLIP, _TRIFLE = 100, 1e-4
_SAME_VALLEY = 0.05  # as a share of each parameter
_MOST_STATES, _SEGMENT_ENTRIES = 64, 5_000_000  # for the whole search
_RESTARTS, _FEW_SAMPLES = 8, 200


def is_good(problem: Problem, estimate: Estimate) -> bool:
    """Whether all that is left is tiny, or looks like noise."""
    if estimate.cost == math.inf:
        return False
    errors = errors_of(problem, estimate)
    share = float(np.nanmean(errors**2))
    # A few errors look like noise at a wrong minimum too, and a log scale says that one is likely.
    if not 1e-6 <= share <= 0.25 or (problem.signature.logs and len(errors) < _FEW_SAMPLES):
        return share < 1e-6
    return all(correlation_time(column) < 1.5 for column in errors.T)


def time_scale(problem: Problem) -> int:
    """The samples over which the fastest output loses half of its correlation with itself."""
    lags = max(1, problem.longest // 16)
    scales = [lags]
    for column in problem.y.T:
        values = correlation(column, column, lags)
        # From lag 1, so that white noise on the output does not shorten the scale.
        scales += np.flatnonzero(values <= max(values[1], 0) / 2)[:1].tolist()
    return max(1, min(scales))


def usual_length(scale: int) -> int:
    """The segment length to try first on outputs of this time scale."""
    return max(4, 2 * scale)


def search(
    problem: Problem, settings: Settings, start: Estimate, known: Estimate | None = None
) -> Job[Estimate]:
    """The best fit from `start`. It is a free run, unless the model is too sensitive for one.

    `known` is a fit to beat, in place of the plain one.
    """
    horizon = settings.horizon
    if horizon == "growing":
        return (yield from _grow_head(problem, settings, start))
    plain = start
    if horizon != "shooting":
        plain = known or (yield from solve("free run", problem, settings, start))
        if horizon == "full" or not settings.gauss_newton or is_good(problem, plain):
            return plain
        # On the eager back end or many states a search takes minutes, so only poor fits get one.
        if _slow(problem) and not _is_poor(problem, plain):
            return plain
    part, rows = problem.excerpt(_SEARCH_SAMPLES)
    first = start.moved(states=start.states[rows])
    scale = time_scale(part)
    lengths = sorted({max(2, scale // 2), usual_length(scale), 8 * scale})
    if (n := problem.equations.n_states) > _MOST_STATES:
        # Each segment must show its first state, which takes the square of its size in memory.
        least = max(n // part.y.shape[1], len(part.y) * n**2 // _SEGMENT_ENTRIES)
        lengths = [max(usual_length(scale), least)]
    jobs = {"free run": _again(part, settings, plain, rows)} if plain.cost < math.inf else {}
    jobs |= {f"segments of {n}": shoot(part, settings, first, n) for n in lengths}
    if horizon == "auto":
        jobs["growing"] = _grow_head(part, settings, first)
    found = yield from side_by_side("horizons", jobs)
    shot = best_of(part, [e for name, e in zip(jobs, found, strict=True) if "segments" in name])
    best = _no_worse(part, best_of(part, found), shot)
    if horizon == "auto" and not _slow(problem) and not is_good(part, best):
        others = [scattered(part, first, settings.seed, i) for i in range(_RESTARTS)]
        restarts = [
            shoot(part, settings, other, lengths[1])
            if i % 4 == 1
            else solve("free run", part, settings, other, effort=ROUGH)
            for i, other in enumerate(others)
        ]
        others = other_delays(part, first, scale) + spread(part, first, settings.seed)
        restarts += [solve("free run", part, settings, other, effort=ROUGH) for other in others]
        found += yield from side_by_side("restarts", restarts)
        best = _no_worse(part, best_of(part, found), shot)
        if best.cost < math.inf and (others := hops(part, first, best, settings.seed)):
            moved = [solve("free run", part, settings, other, effort=ROUGH) for other in others]
            found += yield from side_by_side("hops", moved)
            best = _no_worse(part, best_of(part, found), shot)
    if best.cost == math.inf:
        return best if part is problem else plain
    final = plain
    if plain.cost == math.inf or best is not found[0]:
        own = yield from _on_whole(problem, settings, best, rows, start)
        final = _no_worse(problem, best_of(problem, [plain, own]), own)
    # What wins on an excerpt may lose on the whole, where runs are longer.
    elsewhere = part is not problem and not np.allclose(shot.p, final.p, _SAME_VALLEY, 0)
    if best is shot or shot.cost == math.inf or not (elsewhere or shot.cut.length):
        return final
    shot = yield from within("shot", _on_whole(problem, settings, shot, rows, start))
    return _no_worse(problem, best_of(problem, [final, shot]), shot)


def _slow(problem: Problem) -> bool:
    return not problem.equations.traced or problem.equations.n_states > _MOST_STATES


def _is_poor(problem: Problem, estimate: Estimate) -> bool:
    """Whether much is missed, and not just noise: of many outputs, some may show nothing else."""
    if estimate.cost == math.inf:
        return True
    errors = errors_of(problem, estimate)
    return not np.nanmean(errors**2) < 0.1 and any(
        correlation_time(column) > 2 for column in errors.T
    )


def _on_whole(
    problem: Problem, settings: Settings, found: Estimate, rows: Array | slice, start: Estimate
) -> Job[Estimate]:
    """The fit on all samples, from one on the excerpt `rows`."""
    start = problem.restored(found, rows, start.states)
    final = yield from finish(problem, settings, start)
    if isinstance(rows, slice) or not _LOST < unexplained(problem, final) < math.inf:
        return final
    # The excerpt's windows may have been short enough to hide chaos.
    if growth_of(problem, final, 1.0) < _MOST_GROWTH:
        return final
    job = shoot(problem, settings, start, usual_length(time_scale(problem)))
    again = yield from within("whole in segments", job)
    if not _lost(problem, final, again):
        return final
    return (yield from solve("finish in segments", problem, settings, again, again.cut))


def _no_worse(problem: Problem, chosen: Estimate, shot: Estimate) -> Estimate:
    """A fit that had to stay in segments gives way only to one that is as close, but for noise."""
    if chosen is shot or not shot.cut.length:
        return chosen
    allowed = unexplained(problem, shot) * (_BY_NOISE if is_good(problem, chosen) else 1)
    return chosen if unexplained(problem, chosen) <= allowed else shot


def finish(problem: Problem, settings: Settings, start: Estimate) -> Job[Estimate]:
    """Converge on the whole problem from an estimate that may have seen only a part of it."""
    if start.cut.length and len(problem.drive) > _SEARCH_SAMPLES:
        short = yield from first_shot(problem, settings, start, max(2, start.cut.length // 4))
        start = replace(short, cut=start.cut) if short.cost < math.inf else start
    return (yield from solve("finish", problem, settings, start, start.cut))


def best_of(problem: Problem, estimates: Iterable[Estimate]) -> Estimate:
    """The free run of least misfit, unless all are poor and a fit in segments is far better.

    Earlier ones win near-ties.
    """
    best: dict[bool, Estimate] = {}
    for estimate in estimates:
        whole = estimate.cut.length is None
        if whole not in best or estimate.misfit < 0.999 * best[whole].misfit:
            best[whole] = estimate
    if len(best) == 1:
        return next(iter(best.values()))
    return best[not _lost(problem, best[True], best[False])]


def _lost(problem: Problem, longer: Estimate, shorter: Estimate) -> bool:
    missed = unexplained(problem, longer)
    return missed > _LOST and missed > 4 * unexplained(problem, shorter)


def shoot(problem: Problem, settings: Settings, start: Estimate, length: int) -> Job[Estimate]:
    """Multiple shooting, from segments of `length` samples to as long as the model bears."""
    first = yield from first_shot(problem, settings, start, length)
    return (yield from lengthen(problem, settings, first))


def lengthen(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """Up to a free run. Failing that, the longest segments that have not slipped."""
    controlled, sound = problem.equations.scheme.controlled, estimate
    while estimate.cut.length and estimate.cost < math.inf:
        length, growth = estimate.cut.length, growth_of(problem, estimate)
        factor = 3 if growth**3 < _MOST_GROWTH else 2
        # A run that magnifies errors may follow the data only on the very steps that it took.
        effort = ROUGH._replace(checked=growth > 2)
        cut = Cut(length=factor * length) if 1.5 * factor * length < problem.longest else WHOLE
        if growth**2 > _MOST_GROWTH and (2 * length < problem.longest or controlled):
            free = yield from solve("let free", problem, settings, estimate, effort=effort)
            return best_of(problem, [free, sound]) if _holds(problem, free) else sound
        longer = yield from solve(f"longer than {length}", problem, settings, estimate, cut, effort)
        if longer.cost == math.inf:
            return sound if growth > 2 else longer
        # A record may be chaotic in a part alone, which no typical segment shows.
        if _lost(problem, longer, sound) and growth_of(problem, longer, 1.0) > _MOST_GROWTH:
            return sound
        if unexplained(problem, longer) < max(_SLIP * unexplained(problem, sound), _TRIFLE):
            sound = longer
        estimate = longer
    return estimate


def _holds(problem: Problem, estimate: Estimate) -> bool:
    """Whether the fit is as close on the steps that `simulate` will take."""
    if not problem.equations.scheme.controlled:
        return True
    simulated = unexplained(problem, replace(estimate, accuracy=Accuracy()))
    return simulated <= 1.01 * unexplained(problem, estimate) + 1e-10


def first_shot(problem: Problem, settings: Settings, start: Estimate, length: int) -> Job[Estimate]:
    """Start each segment from the measured outputs, let the states settle, then free the rest."""
    cut = Cut(length=length) if 1.5 * length < problem.longest else WHOLE
    firsts = Objective(problem, start, cut).drive.bounds[:-1]
    states = start.states.copy()
    states[firsts] = problem.states_at(firsts, start)
    start, effort = start.moved(states=states), Effort(3, 1e-2)
    settled = yield from solve("states", problem, settings, start, cut, effort, states_only=True)
    return (yield from solve("first shot", problem, settings, settled, cut, ROUGH))


def _grow_head(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """Fit the first few samples, then twice as many, and so on."""
    unknowns = len(problem.signature.physical) + problem.equations.n_states
    head = max(3, -(-unknowns // problem.y.shape[1]))
    while head < problem.longest:
        longer = yield from solve(
            f"first {head}", problem, settings, estimate, Cut(head=head), ROUGH
        )
        estimate, head = longer if longer.cost < math.inf else estimate, 2 * head
    return (yield from solve("all", problem, settings, estimate))


def _again(
    part: Problem, settings: Settings, plain: Estimate, rows: Array | slice
) -> Job[Estimate]:
    """The plain fit on the excerpt, as the mark to beat."""
    if isinstance(rows, slice):
        return plain
    start = plain.moved(states=plain.states[rows])
    return (yield from solve("again", part, settings, start, effort=ROUGH))
