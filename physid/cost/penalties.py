"""Soft constraints on states and parameters. Each is a function g(physics, x) and a penalty."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Part
from physid.errors import PhysidError, require_number, unknown_name

if TYPE_CHECKING:
    from torch import Tensor

    from physid.model.physics import Physics

# Past this argument the barrier goes on as a straight line: no overflow, and still a gradient.
_STEEPEST = 10.0


@dataclass(frozen=True)
class Barrier:
    """An exponential barrier that keeps a state or a parameter v within soft bounds.

    It adds weight · (exp(sharpness·(v - max)) + exp(sharpness·(min - v))) to the cost, as a mean
    over samples (Donati et al. 2024). To bound a parameter with no bias, use `Param`'s own bounds.

    Args:
        name: Of the state or the parameter.
        min: The lower bound, or None.
        max: The upper bound, or None.
        sharpness: In the inverse of v's unit. The barrier reaches about 5 / sharpness inside.
        weight: The barrier's height at a bound.

    Raises:
        PhysidError: If there is no finite bound, `min` is not below `max`, or `sharpness` or
            `weight` is out of range.
    """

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

    def _values(self, physics: Physics, x: Tensor) -> Tensor:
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
    # Of (physics, x). The first is the user's own subclass, which no signature here could name.
    function: Callable[..., Tensor | Sequence[Tensor]]
    _: KW_ONLY
    weight: float = 1.0

    def __post_init__(self) -> None:
        require_number("A constraint's weight", self.weight)
        if not callable(self.function):
            raise PhysidError(
                f"A constraint takes a function of (physics, x), got {self.function!r}."
            )

    def _values(self, physics: Physics, x: Tensor) -> Tensor | Sequence[Tensor]:
        return self.function(physics, x)


class Equality(_Constraint):
    """Asks for g = 0 at every sample, by the quadratic penalty weight · g².

    Args:
        function: From (physics, x) to the values g, in PyTorch. x is the state at one sample.
        weight: Of the penalty, which adds to the cost as a mean over samples.

    Raises:
        PhysidError: If `function` cannot be called, or `weight` is negative.
    """

    def _price(self, values: Array) -> Part:
        hessian = np.full(values.shape, 2 * self.weight)
        return Part(self.weight * float(np.sum(values**2)), hessian * values, hessian)


class Inequality(_Constraint):
    """Asks for g ≤ 0 at every sample, by the quadratic penalty weight · max(g, 0)².

    Args:
        function: From (physics, x) to the values g, in PyTorch. x is the state at one sample.
        weight: Of the penalty, which adds to the cost as a mean over samples.

    Raises:
        PhysidError: If `function` cannot be called, or `weight` is negative.
    """

    def _price(self, values: Array) -> Part:
        excess, hessian = np.maximum(values, 0), 2 * self.weight * (values > 0)
        return Part(self.weight * float(np.sum(excess**2)), hessian * excess, hessian)


Penalty = Barrier | Equality | Inequality


def penalised(penalty: Penalty, physics: Physics, x: Tensor) -> Tensor | Sequence[Tensor]:
    """The values g(physics, x), in PyTorch."""
    return penalty._values(physics, x)


def penalty_of(penalty: Penalty, values: Array) -> Part:
    return penalty._price(values)
