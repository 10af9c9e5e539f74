"""Noise models and priors as costs, each twice its negative logarithm less a constant."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

from physid.arrays import Array
from physid.cost.losses import Loss, Part, squared
from physid.errors import PhysidError, unknown_name
from physid.model.noise.models import CONSTANT, KNOWN, LEAST_COUNT, POISSON, PROPORTIONAL, Noise

AUTO = "auto"
_CHOICES = CONSTANT, PROPORTIONAL, POISSON, AUTO
# No noise is taken to be less than this share of its output's size.
_LEAST = 1e-9


class Prior(NamedTuple):
    """A Gaussian on some of the unknowns."""

    places: Array
    mean: Array
    precision: Array

    def price(self, values: Array, slopes: Array, samples: int) -> Part:
        """For each sample, and by coordinates of which the values have these `slopes`."""
        away, own, weight = values[self.places] - self.mean, slopes[self.places], self.precision
        parts = weight @ away**2, 2 * weight * away * own, 2 * weight * own**2
        return Part(float(parts[0]) / samples, parts[1] / samples, parts[2] / samples)


def kinds_of(choice: Any, names: Sequence[str], y: Array, sigma: Array | None) -> tuple[str, ...]:
    """What `fit(noise=choice)` asks for each output."""
    if isinstance(choice, Mapping):
        for name in set(choice) - set(names):
            raise unknown_name("output in noise", name, names)
        choice = [choice.get(name) for name in names]
    choice = choice if isinstance(choice, list | tuple) else [choice] * len(names)
    if len(choice) != len(names):
        raise PhysidError(f"noise must be one name, or one for each of {list(names)}.")
    kinds = []
    for i, (name, kind) in enumerate(zip(names, choice, strict=True)):
        if kind is not None and kind not in _CHOICES:
            raise unknown_name("noise", kind, _CHOICES)
        measured = ~np.isnan(y[:, i])
        known = np.zeros(1, dtype=bool) if sigma is None else ~np.isnan(sigma[measured, i])
        if known.any() and (not known.all() or kind in (PROPORTIONAL, POISSON)):
            raise PhysidError(
                f"{name} has both a sigma and noise={kind!r}. Leave one of them out."
                if known.all()
                else f"Only some samples of {name} have a sigma. Give it in every record, or none."
            )
        if kind == POISSON and not is_counted(y[measured, i]):
            raise PhysidError(
                f"Poisson noise is that of counts, but {name} has negative or broken values. "
                f'Give the counts themselves, or use noise="{PROPORTIONAL}".'
            )
        kinds.append(KNOWN if known.any() and kind != CONSTANT else kind or CONSTANT)
    return tuple(kinds)


def is_counted(y: Array) -> bool:
    return bool(((y >= 0) & (np.abs(y - np.rint(y)) < 1e-6)).all())


def likeliest(kind: str, predicted: Array, y: Array, sigma: Array | None) -> Noise:
    """The levels of maximum likelihood, for one output. "auto" chooses the kind by BIC."""
    seen = ~np.isnan(y)
    predicted, y = predicted[seen], y[seen]
    errors, least = predicted - y, _LEAST * (float(np.abs(y).max()) or 1.0)
    if kind == AUTO:
        levels = {CONSTANT: 1, PROPORTIONAL: 2} | ({POISSON: 0} if is_counted(y) else {})

        def criterion(noise: Noise) -> float:
            # On counts, a density must not exceed the one that stands for certainty.
            fair = noise._replace(floor=max(noise.floor, 0.4)) if POISSON in levels else noise
            price = levels[noise.kind] * math.log(len(y))
            return 2 * fair.negative_log_likelihood(predicted, y) + price

        return min((likeliest(each, predicted, y, None) for each in levels), key=criterion)
    if kind == POISSON:
        return Noise(POISSON)
    if kind == PROPORTIONAL:
        return with_floor(PROPORTIONAL, predicted, errors, y)
    sizes = np.ones(len(y)) if sigma is None else np.nan_to_num(sigma[seen], nan=1.0)
    usual = math.sqrt(np.mean(sizes**2))
    level = max(math.sqrt(np.mean((errors / sizes) ** 2)), least / usual)
    return Noise(kind, 1.0 if kind == KNOWN else level, 0.0, usual)


def with_floor(kind: str, predicted: Array, errors: Array, y: Array) -> Noise:
    """The likeliest level and floor of Gaussian errors whose variance has this kind's shape."""
    shape, squares = Noise(kind).variance(predicted), errors**2
    squares = np.maximum(squares, (_LEAST * np.abs(y)) ** 2 + 1e-300)

    def cost(logarithm: float) -> float:
        variance = shape + math.exp(logarithm)
        return math.log(np.mean(squares / variance)) + float(np.log(variance).mean())

    # With no least floor, one sample near zero that is fitted exactly would be infinitely likely.
    sizes = Noise(kind).variance(np.append(np.abs(y[y != 0]), [1.0] * (not y.any())))
    ends = max(1e-3 * np.quantile(sizes, 0.05), 1e-30 * sizes.max()), 1e4 * sizes.max()
    grid = np.log(np.geomspace(ends[0], ends[1], 13))
    best = int(np.argmin([cost(each) for each in grid]))
    near = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    ratio = math.exp(minimize_scalar(cost, bounds=near, options={"xatol": 1e-4}).x)
    level = math.sqrt(np.mean(squares / (shape + ratio)))
    return Noise(kind, level, level * math.sqrt(ratio))


def loss_under(noise: tuple[Noise, ...]) -> Loss:
    """Outputs whose variance does not follow the prediction must have its inverse as weights."""
    varying = [(i, own) for i, own in enumerate(noise) if own.kind in (PROPORTIONAL, POISSON)]

    def loss(predicted: Array, measured: Array, weights: Array) -> Part:
        weights, fixed = np.broadcast_to(weights, measured.shape), np.ones(len(noise))
        fixed[[i for i, _ in varying]] = 0
        value, slope, curvature = squared(predicted, measured, weights * fixed)
        for i, own in varying:
            seen = weights[:, i] > 0
            price = _poisson if own.kind == POISSON else _proportional
            each, slope[seen, i], curvature[seen, i] = price(
                own, predicted[seen, i], measured[seen, i]
            )
            value += float(each.sum())
        return Part(value, slope, curvature)

    return loss if varying else squared


def _proportional(noise: Noise, predicted: Array, y: Array) -> tuple[Array, Array, Array]:
    variance, errors = noise.variance(predicted), predicted - y
    growth, squares = 2 * noise.level**2 * predicted / variance, errors**2 / variance
    # The constant keeps it above zero, so that ratios of costs mean something.
    value = squares + np.log(variance / noise.variance(y)) + noise.level**2
    return value, 2 * errors / variance + growth * (1 - squares), 2 / variance + growth**2


def _poisson(_: Noise, predicted: Array, y: Array) -> tuple[Array, Array, Array]:
    """The deviance, and a parabola where the mean is too small to have one."""
    mean = np.maximum(predicted, LEAST_COUNT)
    below = predicted - mean
    slope, bend = 2 * (1 - y / mean), 2 * np.where(below < 0, np.maximum(y, mean), mean) / mean**2
    value = 2 * (mean - y + xlogy(y, y / mean)) + below * (slope + bend * below / 2)
    return value, slope + bend * below, bend
