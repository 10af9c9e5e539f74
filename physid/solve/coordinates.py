"""The vector v that optimisers move: each unknown itself, or its logarithm."""

import math

import numpy as np

from physid.arrays import Array

_DECADE = math.log(10)
# Squares of both must stay finite and above zero.
_LEAST, _MOST = 1e-100, 1e100
_FARTHEST_STEP = 2 * _DECADE


class Coordinates:
    """`values` has the rows start, lower and upper. The attributes are their coordinates.

    `sizes` are changes that count as large, or zero where that is not known.
    """

    def __init__(self, values: Array, sizes: Array, logs: Array) -> None:
        start, lower, upper = values
        np.minimum(np.maximum(start, lower), upper, out=start)
        self._sizes, (self._logs,) = (
            np.where(sizes > 0, sizes, np.inf),
            (logs & (lower < upper)).nonzero(),
        )
        self._exact = np.minimum(np.maximum(values[:, self._logs], _LEAST), _MOST)
        self._marks = values[:, self._logs] = np.log(self._exact)
        self.v0, self.lower, self.upper = values

    @property
    def plain(self) -> bool:
        return not len(self._logs)

    def values(self, v: Array) -> Array:
        if self.plain:
            return v
        own, values = v[self._logs], v.copy()
        # The start and the bounds come back to the last bit.
        marks, places = (own == self._marks)[::-1].nonzero()
        own = np.exp(own)
        own[places] = self._exact[::-1][marks, places]
        values[self._logs] = own
        return values

    def derivatives(self, v: Array) -> Array:
        """Of the values by v."""
        derivatives = np.ones(len(v))
        derivatives[self._logs] = np.exp(v[self._logs])
        return derivatives

    def sizes_at(self, v: Array) -> Array:
        sizes = np.maximum(self._sizes, np.abs(v))
        sizes[self._logs] = _DECADE
        return sizes

    def limits_near(self, v: Array) -> tuple[Array, Array]:
        """For one step. A long one on a log scale would land where nothing has any effect."""
        if self.plain:
            return self.lower, self.upper
        reach = np.full(len(v), np.inf)
        reach[self._logs] = _FARTHEST_STEP
        return np.maximum(self.lower, v - reach), np.minimum(self.upper, v + reach)
