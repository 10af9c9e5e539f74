"""Bounds on a program's values over ranges of its leaves, by interval arithmetic.

See Moore, Kearfott and Cloud, Introduction to Interval Analysis (2009), chapter 5. Each bound is
rounded as the program's own value is, so it needs no outward rounding.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.symbolic.operations import NUMPY


class Interval(NamedTuple):
    low: Array
    high: Array


def enclose(operation: str, *arguments: Array | Interval) -> Array | Interval:
    """The meaning of a node for `Program.interpret`. Tests and indices must be plain values."""
    function = NUMPY[operation]
    if not any(isinstance(a, Interval) for a in arguments):
        return function(*arguments)
    spans = [a if isinstance(a, Interval) else Interval(a, a) for a in arguments]
    a, b = spans[0], spans[-1]
    match operation:
        case "add" | "where" | "table" | "at":
            return Interval(function(*(s.low for s in spans)), function(*(s.high for s in spans)))
        case "sub":
            return Interval(a.low - b.high, a.high - b.low)
        case "mul" if arguments[0] is arguments[1]:
            return _hull(*(end * end for end in (*a, _nearest_zero(a))))
        case "mul":
            return _hull(*(x * y for x in a for y in b))
        case "div":
            return _unbounded(_hull(*(x / y for x in a for y in b)), _nearest_zero(b) == 0)
        case "pow":
            return _hull(*(function(x, y) for x in (*a, _nearest_zero(a)) for y in b))
        case "atan2":
            low, high = _hull(*(function(y, x) for y in a for x in b))
            wraps = (_nearest_zero(a) == 0) & (b.low <= 0)
            return Interval(np.where(wraps, -np.pi, low), np.where(wraps, np.pi, high))
        case "cosh":
            return _hull(*map(function, (*a, _nearest_zero(a))))
        case "sin" | "cos":
            low, high = _hull(*map(function, a))
            peak = np.pi / 2 if operation == "sin" else 0.0
            return Interval(
                np.where(_passes(a, peak + np.pi, 2 * np.pi), -1.0, low),
                np.where(_passes(a, peak, 2 * np.pi), 1.0, high),
            )
        case "tan":
            return _unbounded(_hull(*map(function, a)), _passes(a, np.pi / 2, np.pi))
    # The rest are monotonic, and a bound beyond the domain stands for its edge.
    return _hull(*(function(np.clip(end, *_DOMAINS.get(operation, _ALL))) for end in a))


_ALL = -np.inf, np.inf
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}


def _hull(*values: Array) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _nearest_zero(a: Interval) -> Array:
    return np.minimum(np.maximum(a.low, 0.0), a.high)


def _passes(a: Interval, phase: float, period: float) -> Array:
    return np.floor((a.low - phase) / period) != np.floor((a.high - phase) / period)


def _unbounded(a: Interval, pole: Array) -> Interval:
    return Interval(np.where(pole, -np.inf, a.low), np.where(pole, np.inf, a.high))
