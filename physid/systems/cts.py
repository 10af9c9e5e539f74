"""Two cascaded tanks, as in the paper: the physics leaves the overflow out."""

import numpy as np
import torch
from torch import Tensor

import physid


class Tanks(physid.Physics):
    """A pump fills the upper tank, which drains into the lower by Torricelli's law.

    d(upper)/dt = k4 pump - k1 √upper, and d(lower)/dt = k2 √upper - k3 √lower. The lower level is
    measured. A keyword sets a parameter's first guess, as in `Tanks(k1=0.04)`.
    """

    states = ("upper", "lower")
    inputs = ("pump",)
    outputs = ("level",)
    units = {"upper": "V", "lower": "V", "pump": "V", "level": "V"}
    integrator = "euler"

    k1 = physid.Param(0.05, min=0.0, unit="√V/s")
    k2 = physid.Param(0.05, min=0.0, unit="√V/s")
    k3 = physid.Param(0.05, min=0.0, unit="√V/s")
    k4 = physid.Param(0.05, min=0.0, unit="1/s")

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        # The floor keeps the root's derivative finite when a tank runs dry.
        upper, lower = x.clamp(min=1e-6).sqrt()
        return torch.stack([self.k4 * u[0] - self.k1 * upper, self.k2 * upper - self.k3 * lower])

    def observe(self, x: Tensor, u: Tensor) -> Tensor:
        return x[1:]

    def initial_state(self, y: Tensor, u: Tensor) -> Tensor:
        return torch.cat([y, y])


def step_rig(upper: float, lower: float, pump: float) -> tuple[float, float]:
    """The levels of a simulated rig four seconds on. Unlike `Tanks`, it overflows.

    Args:
        upper: the upper tank's level, in volts from 0 to 10.
        lower: the lower tank's, likewise.
        pump: the pump's voltage, which is constant over the step.

    Returns:
        The next upper and lower levels.
    """
    for _ in range(4):
        outflow = 0.05 * np.sqrt(upper)
        upper += 0.042 * pump - outflow
        lower += 0.8 * outflow - 0.04 * np.sqrt(lower) + 0.6 * max(upper - 10, 0)
        upper, lower = min(upper, 10), min(lower, 10)
    return upper, lower


def simulate_cts(seed: int = 0) -> dict[str, physid.Record]:
    """Noisy records of the simulated rig, for when the measured data is not at hand.

    Args:
        seed: of the pump's multisine and of the measurement noise.

    Returns:
        The records "train" and "test", each of 1,024 samples at 4 s with noise of 0.02 V.
    """
    rng, records = np.random.default_rng(seed), {}
    for name in ("train", "test"):
        phases = rng.uniform(0, 2 * np.pi, 20)
        waves = np.sin(2 * np.pi * np.outer(np.arange(1024) / 1024, np.arange(1, 21)) + phases)
        pump = np.clip(2.9 + 0.33 * waves.sum(axis=1), 0.3, None)
        upper, lower, levels = 5.0, 5.0, []
        for voltage in pump:
            levels.append(lower)
            upper, lower = step_rig(upper, lower, voltage)
        y = np.array(levels) + 0.02 * rng.normal(size=1024)
        records[name] = physid.Record(
            pump, y, dt=4.0, inputs="pump", outputs="level", name=f"tanks {name}", simulated=True
        )
    return records
