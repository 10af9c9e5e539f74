"""Running users' PyTorch code in float64 without touching PyTorch's global default type."""

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import torch
from torch.overrides import TorchFunctionMode


class DoublePrecision(TorchFunctionMode):
    """Makes `torch.zeros(2)`, `torch.tensor([0.1])` and `(x > 0) * 0.1` come out as float64."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        return self.call(function, args, kwargs or {})

    def call(
        self, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        if function is torch.Tensor.float:
            return args[0].double()
        args = [*map(_widen, args)]
        result = function(*args, **kwargs)
        if not _is_single(result):
            return result
        if not any(isinstance(argument, torch.Tensor) for argument in args):
            retry = args, {**kwargs, "dtype": torch.float64}
        else:
            retry = [_as_tensor(argument, result.device) for argument in args], kwargs
        try:
            return _widen(function(*retry[0], **retry[1]))
        except TypeError:
            return result.double()


def _is_single(value: object) -> TypeGuard[torch.Tensor]:
    return isinstance(value, torch.Tensor) and value.dtype == torch.float32


def _widen(value: object) -> object:
    return value.double() if _is_single(value) else value


def _as_tensor(value: object, device: torch.device) -> object:
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device=device)
    return value
