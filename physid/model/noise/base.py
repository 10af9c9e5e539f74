"""What a noise model must say. Its defaults are those of Gaussian noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, astuple, dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError

# The coefficients of a measurement's variance in the Kalman filter; see its `NoiseIndices`.
Coefficient = Literal["constant", "proportional", "counted"]


@dataclass(frozen=True, repr=False)
class Noise(ABC):
    """The measurement noise of one output. Each subclass is a noise model.

    The standard deviation is `level` times a size that the model defines, with `floor` added in
    quadrature. A subclass may add fields that are numbers, and model files then hold them too.
    """

    level: float = 1.0
    floor: float = 0.0
    usual: float = 1.0  # the sigma of a sample that has none

    kind: ClassVar[str]  # its name in `fit(noise=...)` and in files
    n_parameters: ClassVar[int]  # that a fit estimates
    least_squares: ClassVar[bool] = False  # whether its cost is that, with constant weights
    takes_sigma: ClassVar[bool] = False  # whether the records' sigma may scale it
    from_sigma: ClassVar[bool] = False  # whether sigma alone sets it, so that users never name it
    automatic: ClassVar[bool] = False  # whether `noise="auto"` may choose it
    lowest: ClassVar[float] = -math.inf  # that a measurement can be

    @classmethod
    def objection(cls, name: str, y: Array) -> str | None:
        """Why the output `name` with these measurements cannot have this noise, if so."""
        return None

    @classmethod
    @abstractmethod
    def likeliest(cls, predicted: Array, y: Array, sigma: Array | None) -> Self:
        """The maximum-likelihood estimate, from samples of which none is missing."""

    @abstractmethod
    def variance(self, predicted: Array, sigma: Array | None = None) -> Array:
        """Of a measurement of each prediction."""

    @abstractmethod
    def __str__(self) -> str:
        """For the summary, after "Noise of y: "."""

    def negative_log_density(self, predicted: Array, y: Array, sigma: Array | None) -> Array:
        """Of each measurement."""
        variance = self.variance(predicted, sigma)
        return ((predicted - y) ** 2 / variance + np.log(2 * math.pi * variance)) / 2

    def cost(self, predicted: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Each sample's cost, its derivative by the prediction, and a positive second derivative.

        The cost is twice `negative_log_density`, shifted so that it is never negative. `weights`
        are the inverse of `variance` at the measurements.
        """
        errors = predicted - y
        return weights * errors**2, 2 * weights * errors, 2 * weights

    def excess_kurtosis(self, weights: Array) -> Array:
        """Of samples with these inverse variances. It widens a chi-squared test of known noise."""
        return np.zeros_like(weights)

    @classmethod
    def filter_scales(cls, y: Array, usual: float) -> dict[Coefficient, float | None]:
        """The coefficients that it uses in a Kalman filter.

        With each, the typical size of what it multiplies, or None if it is fixed at one.
        """
        raise PhysidError(
            f'noise="{cls.kind}" does not go with process_noise=, since a Kalman filter needs '
            "Gaussian noise. Leave one of them out."
        )

    @classmethod
    def from_filter(cls, constant: float, proportional: float, usual: float) -> Self:
        """The noise that a filter's fitted coefficients stand for."""
        return cls(constant, usual=usual)

    def negative_log_likelihood(
        self, predicted: Array, y: Array, sigma: Array | None = None
    ) -> float:
        """Of the samples that are not missing."""
        return float(self.negative_log_density(predicted, y, sigma)[~np.isnan(y)].sum())

    def scaled(self, factor: float) -> Self:
        """With a standard deviation so many times as large."""
        return replace(self, level=self.level * factor, floor=self.floor * factor)

    @property
    def parameters(self) -> tuple[float, ...]:
        return astuple(self)

    def _asdict(self) -> dict[str, str | float]:
        """As model files and metrics hold it."""
        return {"kind": self.kind, **asdict(self)}

    def __repr__(self) -> str:
        return f"Noise({', '.join(f'{key}={value!r}' for key, value in self._asdict().items())})"
