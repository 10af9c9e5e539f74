"""How an output's measurements scatter about the model."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, stdtrit

from physid.arrays import Array
from physid.errors import PhysidError

KNOWN, CONSTANT, PROPORTIONAL, POISSON = KINDS = "known", "constant", "proportional", "poisson"
# A Poisson mean is never taken to be less.
LEAST_COUNT = 1e-6


class Noise(NamedTuple):
    """The standard deviation is `level` times a size, with `floor` added in quadrature.

    The size is the prediction or, for Poisson noise, its root. For the other kinds it is the
    sample's own sigma, or else `usual`.
    """

    kind: str
    level: float = 1.0
    floor: float = 0.0
    usual: float = 1.0

    def variance(self, predicted: Array, sigma: Any = None) -> Array:
        if self.kind == PROPORTIONAL:
            size = predicted**2
        elif self.kind == POISSON:
            size = np.maximum(predicted, LEAST_COUNT)
        else:
            sigma = np.nan if sigma is None else sigma
            size = np.where(np.isnan(sigma + predicted), self.usual, sigma) ** 2
        return self.level**2 * size + self.floor**2

    def negative_log_likelihood(self, predicted: Array, y: Array, sigma: Any = None) -> float:
        """Of the samples that are not missing."""
        if self.kind == POISSON:
            mean = np.maximum(predicted, LEAST_COUNT)
            each = mean - y * np.log(mean) + gammaln(y + 1)
        else:
            variance = self.variance(predicted, sigma)
            each = ((predicted - y) ** 2 / variance + np.log(2 * math.pi * variance)) / 2
        return float(each[~np.isnan(y)].sum())

    def __str__(self) -> str:
        if self.kind == PROPORTIONAL:
            return f"{self.level:.2%} of the value, with a floor of {self.floor:.3g}"
        if self.kind == CONSTANT:
            return f"constant, {self.level * self.usual:.4g}"
        return "Poisson" if self.kind == POISSON else "as given by sigma"


def variances(noise: tuple[Noise, ...], predicted: Array, sigma: Array | None) -> Array:
    """Of every sample and output."""
    return np.column_stack(
        [
            own.variance(predicted[:, i], None if sigma is None else sigma[:, i])
            for i, own in enumerate(noise)
        ]
    )


def quantile_of(level: float, freedom: float) -> float:
    """How many standard errors an interval of this level reaches each way."""
    if not 0 < level < 1:
        raise PhysidError(f"level must lie between 0 and 1, got {level!r}.")
    return float(stdtrit(min(max(freedom, 1), 1e9), (1 + level) / 2))
