"""Soft constraints on states and parameters. Each is a function g(physics, x) and its price."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Part
from physid.errors import PhysidError, require_number, unknown_name

# Past this argument the barrier goes on as a straight line: no overflow, and still a slope.
_STEEPEST = 10.0


@dataclass(frozen=True)
class Barrier:
    """weight · (exp(sharpness·(v - max)) + exp(sharpness·(min - v))) on a state or parameter v."""

    name: str
    _: KW_ONLY
    min: float | None = None
    max: float | None = None
    sharpness: float = 75.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        require_number("A barrier's sharpness", self.sharpness, strict=True)
        require_number("A barrier's weight", self.weight)
        bounds = [bound for bound in (self.min, self.max) if bound is not None]
        if not bounds or not all(map(math.isfinite, bounds)) or bounds != sorted(set(bounds)):
            raise PhysidError(
                f"The barrier on {self.name!r} needs a finite min, max or both, with min below max."
            )

    def _values(self, physics: Any, x: Any) -> Any:
        import torch

        named = dict(zip(physics.states, x, strict=True)) | dict(physics.named_parameters())
        if self.name not in named:
            raise unknown_name("state or parameter in a barrier", self.name, named)
        value = named[self.name].reshape(-1)
        sides = ((-1, self.min), (1, self.max))
        return torch.cat([sign * (value - bound) for sign, bound in sides if bound is not None])

    def _price(self, excess: Array) -> Part:
        argument = self.sharpness * excess
        height = self.weight * np.exp(np.clip(argument, -700, _STEEPEST))
        value = np.sum(height * (1 + np.maximum(argument - _STEEPEST, 0)))
        return Part(float(value), self.sharpness * height, self.sharpness**2 * height)


@dataclass(frozen=True)
class _Constraint:
    function: Callable[[Any, Any], Any]
    _: KW_ONLY
    weight: float = 1.0

    def __post_init__(self) -> None:
        require_number("A constraint's weight", self.weight)
        if not callable(self.function):
            raise PhysidError(
                f"A constraint takes a function of (physics, x), got {self.function!r}."
            )

    def _values(self, physics: Any, x: Any) -> Any:
        return self.function(physics, x)


class Equality(_Constraint):
    """Asks for function(physics, x) = 0 at every sample, at the price weight · value²."""

    def _price(self, values: Array) -> Part:
        curvature = np.full(values.shape, 2 * self.weight)
        return Part(self.weight * float(np.sum(values**2)), curvature * values, curvature)


class Inequality(_Constraint):
    """Asks for function(physics, x) ≤ 0 at every sample, at the price weight · max(value, 0)²."""

    def _price(self, values: Array) -> Part:
        excess, curvature = np.maximum(values, 0), 2 * self.weight * (values > 0)
        return Part(self.weight * float(np.sum(excess**2)), curvature * excess, curvature)


Penalty = Barrier | Equality | Inequality


def penalised(penalty: Penalty, physics: Any, x: Any) -> Any:
    """The values g(physics, x), in PyTorch."""
    return penalty._values(physics, x)


def penalty_of(penalty: Penalty, values: Array) -> Part:
    return penalty._price(values)
