"""The array type used between layers, and the conversion of users' values to it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from physid.errors import PhysidError

Array = NDArray[Any]


def as_floats(value: Any, what: str) -> Array:
    """A float64 copy of an array, tensor, pandas column, list or number."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise PhysidError(f"{what} must hold real numbers only ({error}).") from error
