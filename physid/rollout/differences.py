"""Right gradients for code that leaves PyTorch, such as `math.sin` or `np.interp`."""

from typing import Any

import torch
from torch import Tensor

from physid.arrays import Array
from physid.rollout.trace import TorchFunction, probe_points

_STEP = 6e-6  # Balances rounding against truncation in a central difference.


def differentiable(
    function: TorchFunction, n_states: int, n_inputs: int, p: Array
) -> TorchFunction:
    """`function` itself if autograd sees all of it, else a twin that takes central differences."""
    for point in zip(*probe_points(n_states, n_inputs, p).values(), strict=True):
        tensors = tuple(map(torch.tensor, point))
        try:
            numerical = torch.cat(_differences(function, tensors), dim=1)
        except ValueError:
            continue  # Outside the function's domain.
        try:
            automatic = torch.cat(torch.autograd.functional.jacobian(function, tensors), dim=1)
        except ValueError:
            break
        noise = 1e-8 * function(*tensors).abs()[:, None] / _sizes(torch.cat(tensors))
        if ((automatic - numerical).abs() > 1e-3 * numerical.abs() + noise).any():
            break
    else:
        return function
    return lambda x, u, p: _Differenced.apply(function, x, u, p)


def _sizes(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1e-3, values.abs())


@torch.no_grad()
def _differences(function: TorchFunction, tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """The Jacobian by each argument."""
    point = torch.cat(tensors)
    sizes = [len(tensor) for tensor in tensors]
    shifts = torch.diag(_STEP * _sizes(point))
    columns = [
        (function(*(point + shift).split(sizes)) - function(*(point - shift).split(sizes)))
        / (2 * shift.sum())
        for shift in shifts
    ]
    return list(torch.stack(columns, dim=1).split(sizes, dim=1))


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: TorchFunction, *tensors: Tensor) -> Tensor:
        ctx.function, ctx.point, ctx.jacobians = function, tuple(t.detach() for t in tensors), None
        return function(*ctx.point).clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        ctx.jacobians = ctx.jacobians or _differences(ctx.function, ctx.point)
        return None, *(cotangent @ jacobian for jacobian in ctx.jacobians)
