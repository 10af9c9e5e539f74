"""The moves of the stepwise search over effects, each of which is refitted with all unknowns."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from physid.model.residual.effects import KINDS, Effect, Wanted
from physid.search.jobs import Job, side_by_side, solve
from physid.search.policy import POLICY, Patience
from physid.search.selection.criterion import Structure
from physid.search.selection.effect_candidates import effect_candidates
from physid.search.selection.effect_screening import Screen
from physid.search.settings import Settings
from physid.solve.effect_fit import EffectFit
from physid.solve.optimizers.solver import Effort


def effect_structure(fit: EffectFit) -> Structure:
    signature = fit.base.signature
    lags = fit.problem.signature.lags * (len(fit.problem.drive.bounds) - 1)
    unknowns = lags + sum(len(effect.constants) for effect in fit.effects)
    choices = [
        POLICY.generic_choices if effect.generic else POLICY.named_choices for effect in fit.effects
    ]
    members = tuple(effect.title(signature) for effect in fit.effects)
    return Structure(fit.problem, fit.estimate, members, unknowns, sum(map(math.log, choices)))


def refitted(
    name: str, fit: EffectFit, settings: Settings, effort: Effort = POLICY.one_effect_more
) -> Job[EffectFit]:
    found = yield from solve(
        name, fit.problem, settings, fit.estimate, fit.estimate.segmentation, effort
    )
    return replace(fit, estimate=found)


@dataclass(frozen=True)
class Effects:
    """The moves of the stepwise search."""

    settings: Settings
    wanted: Wanted
    patience: ClassVar[Patience] = POLICY.effect_patience

    @property
    def most(self) -> int:
        return POLICY.most_effects if self.settings.max_terms is None else self.settings.max_terms

    def structure(self, fit: EffectFit) -> Structure:
        return effect_structure(fit)

    def larger(self, fit: EffectFit, tried: set[Hashable]) -> Job[list[EffectFit]]:
        return grown(fit, self.settings, self.wanted, tried)

    def smaller(self, fit: EffectFit) -> Job[list[EffectFit]]:
        return without_each(fit, self.settings)


def without_each(fit: EffectFit, settings: Settings) -> Job[list[EffectFit]]:
    jobs = [_without(fit, i, settings) for i in range(len(fit.effects))]
    return (yield from side_by_side(f"without one of {len(jobs)}", jobs))


def _without(fit: EffectFit, index: int, settings: Settings) -> Job[EffectFit]:
    others = [effect for i, effect in enumerate(fit.fitted) if i != index]
    found = yield from refitted("refit", fit.having(others), settings)
    if found.estimate.misfit <= fit.physics.misfit:
        return found
    # The others had leant on it so hard that they are better started anew.
    start = replace(fit, effects=(), problem=fit.base, estimate=fit.physics)
    anew = yield from refitted("anew", start.having([e.idle() for e in others]), settings)
    return min(found, anew, key=lambda each: each.estimate.misfit)


def grown(
    parent: EffectFit,
    settings: Settings,
    wanted: Wanted,
    tried: set[Hashable],
    gain: float = 0.0,
) -> Job[list[EffectFit]]:
    """The finite fits with one effect more, except the choices `tried`, which grow.

    Only those are refitted whose predicted gain is over half of `gain`. Both are shares of the
    squared errors.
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


def _hardened(fit: EffectFit, wanted: Wanted) -> EffectFit | None:
    """With a hard limit in place of an effect that stands in for one, as a hinge may.

    A limit that the physics has bent itself around does not show in a linear response.
    """
    own = fit.fitted
    taken = {(effect.kind, effect.at) for effect in own}
    for effect in own:
        limit = effect.hardened()
        if limit and limit.kind in wanted.kinds and (limit.kind, limit.at) not in taken:
            return fit.having([limit if e is effect else e for e in own])
    return None


def key_of(effects: Sequence[Effect]) -> tuple[str, ...]:
    return tuple(sorted(str(effect.shape) for effect in effects))


def _from_starts(parent: EffectFit, settings: Settings, starts: Sequence[Effect]) -> Job[EffectFit]:
    fits = []
    for i, effect in enumerate(starts):
        fit = parent.adding(effect.idle())
        fits.append((yield from refitted(f"start {i}", fit, settings)))
    return min(fits, key=lambda fit: fit.estimate.cost)


class _Screened(NamedTuple):
    gain: float
    starts: list[Effect]


def _shortlist(parent: EffectFit, wanted: Wanted, gain: float) -> list[list[Effect]]:
    screen, found = Screen(parent), []
    x = parent.problem.signature.without_lags(screen.x)
    for shape in effect_candidates(parent.base, wanted, parent.fitted, x, screen.u, screen.y):
        gains = screen.gains(shape)
        order = np.argsort(-gains, kind="stable")
        # The linear response says little about how large an effect is that it cannot scale.
        rough = shape[0].constants[0].neutral is None and not shape[0].is_lag
        best = order[:2] if rough else order[:1]
        found.append(_Screened(gains[best[0]], [shape[i] for i in best]))
    found = sorted((each for each in found if each.gain > gain / 2), key=lambda each: -each.gain)
    chosen, places = found[: POLICY.best_effects], set()
    for i, each in enumerate(found):
        effect = each.starts[0]
        place = effect.kind, effect.at, effect.other, effect.second
        if (
            i >= POLICY.best_effects
            and place not in places
            and each.gain > POLICY.promising * found[0].gain
        ):
            chosen.append(each)
        places.add(place)
    # Of equals, the first kind of the list wins.
    return sorted(
        (each.starts for each in chosen[: POLICY.effects_refitted]),
        key=lambda s: KINDS.index(s[0].kind),
    )
