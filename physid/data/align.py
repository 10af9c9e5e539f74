"""Signals that each have their own times, as rows on one clock."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from physid.arrays import Array
from physid.data.names import label, matches
from physid.data.options import Options
from physid.data.table import Column, Place, Table, check_size
from physid.errors import PhysidError, warn


@dataclass(frozen=True)
class Channel:
    """A signal of a measurement file. `load` gives its values, and its seconds if it has any."""

    name: str
    alias: str
    unit: str
    timed: bool
    load: Callable[[], tuple[pa.Array, Array | None]]


def aligned(
    signals: Mapping[int, tuple[Column, Array]], table: Table, options: Options
) -> tuple[Array, dict[int, Column]]:
    """A row for every reading's time: inputs hold their last reading, and the rest are missing."""
    t, rows = _shared_rows([times for _, times in signals.values()])
    check_size(table.source, rows=len(t))
    inputs = {position for key in options.inputs for position in table.find(key)}
    first, taken = 0, {}
    for (position, (column, _)), own in zip(signals.items(), rows, strict=True):
        if not len(own):
            raise PhysidError(f"{column.place}: has no values. Choose another column.")
        taken[position] = np.full(len(t), -1)
        taken[position][own] = np.arange(len(own))
        if position in inputs:
            start = own[-1] if options.fill_inputs == "linear" else 0
            taken[position][start:] = np.maximum.accumulate(taken[position][start:])
            if own[0] > first:
                first, late = own[0], column
    if first:
        warn(f"{late.place}: left out the {first} row(s) before this input's first reading.")
    return t[first:], {key: signals[key][0].take(each[first:]) for key, each in taken.items()}


def _shared_rows(clocks: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The times of all clocks, and each clock's rows among them. Repeats keep a row each."""
    every = np.unique(np.concatenate(clocks))
    # 3 * 0.1 and 30 * 0.01 are the same time.
    distinct = every[np.diff(every, prepend=-np.inf) > 4 * np.spacing(np.abs(every))]
    slots = [np.searchsorted(distinct, clock, side="right") - 1 for clock in clocks]
    repeats = np.max([np.bincount(slot, minlength=len(distinct)) for slot in slots], axis=0)
    starts = np.cumsum(repeats) - repeats
    rows = [starts[slot] + np.arange(len(slot)) - np.searchsorted(slot, slot) for slot in slots]
    return np.repeat(distinct, repeats), rows


def channel_table(
    source: str, channels: Sequence[Channel], options: Options, clock_name: str = "time"
) -> Table:
    """The channels as columns, after one for their own times unless a channel has its name."""
    names, aliases = [each.name for each in channels], [each.alias for each in channels]
    clocked = any(each.timed for each in channels) and not matches(clock_name, aliases)
    if clocked:
        names, aliases = [clock_name, *names], ["time", *aliases]

    def column(position: int, cells: pa.Array, unit: str) -> Column:
        place = Place(source, label(names, position), range(len(cells)), "index")
        return Column(pa.chunked_array([cells]), names[position], unit, place)

    def fetch(positions: Sequence[int]) -> list[Column]:
        columns, clocks = {}, {}
        for position in (each for each in positions if each >= clocked):
            cells, times = channels[position - clocked].load()
            columns[position] = column(position, cells, channels[position - clocked].unit)
            if times is not None:
                clocks[position] = times
        if clocked and 0 in positions:
            _require_clocks(columns, clocks, source)
            t, columns = aligned({k: (columns[k], clocks[k]) for k in columns}, table, options)
            columns[0] = column(0, pa.array(t), "s")
        elif clocks:
            _require_one_clock(columns, clocks, clock_name if clocked else "")
        return [columns[position].cut(options.rows) for position in positions]

    table = Table(source, names, fetch, aliases=aliases, own_clocks=clocked)
    return table


def _require_clocks(
    columns: Mapping[int, Column], clocks: Mapping[int, Array], source: str
) -> None:
    if not columns:
        raise PhysidError(f"{source}: each channel has its own times. Name inputs= or outputs=.")
    for position, column in columns.items():
        if position not in clocks:
            raise PhysidError(
                f"{column.place}: has no times of its own. Give dt=, or another channel as time=."
            )
        if (wrong := ~(np.diff(clocks[position]) >= 0)).any():
            raise column.fault(
                int(wrong.argmax()) + 1,
                "has a time that runs backwards. If sampling went on evenly, give dt= in place of "
                "time=.",
            )


def _require_one_clock(
    columns: Mapping[int, Column], clocks: Mapping[int, Array], clock_name: str
) -> None:
    (first, times), *others = clocks.items()
    step = np.ptp(times) / max(len(times) - 1, 1) if len(times) else 0
    for position, other in others:
        if len(other) != len(times) or (np.abs(other - times) > step / 2).any():
            mend = f"Give time={clock_name!r}." if clock_name else "Choose channels of one group."
            raise PhysidError(
                f"{columns[position].place}: was not sampled at the times of "
                f"{columns[first].place.column}. {mend}"
            )
