"""The scalar operations that programs are made of, and what each one means in NumPy.

Truth values are the numbers 0 and 1. `atleast` and `atmost` equal `max` and `min` in value; at a
tie their first argument takes the whole derivative, as in `torch.clamp`.
"""

import math
from collections.abc import Callable

import numpy as np

from physid.arrays import Array

# Leaves carry an index (or, for "const", a value) in place of arguments. Two never stand in a
# stored program: "seed" is a cotangent in reverse mode, and "size" is how far a state moves.
LEAVES = ("const", "x", "u", "p", "seed", "size")

_UNARY: dict[str, Callable[..., Array]] = {
    "neg": np.negative,
    "abs": np.abs,
    "sign": lambda a: 1.0 * (a > 0) - 1.0 * (a < 0),
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "trunc": np.trunc,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "sigmoid": lambda a: np.exp(-np.logaddexp(0.0, -a)),
    "softplus": lambda a: np.logaddexp(0.0, a),
}
_BINARY: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "atleast": np.maximum,
    "atmost": np.minimum,
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b),
}


def _where(test: Array, a: Array, b: Array) -> Array:
    return np.where(test != 0, a, b)


def _cell(knots: Array, x: Array) -> Array:
    return 1.0 * (np.asarray(x)[..., None] >= knots[..., 1:-1]).sum(-1)


def _at(table: Array, index: Array) -> Array:
    index = np.nan_to_num(index).astype(np.intp).clip(0, table.shape[-1] - 1)
    table, index = np.broadcast_arrays(table, index[..., None])
    return np.take_along_axis(table, index[..., :1], -1)[..., 0]


# "table" lists any number of values, and is the first argument of "cell" (where x lies among these
# knots) and of "at" (the entry of an index). "interp" is its first argument, and keeps the rest
# only so that the call can be printed.
_TABLES: dict[str, Callable[..., Array]] = {
    "table": lambda *entries: np.stack(np.broadcast_arrays(*entries), -1),
    "cell": _cell,
    "at": _at,
    "interp": lambda value, *_: value,
}

NUMPY: dict[str, Callable[..., Array]] = {
    **_UNARY,
    **_BINARY,
    **_TABLES,
    "where": _where,
}
ARITY = {**dict.fromkeys(_UNARY, 1), **dict.fromkeys(_BINARY, 2), "where": 3}
