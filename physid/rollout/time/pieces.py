"""The pieces of a drive on its records' clocks, and as time events split them."""

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.rollout.time.delays import Pieces
from physid.rollout.time.events import Events
from physid.rollout.time.forcing import Leaf

# In units of the time's last place: how far rounding may put a breakpoint from its switch.
ROUNDING = 4


def origins_of(drive: Drive) -> Array:
    """The first time of each sample's record."""
    assert drive.source is not None
    return drive.source.times[drive.source.first[drive.rows]]


def times_of(drive: Drive, pieces: Pieces) -> tuple[Array, Array, Array]:
    """Each piece's origin, and its start and stop since then.

    They are sums of steps, since a Unix time has too few digits left for a short one.
    """
    origins, bounds = origins_of(drive), pieces.first[drive.bounds]
    passed = np.append(0, np.cumsum(pieces.steps, dtype=np.longdouble))
    offset = (drive.times - origins)[drive.bounds[:-1]] - passed[bounds[:-1]]
    offset = offset.repeat(np.diff(bounds))
    start, stop = ((offset + ends).astype(float) for ends in (passed[:-1], passed[1:]))
    return origins.repeat(np.diff(pieces.first)), start, stop


def value_of(leaf: Leaf, p: Array, x0: Array, drive: Drive, pieces: Pieces) -> Array:
    """Of a parameter, or in each piece of a held input or a state that never moves."""
    kind, index = leaf
    if kind == "x":
        return x0[:, index].repeat(np.diff(pieces.first[drive.bounds]))
    return np.array(p[index]) if kind == "p" else pieces.coefficients[:, 0, index]


def at_events(pieces: Pieces, events: Events) -> Pieces:
    parent, start, stop, shift, _ = events.spans
    if len(parent) == len(pieces.steps):
        return pieces._replace(shift=np.vstack([pieces.shift, shift.T]))
    whole = np.bincount(parent)[parent] == 1
    steps = np.where(whole, pieces.steps[parent], stop - start)
    parts = pieces.split(parent, start - start[parent.searchsorted(parent)], steps)
    shift = np.vstack([parts.shift, shift.T])
    # Between breakpoints that coincide no time passes, unless a variable would move them apart.
    apart = (np.abs(np.diff(shift, append=0)) > 1e-9 * np.abs(shift)).any(axis=0)
    least = np.spacing(np.maximum(stop, pieces.steps[parent]))
    sliver = ~whole & (steps <= 2 * ROUNDING * np.spacing(stop))
    return parts._replace(steps=np.where(sliver, least * apart, steps), shift=shift)
