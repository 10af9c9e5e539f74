"""`physid.interp`, in PyTorch. The tracer takes a call of it as one operation."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from physid.arrays import as_floats
from physid.errors import PhysidError

_CHECKS = ContextVar("whether the knots are checked", default=True)


class BadTable(PhysidError):
    """A table that is wrong wherever it is read."""


def interp(x: Any, knots: Any, values: Any) -> Tensor:
    """As `numpy.interp`: linear between the knots, and level beyond them.

    For two dimensions, pass `(a, b)`, `(knots_a, knots_b)` and `values[i, j]`. Knots and values may
    be `Param`s. The result has the shape of x.
    """
    values = _tensor(values, "A table's values")
    if values.ndim not in (1, 2):
        raise BadTable(f"A table has one or two dimensions, got shape {tuple(values.shape)}.")
    if values.ndim == 1:
        x, knots = [x], [knots]
    elif not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in (x, knots)):
        raise BadTable("A table of two dimensions is read as interp((a, b), (ka, kb), values).")
    axes = [_tensor(each, "A table's knots") for each in knots]
    if [axis.shape for axis in axes] != [(n,) for n in values.shape] or min(values.shape) < 2:
        raise BadTable(
            f"A table needs at least two knots, and one for each value. Got knots of shape "
            f"{' and '.join(str(tuple(axis.shape)) for axis in axes)} and values of shape "
            f"{tuple(values.shape)}."
        )
    return look_up(values, *axes, *torch.broadcast_tensors(*(_tensor(each, "x") for each in x)))


def look_up(values: Tensor, *rest: Tensor) -> Tensor:
    """`rest` holds the knots of each dimension, then the position in each."""
    if has_torch_function((values, *rest)):
        return handle_torch_function(look_up, (values, *rest), values, *rest)
    knots, at = rest[: values.ndim], rest[values.ndim :]
    if _CHECKS.get() and not all(bool((axis[1:] > axis[:-1]).all()) for axis in knots):
        raise BadTable("A table's knots must increase. Sort them, and the values with them.")
    cells, shares = [], []
    for x, axis in zip(at, knots, strict=True):
        cells.append(cell := cell_of(axis, x))
        low, high = entry_of(axis, cell), entry_of(axis, cell + 1)
        shares.append((x.clamp(min=axis[0]).clamp(max=axis[-1]) - low) / (high - low))
    width, flat = values.shape[-1], values.reshape(-1)
    corner = cells[0] * width + cells[1] if at[1:] else cells[0]
    rows = [
        torch.lerp(entry_of(flat, corner + row), entry_of(flat, corner + row + 1), shares[-1])
        for row in (0, width)[: len(at)]
    ]
    return torch.lerp(rows[0], rows[1], shares[0]) if at[1:] else rows[0]


def cell_of(knots: Tensor, x: Tensor) -> Tensor:
    return (x[..., None] >= knots[1:-1]).sum(-1)


def entry_of(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(0, index.long().reshape(-1)).reshape(index.shape)


@contextmanager
def unchecked() -> Iterator[None]:
    """For probes, which scatter all of p, knots too."""
    token = _CHECKS.set(False)
    try:
        yield
    finally:
        _CHECKS.reset(token)


def _tensor(value: Any, what: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.double()
    if isinstance(value, list | tuple) and any(isinstance(each, Tensor) for each in value):
        return torch.stack([_tensor(each, what) for each in value])
    if np.isnan(array := as_floats(value, what)).any():
        raise BadTable(f"{what} must have no NaN. Leave those points out.")
    return torch.from_numpy(array)
