"""An oven whose heat loss grows faster than its temperature does.

    physid train physics=examples/oven.py data.train=examples/oven.csv data.time=t \\
        data.split=0.7 data.source=simulated

oven.csv is simulated, with gain 0.004, draught 0.003, exponent 1.25 and room 21.
"""

import torch

import physid


class Oven(physid.Physics):
    states = ("temperature",)
    inputs = ("power",)
    outputs = ("sensor",)

    gain = physid.Param(0.01, min=0.0, unit="K/J")
    draught = physid.Param(0.005, min=0.0)
    exponent = physid.Param(1.0, min=0.5, max=2.0)
    room = physid.Param(20.0, unit="°C")

    def dynamics(self, x, u):
        excess = (x[0] - self.room).clamp(min=1e-6)
        return torch.stack([self.gain * u[0] - self.draught * excess**self.exponent])
