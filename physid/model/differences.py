"""Right gradients for code that leaves PyTorch, such as `math.sin` or `np.interp`."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from physid.model.modes import Swap
from physid.symbolic.trace import TorchFunction, tree_leaves

_STEP = 6e-6  # Balances rounding against truncation in a central difference.
# These hand a value on without its gradient.
_LEAVING = {"numpy", "tolist", "item", "__array__", "__float__", "detach", "tensor", "new_tensor"}


def differentiable(function: Callable[..., Tensor]) -> TorchFunction:
    """The same function, with central differences in any call of which autograd misses a part.

    Each call is watched, since code may leave PyTorch on one branch alone. So `function` takes
    a mode after (x, u, p), to enter around the user's code.
    """

    def watched(x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() and any(t.requires_grad for t in (x, u, p))):
            return function(x, u, p)
        try:
            return function(x, u, p, _Guard())
        except _Left:
            return _Differenced.apply(function, x, u, p)

    return watched


class _Left(BaseException):
    """No `except Exception` in a user's code may swallow this."""


class _Guard(Swap):
    def call(
        self, function: Callable[..., object], args: Sequence[object], kwargs: dict[str, object]
    ) -> object:
        name = getattr(function, "__name__", "")
        reads_data = name == "__get__" and getattr(function, "__self__", None) is torch.Tensor.data
        rebuilds = name in ("as_tensor", "asarray") and isinstance(args[0], list | tuple)
        if name in _LEAVING or reads_data or rebuilds or not torch.is_grad_enabled():
            values = tree_leaves(args[name == "new_tensor" :])
            if any(isinstance(value, Tensor) and value.requires_grad for value in values):
                raise _Left
        return super().call(function, args, kwargs)


def _sizes(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1e-3, values.abs())


@torch.no_grad()
def _differences(
    function: Callable[..., Tensor], tensors: tuple[Tensor, ...], index: int
) -> Tensor:
    """The Jacobian by one argument."""

    def at(value: Tensor) -> Tensor:
        return function(*tensors[:index], value, *tensors[index + 1 :])

    point = tensors[index]
    shifts = torch.diag(_STEP * _sizes(point))
    columns = [(at(point + shift) - at(point - shift)) / (2 * shift.sum()) for shift in shifts]
    return torch.stack(columns, dim=1)


class _Context(Protocol):
    function: TorchFunction
    point: tuple[Tensor, ...]
    jacobians: dict[int, Tensor]
    needs_input_grad: tuple[bool, ...]


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, function: TorchFunction, *tensors: Tensor) -> Tensor:
        ctx.function, ctx.point, ctx.jacobians = function, tuple(t.detach() for t in tensors), {}
        return function(*ctx.point).clone()

    @staticmethod
    def backward(ctx: _Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        for index, wanted in enumerate(ctx.needs_input_grad[1:]):
            if wanted and len(ctx.point[index]) and index not in ctx.jacobians:
                ctx.jacobians[index] = _differences(ctx.function, ctx.point, index)
        return None, *(
            cotangent @ ctx.jacobians[i] if i in ctx.jacobians else None for i in range(3)
        )
