"""From a file's columns to the times, inputs and outputs of a record."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from physid.arrays import Array
from physid.data import clock
from physid.data.cells import as_numbers, decimal_mark
from physid.data.formats import open_table
from physid.data.options import Key, Options
from physid.data.table import Column
from physid.errors import PhysidError


class Signals:
    """The columns of one file that `options` asks for."""

    def __init__(self, path: Path, options: Options) -> None:
        self._options, time = options, options.time
        try:
            table = open_table(path, options)
            found = {key: table.find(key) for key in options.wanted}
            positions = sorted({position for each in found.values() for position in each})
            loaded = dict(zip(positions, table.fetch(positions), strict=True))
        except (OSError, UnicodeError) as error:
            raise PhysidError(
                f"Cannot read {path} ({error}). Check its permissions and any encoding= given."
            ) from error
        self._source, self._names = table.source, table.names
        self._columns = {key: loaded[each[0]] for key, each in found.items()}
        self._refuse_shared(found)
        self._stamped = bool(time) and (
            len(time) > 1 or clock.holds_timestamps(self._columns[time[0]], options)
        )
        stamps = [found[key][0] for key in time] if self._stamped else []
        numeric = [column for position, column in loaded.items() if position not in stamps]
        self._decimal = options.decimal or decimal_mark(numeric, table.decimal_commas)
        for key, each in found.items():
            for other in each[1:]:
                self._require_equal(key, each, loaded[other], each[0] in stamps)

    def require_samples(self, keys: Sequence[Key]) -> None:
        """Refuse columns that differ in length or are too short."""
        lengths = {key: len(self._columns[key].cells) for key in keys}
        if len(set(lengths.values())) > 1:
            raise PhysidError(
                f"{self._source}: the columns differ in length: {lengths}. Choose signals of one "
                "run. A variable that holds the sampling step goes in dt=."
            )
        if (length := max(lengths.values())) < 2:
            raise PhysidError(
                f"{self._source}: {length} row(s) of data, but a record needs at least 2. Check "
                "the file, and rows= if you gave it."
            )

    def unit(self, key: Key) -> str:
        return self._columns[key].unit

    def values(self, key: Key) -> Array:
        """A column's numbers, with NaN for missing ones."""
        column = self._columns[key]
        values = self._numbers(column)
        if np.isnan(values).all():
            raise PhysidError(f"{column.place}: has no values. Choose another column.")
        return values

    def input(self, key: Key, t: Array | None) -> Array:
        """A column without gaps. `t` is None for even sampling."""
        values, fill = self.values(key), self._options.fill_inputs
        gaps = np.isnan(values)
        if not gaps.any():
            return values
        column, known = self._columns[key], np.flatnonzero(~gaps)
        if gaps[0] or (gaps[-1] and fill == "linear"):
            raise column.fault(
                0 if gaps[0] else int(known[-1]) + 1,
                "is a gap at the edge of an input, which cannot be filled. Leave those rows out "
                "with rows=[start, stop].",
            )
        if fill is None:
            raise column.fault(
                int(gaps.argmax()),
                "is a gap in an input, and a model cannot be run without its input. Give "
                "fill_inputs='hold' or fill_inputs='linear', or cut with rows=[start, stop].",
            )
        if fill == "hold":
            return values[known[np.cumsum(~gaps) - 1]]
        t = np.arange(len(values)) if t is None else t
        return np.interp(t, t[known], values[known])

    def times(self) -> tuple[Array, Column]:
        """Times in seconds, in order, and the column that they came from."""
        column = clock.joined([self._columns[key] for key in self._options.time])
        if self._stamped:
            t = clock.seconds_from_timestamps(column, self._options)
        else:
            t = clock.seconds_from_numbers(column, self._numbers(column), self._options)
        clock.require_order(column, t)
        return t, column

    def constant(self, key: Key) -> float:
        """The one value of a scalar variable, or of a column that repeats it or is else empty."""
        values = self.values(key)
        value = float(values[~np.isnan(values)][0])
        if (other := ~np.isnan(values) & (values != value)).any():
            raise self._columns[key].fault(
                int(other.argmax()),
                f"differs from {value:g}, but a single value is needed. A column of sample times "
                "goes in time=.",
            )
        return value

    def step(self, key: Key) -> float:
        """A sampling step that the file holds, in seconds."""
        step = np.array([self.constant(key)])
        return float(clock.in_seconds(self._columns[key], step, self._options)[0])

    def _numbers(self, column: Column) -> Array:
        return as_numbers(column, self._decimal, self._options.missing)

    def _refuse_shared(self, found: dict[Key, list[int]]) -> None:
        """Refuse "t" and "T" for one column: loose matching would hide that one is absent."""
        seen: dict[int, str] = {}
        for key, (position, *_) in found.items():
            if isinstance(key, str) and seen.setdefault(position, key) != key:
                raise PhysidError(
                    f"{self._columns[key].place}: both {seen[position]!r} and {key!r} match it. "
                    f"Choose from: {', '.join(filter(None, self._names))}."
                )

    def _require_equal(self, key: Key, positions: list[int], other: Column, stamps: bool) -> None:
        """A name that several columns have is harmless if they agree."""
        first = self._columns[key]
        if stamps:
            a, b = first.cells.to_numpy(), other.cells.to_numpy()
        else:
            a, b = self._numbers(first), self._numbers(other)
        # NaN agrees with NaN.
        differs = (a != b) & ((a == a) | (b == b)) if len(a) == len(b) else np.array([True])
        if differs.any():
            raise other.fault(
                int(differs.argmax()),
                f"differs from column {first.place.column}, and {key!r} may mean either. Choose "
                f"by position instead of by name: one of {positions}.",
            )
