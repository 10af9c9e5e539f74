"""Naming what the physics missed: a beam search over effects, each refitted with all unknowns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.model.effects import GENERIC, KINDS, LAGS, Constant, Effect, Wanted
from physid.search.criterion import criterion, worth
from physid.search.jobs import Job, side_by_side, solve, within
from physid.search.omissions import omissions
from physid.search.screen import Screen
from physid.search.settings import Settings
from physid.solve.affected import Affected
from physid.solve.solver import Effort

_BEAM, _MOST_EFFECTS = 2, 7
# Of the screened shapes: so many of the best are refitted, and then the best of each other kind
# that promises this share of their gain.
_BEST, _SHORTLIST, _PROMISING = 3, 9, 0.2
_REFIT = Effort(30, 1e-4, 1e-3)
# The search goes on while an effect would pay if the errors' memory were this much shorter.
_DOUBT = 10
# As the logarithm of the ways to choose one.
_NAMED_CHOICE, _GENERIC_CHOICE = math.log(20), math.log(200)


def score(fit: Affected, count: float) -> float:
    """The criterion, for errors that are worth `count` samples."""
    lags = fit.problem.signature.lags * (len(fit.problem.drive.bounds) - 1)
    unknowns = lags + sum(len(effect.constants) for effect in fit.effects)
    choice = sum(_GENERIC_CHOICE if e.kind in GENERIC else _NAMED_CHOICE for e in fit.effects)
    return criterion(fit.problem, fit.estimate.misfit, count, unknowns, choice)


def refitted(
    name: str, fit: Affected, settings: Settings, effort: Effort = _REFIT
) -> Job[Affected]:
    found = yield from solve(name, fit.problem, settings, fit.estimate, fit.estimate.cut, effort)
    return replace(fit, estimate=found)


def beam_search(none: Affected, settings: Settings, wanted: Wanted) -> Job[list[Affected]]:
    """The best fit with each number of effects, from none up."""
    path, beam = [none], [none]
    most = _MOST_EFFECTS if settings.max_terms is None else settings.max_terms
    for turn in range(2 * most):
        best, children, tried = path[-1], [], set()  # type: ignore[var-annotated]
        if len(best.effects) >= most:
            break
        for i, parent in enumerate(beam):
            job = grown(parent, settings, wanted, tried)
            children += yield from within(f"turn {turn}, beam {i}", job)
        if not children:
            break
        count = hopeful(min(children, key=lambda fit: fit.estimate.misfit))
        children.sort(key=lambda fit: score(fit, count))
        if score(children[0], count) >= score(best, count):
            break
        first = yield from within(f"turn {turn}", _without_idle(children[0], settings, count))
        path = [fit for fit in path if len(fit.effects) < len(first.effects)] + [first]
        # Effects that the data cannot tell apart would only repeat each other's search.
        others = [
            f for f in children if abs(f.estimate.misfit / children[0].estimate.misfit - 1) > 0.01
        ]
        finished = worth(first.problem, first.estimate) > hopeful(first) / 2
        beam = [first, *others[: 0 if finished or first is not children[0] else _BEAM - 1]]
    return path


def hopeful(fit: Affected, factor: float = _DOUBT) -> float:
    own = fit.problem, fit.estimate
    return min(factor * worth(*own), worth(*own, correlated=False))


def _without_idle(fit: Affected, settings: Settings, count: float) -> Job[Affected]:
    """An early choice may have stood in for effects that were found later."""
    while len(fit.effects) > 1:
        fewer = yield from without_each(fit, settings)
        best = min(fewer, key=lambda each: score(each, count))
        if score(best, count) > score(fit, count):
            break
        fit = best
    return fit


def without_each(fit: Affected, settings: Settings) -> Job[list[Affected]]:
    jobs = [_without(fit, i, settings) for i in range(len(fit.effects))]
    return (yield from side_by_side(f"without one of {len(jobs)}", jobs))


def _without(fit: Affected, index: int, settings: Settings) -> Job[Affected]:
    others = [effect for i, effect in enumerate(fit.fitted) if i != index]
    found = yield from refitted("refit", fit.having(others), settings)
    if found.estimate.misfit <= fit.physics.misfit:
        return found
    # The others had leant on it so hard that they are better started anew.
    start = replace(fit, effects=(), problem=fit.base, estimate=fit.physics)
    anew = yield from refitted("anew", start.having([e.idle() for e in others]), settings)
    return min(found, anew, key=lambda each: each.estimate.misfit)


def grown(
    parent: Affected,
    settings: Settings,
    wanted: Wanted,
    tried: set[tuple[str, ...]],
    gain: float = 0.0,
) -> Job[list[Affected]]:
    """The finite fits with one promising effect more, except the choices `tried`, which grow.

    Only those are refitted that promise a good part of `gain`, a share of the squared errors.
    """
    jobs = []
    for starts in _shortlist(parent, wanted, gain):
        key = key_of([*parent.effects, starts[0]])
        if key not in tried:
            tried.add(key)
            jobs.append(_from_starts(parent, settings, starts))
    found = yield from side_by_side("one more", jobs)
    found = [fit for fit in found if fit.estimate.cost < math.inf]
    if found and (hard := _hardened(min(found, key=lambda fit: fit.estimate.cost), wanted)):
        found.append((yield from refitted("hardened", hard, settings)))
    return [fit for fit in found if fit.estimate.cost < math.inf]


def _hardened(fit: Affected, wanted: Wanted) -> Affected | None:
    """With a limit for a hinge that stands in for one.

    A limit that the physics has bent itself around does not show in a linear response.
    """
    own = fit.fitted
    for effect in own:
        values = dict(zip((c.name for c in effect.constants), effect.values, strict=True))
        if effect.kind != "hinge" or effect.other != effect.at or effect.form * values["slope"] > 0:
            continue
        kind = "ceiling" if effect.form > 0 else "floor"
        if kind in wanted.kinds and not any((e.kind, e.at) == (kind, effect.at) for e in own):
            limit = Effect(kind, effect.at, (Constant(kind, values["knee"]),))
            return fit.having([limit if e is effect else e for e in own])
    return None


def key_of(effects: Sequence[Effect]) -> tuple[str, ...]:
    return tuple(sorted(str(effect.shape) for effect in effects))


def _from_starts(parent: Affected, settings: Settings, starts: Sequence[Effect]) -> Job[Affected]:
    fits = []
    for i, effect in enumerate(starts):
        fit = parent.adding(effect.idle())
        fits.append((yield from refitted(f"start {i}", fit, settings)))
    return min(fits, key=lambda fit: fit.estimate.cost)


class _Screened(NamedTuple):
    gain: float
    starts: list[Effect]


def _shortlist(parent: Affected, wanted: Wanted, gain: float) -> list[list[Effect]]:
    screen, n, found = Screen(parent), len(parent.base.signature.states), []
    x = np.delete(screen.x, np.s_[n : n + parent.problem.signature.lags], axis=1)
    for shape in omissions(parent.base, wanted, parent.fitted, x, screen.u, screen.y):
        gains = screen.gains(shape)
        order = np.argsort(-gains, kind="stable")
        # The linear response says little about how large an effect is that it cannot scale.
        rough = shape[0].constants[0].neutral is None and shape[0].kind not in LAGS
        found.append(_Screened(gains[order[0]], [shape[i] for i in order[: 1 + rough]]))
    found = sorted((each for each in found if each.gain > gain / 2), key=lambda each: -each.gain)
    chosen, places = found[:_BEST], set()
    for i, each in enumerate(found):
        effect = each.starts[0]
        place = effect.kind, effect.at, effect.other, effect.second
        if i >= _BEST and place not in places and each.gain > _PROMISING * found[0].gain:
            chosen.append(each)
        places.add(place)
    # Of equals, the first kind of the list wins.
    return sorted(
        (each.starts for each in chosen[:_SHORTLIST]), key=lambda s: KINDS.index(s[0].kind)
    )
