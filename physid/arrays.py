"""The array type used between layers, and conversions to and from it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from physid.errors import PhysidError

Array = NDArray[Any]


def as_floats(value: object, what: str) -> Array:
    """A float64 copy of an array, tensor, pandas column, list or number."""
    if type(value) is float:
        return np.array(value)
    if hasattr(value, "detach") and hasattr(value, "numpy"):
        value = value.numpy(force=True)
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError("it is complex")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise PhysidError(f"{what} must hold real numbers only ({error}).") from error


def mean_squares(errors: Array) -> Array:
    """Of each column, without its NaNs; zero for one that has nothing else."""
    return means(errors**2)


def means(values: Array) -> Array:
    """Likewise. On small arrays NumPy's `nanmean` takes several times as long."""
    if not (missing := np.isnan(values)).any():
        return values.sum(axis=0) / max(len(values), 1)
    return np.where(missing, 0, values).sum(axis=0) / (~missing).sum(axis=0).clip(1)


def as_json(value: object, not_finite: Callable[[float], object]) -> Any:
    """As strict JSON holds it: lists for arrays, and `not_finite(number)` for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: as_json(entry, not_finite) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry, not_finite) for entry in value]
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value
