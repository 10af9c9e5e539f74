"""Noise models and priors as costs, each twice its negative logarithm less a constant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Loss, Part, squared
from physid.errors import PhysidError, unknown_name
from physid.model.noise.base import Noise
from physid.model.noise.models import CONSTANT, KNOWN, NOISE_MODELS, is_counted

AUTO = "auto"
# One name for all outputs, or one for each; None is the default.
NoiseChoice = str | Sequence[str | None] | Mapping[str, str | None] | None
# A Gaussian with this deviation has a density of one at its peak.
_CERTAIN = 0.4


class Prior(NamedTuple):
    """A Gaussian on some of the unknowns."""

    places: Array
    mean: Array
    precision: Array

    def cost(self, values: Array, derivatives: Array, samples: int) -> Part:
        """For each sample, and by coordinates by which the values have these `derivatives`."""
        away, own = values[self.places] - self.mean, derivatives[self.places]
        weight = self.precision
        parts = weight @ away**2, 2 * weight * away * own, 2 * weight * own**2
        return Part(float(parts[0]) / samples, parts[1] / samples, parts[2] / samples)


def kinds_of(
    choice: NoiseChoice, names: Sequence[str], y: Array, sigma: Array | None
) -> tuple[str, ...]:
    """What `fit(noise=choice)` asks for each output."""
    if isinstance(choice, Mapping):
        for name in set(choice) - set(names):
            raise unknown_name("output in noise", name, names)
        choice = [choice.get(name) for name in names]
    asked = choice if isinstance(choice, list | tuple) else [choice] * len(names)
    if len(asked) != len(names):
        raise PhysidError(f"noise must be one name, or one for each of {list(names)}.")
    choices = (*(kind for kind, model in NOISE_MODELS.items() if not model.from_sigma), AUTO)
    kinds = []
    for i, (name, kind) in enumerate(zip(names, asked, strict=True)):
        if kind is not None and kind not in choices:
            raise unknown_name("noise", kind, choices)
        measured, model = ~np.isnan(y[:, i]), NOISE_MODELS.get(str(kind))
        known = np.zeros(1, dtype=bool) if sigma is None else ~np.isnan(sigma[measured, i])
        if known.any() and not known.all():
            raise PhysidError(
                f"Only some samples of {name} have a sigma. Give it in every record, or none."
            )
        if model is None:
            kinds.append(KNOWN if known.any() else AUTO if kind else CONSTANT)
            continue
        if known.any() and not model.takes_sigma:
            raise PhysidError(f"{name} has both a sigma and noise={kind!r}. Leave one of them out.")
        if objection := model.objection(name, y[measured, i]):
            raise PhysidError(objection)
        kinds.append(model.kind)
    return tuple(kinds)


def set_by_sigma(kind: str) -> bool:
    """Whether this noise is known before any fit."""
    return kind in NOISE_MODELS and NOISE_MODELS[kind].from_sigma


def likeliest(kind: str, predicted: Array, y: Array, sigma: Array | None) -> Noise:
    """The maximum-likelihood noise of one output. "auto" chooses by BIC (Schwarz, 1978)."""
    seen = ~np.isnan(y)
    predicted, y = predicted[seen], y[seen]
    if model := NOISE_MODELS.get(kind):
        return model.likeliest(predicted, y, None if sigma is None else sigma[seen])
    counted = is_counted(y)

    def criterion(noise: Noise) -> float:
        # On counts, a density must not exceed the one that stands for certainty.
        fair = replace(noise, floor=max(noise.floor, _CERTAIN)) if counted else noise
        penalty = noise.n_parameters * math.log(len(y))
        return 2 * fair.negative_log_likelihood(predicted, y) + penalty

    models = [own for own in NOISE_MODELS.values() if own.automatic and not own.objection("", y)]
    return min((own.likeliest(predicted, y, None) for own in models), key=criterion)


def loss_under(noise: tuple[Noise, ...]) -> Loss:
    """Its weights must be the inverse variances at the measurements."""
    plain = np.array([own.least_squares for own in noise])

    def loss(predicted: Array, measured: Array, weights: Array) -> Part:
        weights = np.broadcast_to(weights, measured.shape)
        value, gradient, hessian = squared(predicted, measured, weights * plain)
        for i in np.flatnonzero(~plain).tolist():
            seen = weights[:, i] > 0
            each, gradient[seen, i], hessian[seen, i] = noise[i].cost(
                predicted[seen, i], measured[seen, i], weights[seen, i]
            )
            value += float(each.sum())
        return Part(value, gradient, hessian)

    return squared if plain.all() else loss
