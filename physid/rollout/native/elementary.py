"""Elementary functions as inline arithmetic, so that they run in vector lanes.

Each is a range reduction (Cody and Waite, 1980) and a Taylor polynomial that is exact to rounding
on the reduced range.

A function and its derivative repeat the same first instructions, which LLVM then shares.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from physid.rollout.native.ir import Value

# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338 << 48
_LARGEST_ANGLE = 1e6


def _pieces(number: str, count: int) -> list[float]:
    """Split a number so that whole multiples (up to 2**21) of all but the last piece are exact."""
    rest, pieces = Fraction(number), []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - 32)
        pieces.append(round(rest / unit) * unit)
        rest -= pieces[-1]
    return [float(piece) for piece in (*pieces, rest)]


_LOG_TWO = _pieces("0.693147180559945309417232121458176568075500134", 2)
_HALF_PI = _pieces("1.570796326794896619231321691639751442098584700", 3)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme (1960), since a rollout waits on latency rather than on throughput."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [terms[i + 1] * x + terms[i] for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduce(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """The nearest whole number of periods, as an integer, and what is left over."""
    shifted = x * (1 / sum(period)) + _ROUNDER
    whole = shifted - _ROUNDER
    for piece in period:
        x = x - whole * piece
    return shifted.cast("bitcast", "i64") - _ROUNDER_BITS, x


def _exponential(x: Value) -> tuple[Value, Value]:
    """k and q such that exp(x) = 2**k · (1 + q)."""
    power, r = _reduce(x, _LOG_TWO)
    return power, _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]) * (r * r) + r


def _power_of_two(power: Value) -> Value:
    return (power + 1023).binary("shl", 52).cast("bitcast", "double")


def _decay(x: Value) -> tuple[Value, Value]:
    """exp(x) and exp(x) - 1 for x ≤ 0, with results under 1e-307 taken as zero."""
    power, q = _exponential(x)
    scale, gone = _power_of_two(power), x.compare("olt", -708)
    return gone.select(0, scale * q + scale), gone.select(-1, scale * q + (scale - 1))


def exp(x: Value) -> Value:
    x = x.compare("olt", -750).select(-750, x)
    x = x.compare("ogt", 710).select(710, x)
    power, q = _exponential(x)
    # Two factors reach the subnormal numbers and infinity, where one could not.
    half = power.binary("ashr", 1)
    first = _power_of_two(half)
    return (first * q + first) * _power_of_two(power - half)


def tanh(x: Value) -> Value:
    _, less_one = _decay(x.call("llvm.fabs") * -2)
    return (less_one / (less_one + 2)).call("llvm.copysign", x)


def sigmoid(x: Value) -> Value:
    decay, _ = _decay(-x.call("llvm.fabs"))
    return x.compare("ogt", 0).select(1, decay) / (decay + 1)


def softplus(x: Value) -> Value:
    decay, _ = _decay(-x.call("llvm.fabs"))
    # log(1 + d) = 2 atanh(d / (2 + d)), and that ratio is at most 1/3.
    ratio = decay / (decay + 2)
    series = _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(16)])
    return series * ratio + x.compare("ogt", 0).select(x, 0)


def small_angle(x: Value) -> Value:
    """The same angle, small enough for `_reduce`. The maths library does the rare large ones."""
    code = x.code
    if x not in code.small_angles:
        result = code.local(x.width)
        result.store(0, x)
        large = x.call("llvm.fabs").compare("ogt", _LARGEST_ANGLE)
        with code.when(large.anywhere()):
            lanes = [x.lane(i) for i in range(x.width)] if x.width > 1 else [x]
            turned = [lane.call("sin").call("atan2", lane.call("cos")) for lane in lanes]
            result.store(0, large.select(code.pack(turned) if x.width > 1 else turned[0], x))
        code.small_angles[x] = result.load(0, x.width)
    return code.small_angles[x]


def _wave(x: Value, quarter_turns: int) -> Value:
    quadrant, r = _reduce(small_angle(x), _HALF_PI)
    quadrant, square = quadrant + quarter_turns, r * r
    odd = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)])
    even = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)])
    is_sine = quadrant.binary("and", 1).compare("eq", 0)
    value = is_sine.select(odd * (square * r) + r, even * square + 1)
    sign = quadrant.binary("and", 2).binary("shl", 62)
    return value.cast("bitcast", "i64").binary("xor", sign).cast("bitcast", "double")


def sin(x: Value) -> Value:
    return _wave(x, 0)


def cos(x: Value) -> Value:
    return _wave(x, 1)


INLINE = {function.__name__: function for function in (exp, tanh, sigmoid, softplus, sin, cos)}
