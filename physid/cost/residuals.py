"""Weighted residuals and their Jacobian, for the solver and for the checks alike.

A Kalman filter also predicts each error's variance s, which adds a residual s − e² of weight
1 / (2s²). With these rows, JᵀJ is Fisher's information (Harvey, 1989, section 3.4).
"""

from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.model.noise.base import Noise
from physid.model.noise.models import variances


def sample_weights(
    by_output: Array, noise: tuple[Noise, ...], signal: Array, sigma: Array | None
) -> Array:
    """Of the squared errors: `by_output`, or the noise's inverse variance at each sample."""
    return 1 / variances(noise, signal, sigma) if noise else by_output


def without_missing(values: Array, weights: Array) -> tuple[Array, Array]:
    """Both with zeros where a value is missing."""
    if not (missing := np.isnan(values)).any():
        return values, weights
    return np.where(missing, 0, values), np.where(missing, 0, weights)


def weighted_rows(jacobian: Array, roots: Array, rows: slice) -> Array:
    """A (samples, outputs, columns) block times the roots of its weights.

    `roots` has a row for every sample, of which the block has `rows`, or one row for all.
    """
    return jacobian * (roots[rows] if len(roots) > 1 else roots)[:, :, None]


def variance_derivatives(errors: Array, weights: Array, counted: Array) -> tuple[Array, Array]:
    """Of e²/s + log s by a filter's variance s = 1 / weights: the first, and the expected second.

    The logarithm is left out where `counted` is false.
    """
    return weights * (counted - weights * errors**2), weights**2


class Residuals(NamedTuple):
    """For each sample and each output of a run, its residual and the root of its weight."""

    values: Array
    roots: Array

    @classmethod
    def of(cls, errors: Array, weights: Array, filter_variances: Array | None) -> "Residuals":
        """`errors` are NaN where a sample is missing."""
        errors, weights = without_missing(errors, weights)
        roots = np.broadcast_to(np.sqrt(weights), errors.shape)
        if filter_variances is None:
            return cls(errors, roots)
        return cls(
            np.hstack([errors, filter_variances - errors**2]),
            np.hstack([roots, roots**2 / np.sqrt(2)]),
        )

    def weighted(self, jacobian: Array, rows: slice) -> Array:
        """The block of [J, residuals] at these samples, times the roots of the weights."""
        block = np.dstack([jacobian, self.values[rows]])
        return np.ascontiguousarray(weighted_rows(block, self.roots, rows))
