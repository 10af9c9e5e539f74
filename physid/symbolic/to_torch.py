"""A scalar program as a PyTorch function."""

from collections.abc import Callable

import torch
from torch import Tensor

from physid.arrays import Array
from physid.symbolic.operations import ARITY
from physid.symbolic.program import Program
from physid.symbolic.tables import cell_of, entry_of
from physid.symbolic.trace import TorchFunction


def softplus(a: Tensor) -> Tensor:
    # PyTorch's own has a small jump at 20.
    return torch.logaddexp(a, torch.zeros_like(a))


_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in ARITY if hasattr(torch, name)},
    "rint": torch.round,
    "softplus": softplus,
    "min": torch.minimum,
    "max": torch.maximum,
    "atleast": torch.clamp_min,
    "atmost": torch.clamp_max,
    "lt": lambda a, b: (a < b).double(),
    "le": lambda a, b: (a <= b).double(),
    "eq": lambda a, b: (a == b).double(),
    "where": lambda test, a, b: torch.where(test != 0, a, b),
    "table": lambda *entries: torch.stack(entries),
    "cell": lambda knots, x: cell_of(knots, x).double(),
    "at": entry_of,
    "interp": lambda value, *_: value,
}


def in_torch(function: Program | TorchFunction) -> Callable[..., Tensor]:
    """A program as a PyTorch function, to run beside parts that could not be traced."""
    if not isinstance(function, Program):
        return function

    def run(
        x: Tensor, u: Tensor, p: Tensor, size: Array | None = None, seed: Tensor | None = None
    ) -> Tensor:
        leaves = {"x": x, "u": u, "p": p}
        if seed is not None:
            leaves["seed"] = seed
        if size is not None:
            leaves["size"] = x.new_tensor(size)
        values = function.interpret(lambda name, *a: _TORCH[name](*a), x.new_tensor, **leaves)
        return torch.stack(values) if values else x.new_zeros(0)

    return run
