"""`physid.interp`, in PyTorch. The tracer takes a call of it as one operation."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from physid.arrays import as_floats
from physid.errors import PhysidError

_CHECKS = ContextVar("whether the knots are checked", default=True)

# Numbers in any form, or a list of such: of tensors, say, or of the two axes of a table.
Numbers = Tensor | ArrayLike | Sequence[Tensor | ArrayLike]


class BadTable(PhysidError):
    """A table that is wrong wherever it is read."""


def interp(x: Numbers, knots: Numbers, values: Numbers) -> Tensor:
    """Read a lookup table, as `numpy.interp` does: linear between the knots, constant beyond them.

    A table of two dimensions is bilinear: `interp((a, b), (knots_a, knots_b), values)`. The call
    compiles, is saved and is exported with the rest of the physics.

    Args:
        x: Where to read the table, in any shape. For two dimensions, a pair that broadcasts.
        knots: The breakpoints, at least two and strictly increasing. For two dimensions, a pair of
            such. They may be a `Param`.
        values: The table's value at each knot, or `values[i, j]` at `knots_a[i]` and `knots_b[j]`.
            They may be a `Param`.

    Returns:
        A float64 tensor with the shape of x, differentiable by all three arguments.

    Raises:
        PhysidError: If the knots do not increase, the shapes do not match, or a list or array
            holds NaN or something other than real numbers.
    """
    values = _tensor(values, "A table's values")
    if values.ndim not in (1, 2):
        raise BadTable(f"A table has one or two dimensions, got shape {tuple(values.shape)}.")
    points, grids = ([x], [knots]) if values.ndim == 1 else (_pair(x), _pair(knots))
    axes = [_tensor(each, "A table's knots") for each in grids]
    if [axis.shape for axis in axes] != [(n,) for n in values.shape] or min(values.shape) < 2:
        raise BadTable(
            f"A table needs at least two knots, and one for each value. Got knots of shape "
            f"{' and '.join(str(tuple(axis.shape)) for axis in axes)} and values of shape "
            f"{tuple(values.shape)}."
        )
    at = torch.broadcast_tensors(*(_tensor(each, "x") for each in points))
    return look_up(values, *axes, *at)


def _pair(both: Numbers) -> list[Numbers]:
    if not (isinstance(both, Sized) and isinstance(both, Iterable) and len(both) == 2):
        raise BadTable("A table of two dimensions is read as interp((a, b), (ka, kb), values).")
    return list(both)


def look_up(values: Tensor, *rest: Tensor) -> Tensor:
    """`rest` holds the knots of each dimension, then the position in each."""
    if has_torch_function((values, *rest)):
        return handle_torch_function(look_up, (values, *rest), values, *rest)
    knots, at = rest[: values.ndim], rest[values.ndim :]
    if _CHECKS.get() and not all(bool((axis[1:] > axis[:-1]).all()) for axis in knots):
        raise BadTable("A table's knots must increase. Sort them, and the values with them.")
    cells, fractions = [], []
    for x, axis in zip(at, knots, strict=True):
        cells.append(cell := cell_of(axis, x))
        low, high = entry_of(axis, cell), entry_of(axis, cell + 1)
        fractions.append((x.clamp(min=axis[0]).clamp(max=axis[-1]) - low) / (high - low))
    width, flat = values.shape[-1], values.reshape(-1)
    corner = cells[0] * width + cells[1] if at[1:] else cells[0]
    rows = [
        torch.lerp(entry_of(flat, corner + row), entry_of(flat, corner + row + 1), fractions[-1])
        for row in (0, width)[: len(at)]
    ]
    return torch.lerp(rows[0], rows[1], fractions[0]) if at[1:] else rows[0]


def cell_of(knots: Tensor, x: Tensor) -> Tensor:
    return (x[..., None] >= knots[1:-1]).sum(-1)


def entry_of(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(0, index.long().reshape(-1)).reshape(index.shape)


@contextmanager
def unchecked() -> Iterator[None]:
    """For test points, which scatter all of p, knots too."""
    token = _CHECKS.set(False)
    try:
        yield
    finally:
        _CHECKS.reset(token)


def _tensor(value: Numbers, what: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.double()
    if isinstance(value, list | tuple) and any(isinstance(each, Tensor) for each in value):
        return torch.stack([_tensor(each, what) for each in value])
    if np.isnan(array := as_floats(value, what)).any():
        raise BadTable(f"{what} must have no NaN. Leave those points out.")
    return torch.from_numpy(array)
