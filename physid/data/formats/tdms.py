"""LabVIEW's TDMS files."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from physid.arrays import Array
from physid.data.align import Channel, channel_table
from physid.data.formats.binary import as_cells
from physid.data.options import Options
from physid.data.table import Table, check_size, decoding, library
from physid.data.time.units import given_unit
from physid.errors import warn

if TYPE_CHECKING:
    from nptdms import TdmsChannel

_KIND = "a TDMS file"
# LabVIEW's time zero, which stands for no start time at all.
_UNSET = np.datetime64("1904-01-02")


def open_tdms(path: Path, options: Options) -> Table:
    nptdms = library("nptdms", "tdms", f"{path} is {_KIND}")
    with decoding(path, _KIND):
        file = nptdms.TdmsFile.read_metadata(path)
        found = [channel for group in file.groups() for channel in group.channels()]
        size = sum(len(channel) * channel.dtype.itemsize for channel in found)
        check_size(path, rows=max(map(len, found)), size=size)
        if file.file_status.incomplete_final_segment:
            warn(f"{path} ends within its last block, so it may be damaged and lack samples.")
    origin = min((start for each in found if (start := _start(each)) is not None), default=None)

    def load(group: str, name: str) -> tuple[pa.Array, Array | None]:
        with decoding(path, _KIND), nptdms.TdmsFile.open(path) as opened:
            channel = opened[group][name]
            cells, step, start = as_cells(channel[:], path, name), _step(channel), _start(channel)
            if step is None:
                return cells, None
            if step == 1 and start is None and options.time:
                warn(f"{path}: the step of {name!r} is 1 s, LabVIEW's default. If wrong, give dt=.")
            offset = float(channel.properties.get("wf_start_offset", 0)) * _unit(channel)
            if start is not None and origin is not None:
                offset += (start - origin) / np.timedelta64(1, "s")
            return cells, offset + step * np.arange(len(cells))

    channels = [
        Channel(
            f"{each.group_name}/{each.name}",
            each.name,
            str(each.properties.get("unit_string", "")),
            _step(each) is not None,
            partial(load, each.group_name, each.name),
        )
        for each in found
    ]
    return channel_table(str(path), channels, options)


def _unit(channel: "TdmsChannel") -> float:
    """The seconds in a unit of the x axis; 0 for a spectrum."""
    return float(given_unit(str(channel.properties.get("wf_xunit_string") or "s")) or 0)


def _step(channel: "TdmsChannel") -> float | None:
    step = channel.properties.get("wf_increment")
    return float(step) * _unit(channel) or None if isinstance(step, int | float) else None


def _start(channel: "TdmsChannel") -> np.datetime64 | None:
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _UNSET else None
