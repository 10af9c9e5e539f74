"""One model that behaves like the median of many starts.

Starts that fit the training data equally well differ most on other inputs, and the one of lowest
cost is often the worst there. So they are compared on probes: the training input with its phases
drawn anew. No test data takes part.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.search.jobs import Job, side_by_side, solve
from physid.search.settings import Settings
from physid.search.starts import prune
from physid.solve.problem import Estimate, Problem
from physid.solve.solver import Effort

_PROBES, _PUPILS, _FEWEST_MEMBERS = 4, 2, 4
_EFFORT = Effort(60, 1e-4)


def consensus(problem: Problem, settings: Settings, members: list[Estimate]) -> Job[Estimate]:
    """Refit the starts nearest the median to the training data and the median's probe runs."""
    cheapest = min(members, key=lambda member: member.cost)
    comparable = not (problem.signature.levels or any(member.cut.length for member in members))
    if len(members) < _FEWEST_MEMBERS or not comparable or not problem.drive.u.std(axis=0).any():
        return (yield from prune(problem, settings, cheapest))
    probes, outputs = _probes(problem, settings.seed), problem.y.shape[1]
    firsts = np.tile(problem.drive.bounds[:-1], _PROBES)
    runs = np.array(
        [
            problem.engine.rollout(m.p, m.states[firsts], probes).outputs[:, :outputs]
            for m in members
        ]
    )
    runs[~np.isfinite(runs)] = np.inf
    median = np.median(runs, axis=0)
    # Far outside the measured range the starts have nothing to teach.
    low, high = np.nanmin(problem.y, axis=0), np.nanmax(problem.y, axis=0)
    median[~(np.abs(median - (low + high) / 2) <= 0.6 * (high - low))] = np.nan
    distances = np.nansum((runs - median) ** 2 * problem.weights, axis=(1, 2))
    nearest = [members[i] for i in np.argsort(distances, kind="stable")[:_PUPILS]]

    lessons = replace(
        problem,
        drive=Drive.join([problem.drive, probes]),
        y=np.concatenate([problem.y, median]),
        x0_bounds=np.tile(problem.x0_bounds, (1, 1 + _PROBES, 1)),
        x0_priors=np.tile(problem.x0_priors, (1, 1 + _PROBES, 1)),
        sigma=None if problem.sigma is None else np.vstack([problem.sigma, np.nan * median]),
    )
    jobs = [_learn(lessons, settings, member) for member in nearest]
    pupils = yield from side_by_side("towards the median", jobs, long=True)
    pupil = min(pupils, key=lambda estimate: estimate.cost)
    unmoved = settings.with_optimizer(max_iterations=0)
    start = pupil.moved(states=pupil.states[: len(problem.y)])
    own = yield from solve("on the data alone", problem, unmoved, start)
    if pupil.cost < math.inf and own.misfit < 4 * np.median([member.misfit for member in members]):
        return replace(own, stop_reason=pupil.stop_reason)
    return (yield from prune(problem, settings, nearest[0]))


def _learn(lessons: Problem, settings: Settings, member: Estimate) -> Job[Estimate]:
    start = member.moved(states=np.tile(member.states, (1 + _PROBES, 1)))
    taught = yield from solve("with probes", lessons, settings, start, effort=_EFFORT)
    return (yield from prune(lessons, settings, taught))


def _probes(problem: Problem, seed: int) -> Drive:
    rng, drive = np.random.default_rng([seed, 2**31]), problem.drive
    probes = [
        problem.equations.drive(
            _surrogate(drive.u[start:stop], rng),
            drive.steps[start : stop - 1],
            *((drive.times[start], drive.source.ties[start]) if drive.source else ()),
        )
        for _ in range(_PROBES)
        for start, stop in pairwise(drive.bounds)
    ]
    return replace(Drive.join(probes), accuracy=drive.accuracy)


def _surrogate(u: Array, rng: np.random.Generator) -> Array:
    """The same values in a new order that keeps, roughly, their spectra and cross-spectra."""
    spectrum = np.fft.rfft(u - u.mean(axis=0), axis=0)
    phases = np.exp(2j * np.pi * rng.random((len(spectrum), 1)))
    ranks = np.fft.irfft(spectrum * phases, len(u), axis=0).argsort(axis=0).argsort(axis=0)
    return np.take_along_axis(np.sort(u, axis=0), ranks, axis=0)
