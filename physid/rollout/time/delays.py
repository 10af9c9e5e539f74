"""Dead times: each interval gets a breakpoint wherever a delayed input jumps or bends.

The breakpoints move with the delays, and so do the pieces' lengths and the inputs along them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive, Source

# As shares of an interval: a breakpoint this near a sample lies on it, and no piece is shorter.
_CLOSE, _SHORTEST = 1e-9, 1e-12

# The input's position, and that of its dead time in p.
Delay = tuple[int, int]


class Pieces(NamedTuple):
    first: Array  # (T + 1,) interval k is the pieces first[k] to first[k + 1]
    steps: Array  # (pieces,)
    elapsed: Array  # (pieces,) since the interval's sample
    shift: Array  # (delays, pieces) the derivative of a piece's start
    coefficients: Array  # (pieces, powers, inputs)
    rates: Array  # likewise, of the inputs' derivatives by time
    # Each input's coefficients are `weights` times those of the source's row `origins`.
    origins: Array  # (inputs, pieces)
    weights: Array  # (inputs, pieces, powers, powers)

    def split(self, parent: Array, offset: Array, steps: Array) -> "Pieces":
        """Into parts that begin `offset` into their `parent`. The new starts do not move."""
        opens, whole = np.diff(parent, prepend=-1) > 0, self.steps[parent]
        begin, scale = (np.divide(a, whole, out=0 * a, where=whole > 0) for a in (offset, steps))
        part = _reparametrised(begin, scale, self.coefficients.shape[1])
        return Pieces(
            parent.searchsorted(self.first),
            steps,
            self.elapsed[parent] + offset,
            self.shift[:, parent] * opens,
            part @ self.coefficients[parent],
            part @ self.rates[parent],
            self.origins[:, parent],
            part @ self.weights[:, parent],
        )


def pieces_of(drive: Drive, delays: Sequence[Delay], p: Array) -> Pieces:
    """A negative dead time acts as zero. Before its record, an input has its first value."""
    source, rows = drive.source, drive.rows
    assert source is not None
    assert rows is not None
    times = [max(float(p[index]), 0.0) for _, index in delays]
    breaks = [_breakpoints(source, i, time) for (i, _), time in zip(delays, times, strict=True)]
    at = np.concatenate([np.empty(0), *(when for when, _ in breaks)])
    order = np.argsort(at, kind="stable")
    owner = np.repeat(np.arange(len(breaks)), [len(when) for when, _ in breaks])[order]
    at, owner = np.append(at[order], np.inf), np.append(owner, -1)

    start, stop = source.axis[rows], source.axis[np.minimum(rows + 1, source.last[rows])]
    before, counts = (at.searchsorted(time, "right") for time in (start, stop))
    first = np.append(0, np.cumsum(counts - before + 1))
    k = np.repeat(np.arange(len(rows)), np.diff(first))
    position = np.arange(first[-1]) - first[k]
    passed = before[k] + position  # breakpoints, when the piece begins
    opens, closes = position > 0, passed < counts[k]
    begin, end = np.where(opens, at[passed - 1], start[k]), np.where(closes, at[passed], stop[k])
    whole = np.where(stop > start, drive.steps, 0.0)[k]
    steps = np.where(opens | closes, np.maximum(end - begin, _SHORTEST * whole), whole)
    each = np.arange(len(breaks))[:, None]
    shift = 1.0 * (opens & (owner[passed - 1] == each))

    n_inputs, size = source.coefficients.shape[2], source.coefficients.shape[1]
    origins, late = np.tile(rows[k], (n_inputs, 1)), np.zeros((n_inputs, 1))
    for d, ((i, _), (_, changed)) in enumerate(zip(delays, breaks, strict=True)):
        origins[i] = np.append(-1, changed)[np.append(0, np.cumsum(owner == d))[passed]]
        late[i] = times[d]
    early = origins < source.first[rows[k]]
    origins = np.where(early, source.first[rows[k]], origins)
    own = source.coefficients[origins, :, np.arange(n_inputs)[:, None]]
    weights = np.ones((n_inputs, len(k), 1, 1))
    rates = np.zeros((len(k), size, n_inputs))
    if size > 1:
        gaps = source.axis[np.minimum(origins + 1, source.last[origins])] - source.axis[origins]
        rate = np.divide(1, gaps, out=np.zeros_like(gaps), where=(gaps > 0) & ~early)
        weights = _reparametrised((begin - late - source.axis[origins]) * rate, steps * rate, size)
        slope = own[..., 1:] * np.arange(1, size) * rate[..., None]
        rates[:, :-1] = np.einsum("ikqr,ikr->kqi", weights[..., :-1, :-1], slope)
    coefficients = np.einsum("ikqr,ikr->kqi", weights, own)
    return Pieces(first, steps, begin - start[k], shift, coefficients, rates, origins, weights)


def _breakpoints(source: Source, column: int, time: float) -> tuple[Array, Array]:
    """When the delayed input changes its course, and from which row of the source it then comes."""
    values, axis = source.coefficients[:, 0, column], source.axis
    rows = np.arange(len(axis))
    if source.coefficients.shape[1] == 1:
        rows = rows[1:][(values[1:] != values[:-1]) & (source.first[1:] < rows[1:])]
    when = axis[rows] + time
    after = np.minimum(axis.searchsorted(when), source.last[rows])
    below, above = axis[np.maximum(after - 1, source.first[rows])], axis[after]
    close = _CLOSE * (above - below) + 4 * np.spacing(above)
    when = np.where(abs(above - when) <= close, above, np.where(when - below <= close, below, when))
    inside = when <= axis[source.last[rows]]
    return when[inside], rows[inside]


def _reparametrised(offset: Array, scale: Array, size: int) -> Array:
    """The map from a polynomial's coefficients in s to those in θ, where s = offset + scale·θ."""
    weights = np.zeros((*offset.shape, size, size))
    for r in range(size):
        for q in range(r + 1):
            weights[..., q, r] = math.comb(r, q) * offset ** (r - q) * scale**q
    return weights
