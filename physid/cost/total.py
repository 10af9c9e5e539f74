"""The cost of a rollout: the loss on its outputs and the penalties of its constraints."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Loss
from physid.cost.penalties import Penalty, penalty_of
from physid.cost.residuals import variance_derivatives


class RolloutCost(NamedTuple):
    """Sums over the samples, and their derivatives by the rollout's outputs."""

    terms: dict[str, float]
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class Cost:
    """The rollout's outputs are the measured ones, then each penalty's values in turn."""

    loss: Loss
    penalties: tuple[tuple[Penalty, int], ...] = ()

    def __call__(self, outputs: Array, measured: Array, weights: Array) -> RolloutCost:
        start = measured.shape[1]
        parts = [self.loss(outputs[:, :start], measured, weights)]
        terms = {"loss": parts[0].value}
        if not self.penalties:
            return RolloutCost(terms, parts[0].gradient, parts[0].hessian)
        for penalty, count in self.penalties:
            parts.append(penalty_of(penalty, outputs[:, start : start + count]))
            kind = type(penalty).__name__.lower()
            terms[kind] = terms.get(kind, 0.0) + parts[-1].value
            start += count
        hessians = [np.broadcast_to(part.hessian, part.gradient.shape) for part in parts]
        return RolloutCost(terms, np.hstack([part.gradient for part in parts]), np.hstack(hessians))

    def as_squares(self, misfit: float, n_outputs: int) -> float:
        """The misfit on a scale like that of a mean squared error, where ratios mean something."""
        return misfit


@dataclass(frozen=True)
class Innovations(Cost):
    """Twice the negative log-likelihood of a filter's predictions, whose variances come last.

    This is the prediction-error decomposition (Schweppe, 1965). The weights only set a constant:
    an output costs 1 where they are its inverse variances.
    """

    # The samples and outputs that the unknowns can match exactly. Their variance has no cost,
    # or a measurement noise of zero would be infinitely likely.
    absorbed: tuple[Array, ...] = ()

    def __call__(self, outputs: Array, measured: Array, weights: Array) -> RolloutCost:
        count, seen = measured.shape[1], np.broadcast_to(weights, measured.shape) > 0
        inverse, counted = seen / outputs[:, -count:], seen.copy()
        terms, gradient, hessian = super().__call__(outputs[:, :-count], measured, inverse)
        counted[self.absorbed] = False
        terms["loss"] += float(np.log((outputs[:, -count:] * weights)[counted]).sum())
        first, second = variance_derivatives(outputs[:, :count] - measured, inverse, counted)
        return RolloutCost(terms, np.hstack([gradient, first]), np.hstack([hessian, second]))

    def as_squares(self, misfit: float, n_outputs: int) -> float:
        return n_outputs * math.exp(min(misfit / n_outputs - 1, 600))
