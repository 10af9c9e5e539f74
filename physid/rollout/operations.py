"""The scalar operations that programs are made of, and what each one means in NumPy.

Truth values are the numbers 0 and 1. `atleast` and `atmost` equal `max` and `min` in value; at a
tie their first argument takes the whole derivative, as in `torch.clamp`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

# Leaves carry an index (or, for "const", a value) in place of arguments. Two never stand in a
# stored program: "seed" is the cotangent of a backward sweep, and "size" is how far a state moves.
LEAVES = ("const", "x", "u", "p", "seed", "size")

_UNARY: dict[str, Callable[..., Any]] = {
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
_BINARY: dict[str, Callable[..., Any]] = {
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

NUMPY: dict[str, Callable[..., Any]] = {
    **_UNARY,
    **_BINARY,
    "where": lambda test, a, b: np.where(test != 0, a, b),
}
ARITY = {**dict.fromkeys(_UNARY, 1), **dict.fromkeys(_BINARY, 2), "where": 3}
