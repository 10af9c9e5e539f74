"""The cascaded tanks with their overflow written into the physics."""

import torch
from torch import Tensor

import physid

STEP = 4.0  # s
BRIM = 10.0  # V


class OverflowingTanks(physid.Physics):
    """`Tanks` with a brim at 10 V, in discrete time at 4 s, since water spills at once.

    The states are the levels before it does. `spill` is the share of the upper tank's overflow that
    reaches the lower. A keyword sets a parameter's first guess, as in `spill=0.3`.
    """

    states = ("upper", "lower")
    inputs = ("pump",)
    outputs = ("level",)
    units = {"upper": "V", "lower": "V", "pump": "V", "level": "V"}
    continuous = False

    k1 = physid.Param(0.05, min=0.0, unit="√V/s")
    k2 = physid.Param(0.05, min=0.0, unit="√V/s")
    k3 = physid.Param(0.05, min=0.0, unit="√V/s")
    k4 = physid.Param(0.05, min=0.0, unit="1/s")
    spill = physid.Param(0.5, min=0.0)
    outlet = physid.Param(0.0, unit="V")  # the level that the lower tank drains to

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        upper, lower = x.clamp(1e-6, BRIM)
        next_upper = upper + STEP * (self.k4 * u[0] - self.k1 * upper.sqrt())
        head = (lower - self.outlet).clamp(min=1e-6)
        next_lower = lower + STEP * (self.k2 * upper.sqrt() - self.k3 * head.sqrt())
        return torch.stack([next_upper, next_lower + self.spill * torch.relu(next_upper - BRIM)])

    def observe(self, x: Tensor, u: Tensor) -> Tensor:
        return x[1:].clamp(max=BRIM)

    def initial_state(self, y: Tensor, u: Tensor) -> Tensor:
        return torch.cat([y, y])
