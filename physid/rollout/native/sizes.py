"""The least size of a state that crosses or sticks on a jump, such as that of dry friction."""

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.rollout.native.error import FINEST
from physid.symbolic.program import Program
from physid.symbolic.switches import WIDTH

# A ramp takes at least this many of the finest steps to cross.
_STEPS_ACROSS = 32
_LEAST_SHARE = _STEPS_ACROSS * FINEST / WIDTH
_SHARP = 1e-200


@np.errstate(all="ignore")
def least_sizes(field: Program, p: Array, x: Array, drive: Drive, rows: Array | slice) -> Array:
    """For the ramped `field`, from the states x at these samples. It is zero far from any jump.

    A ramp's width is a share of its state's size. A state at standstill shows no size of its own,
    and its ramp would shrink until no step can land in it. The jump itself sets a scale: how far it
    would move the state in an interval.
    """
    u, steps = drive.u[rows], drive.steps[rows, None]
    sharp = field.evaluate(x, u, p, size=np.full(x.shape[1], _SHARP))
    # Ramps this wide take in every jump that is nearer than the least size would be.
    wide = np.abs(sharp) * steps * _LEAST_SHARE / WIDTH + _SHARP
    jumps = np.abs(sharp - field.evaluate(x, u, p, size=wide))
    return np.nan_to_num(jumps * steps, posinf=0).max(axis=0) * _LEAST_SHARE
