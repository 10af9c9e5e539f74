"""The Silverbox: an electronic Duffing oscillator, a mass on a spring that stiffens."""

import torch
from torch import Tensor

import physid


class Silverbox(physid.Physics):
    """Duffing's equation, x'' + damping x' + stiffness x + hardening x³ = gain (u - bias).

    The other parameters describe the measurement. A keyword sets a parameter's first guess, as in
    `Silverbox(damping=40.0)`.
    """

    states = ("displacement", "velocity")
    inputs = ("voltage_in",)
    outputs = ("voltage_out",)
    units = {"displacement": "V", "velocity": "V/s", "voltage_in": "V", "voltage_out": "V"}
    # The input is band-limited, not held, and a period lasts only nine samples.
    interpolation = "cubic"
    substeps = 4

    stiffness = physid.Param(2e5, min=0.0, unit="1/s²")
    hardening = physid.Param(5e5, unit="1/(V s)²")
    damping = physid.Param(50.0, min=0.0, unit="1/s")
    gain = physid.Param(2e5, unit="1/s²")
    bias = physid.Param(0.0, unit="V")
    # Neither channel is sampled quite on time, and one leaks into the other.
    lag = physid.Param(0.0, unit="s")
    skew = physid.Param(0.0, unit="s")
    leak = physid.Param(0.0)
    offset = physid.Param(0.0, unit="V")

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        displacement, velocity = x
        spring = self.stiffness * displacement + self.hardening * displacement**3
        drive = self.gain * (u[0] - self.bias)
        # To first order, a late input is one that also pulls the displacement back.
        late = self.lag * self.gain * u[0]
        return torch.stack([velocity - late, drive - self.damping * velocity - spring])

    def observe(self, x: Tensor, u: Tensor) -> Tensor:
        return x[:1] + self.skew * x[1] + self.leak * u + self.offset
