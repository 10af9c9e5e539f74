"""The cost of a rollout: the loss on its outputs and the price of its constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Loss
from physid.cost.penalties import Penalty, price_of


class RolloutCost(NamedTuple):
    """Sums over the samples, and their derivatives by the rollout's outputs."""

    terms: dict[str, float]
    slope: Array
    curvature: Array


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
            return RolloutCost(terms, parts[0].slope, parts[0].curvature)
        for penalty, count in self.penalties:
            parts.append(price_of(penalty, outputs[:, start : start + count]))
            kind = type(penalty).__name__.lower()
            terms[kind] = terms.get(kind, 0.0) + parts[-1].value
            start += count
        curvatures = [np.broadcast_to(part.curvature, part.slope.shape) for part in parts]
        return RolloutCost(terms, np.hstack([part.slope for part in parts]), np.hstack(curvatures))
