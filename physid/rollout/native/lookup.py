"""Lookup tables as IR. No index can leave its table, whatever the program computes."""

from collections.abc import Sequence

import numpy as np

from physid.rollout.native.ir import Code, Value


def table(code: Code, entries: Sequence[Value], constants: Sequence[float | None]) -> Value:
    if None not in constants:
        return code.table(constants)  # type: ignore[arg-type]
    place = code.local(len(entries))
    for i, value in enumerate(entries):
        place.store(i, value)
    return place


def entry(place: Value, size: int, index: Value) -> Value:
    return place.load(_within(index, size - 1).cast("fptosi", "i64"))


def cell(place: Value, constants: Sequence[float | None], x: Value) -> Value:
    """The last knot that is not above x, but not the last of all."""
    last = len(constants) - 2
    if None not in constants:
        gaps = np.diff(np.array(constants))
        if np.ptp(gaps) < 1e-13 * gaps[0] * len(gaps):
            guess = ((x - float(constants[0] or 0)) * (1 / gaps.mean())).call("llvm.floor")
            # Rounding may have put a point on a knot into the cell before it.
            guess = _within(guess, last)
            return (
                (~entry(place, last + 2, guess + 1).above(x)).select(guess + 1, guess).at_most(last)
            )
    index, left = x.code.constant(0, "i64"), last + 1
    while left > 1:
        middle = index + left // 2
        index, left = place.load(middle).compare("ole", x).select(middle, index), left - left // 2
    return index.cast("sitofp", "double")


def _within(index: Value, last: int) -> Value:
    return index.above(0).select(index, 0).at_most(last)
