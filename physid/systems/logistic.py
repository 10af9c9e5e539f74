"""The logistic map: chaotic at the first guess of 3.9, and periodic at the true 3.5."""

import torch
from torch import Tensor

import physid


class Logistic(physid.Physics):
    """The map x[k + 1] = growth x[k] (1 - x[k]) (May 1976). It has no input, and x is measured.

    A keyword sets the first guess, as in `Logistic(growth=3.2)`.
    """

    states = ("population",)
    continuous = False

    growth = physid.Param(3.9)

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        return self.growth * x * (1 - x)


def simulate_logistic(x0: float = 0.34, steps: int = 100) -> dict[str, physid.Record]:
    """Noise-free runs at a growth rate of 3.5; the test record starts from another state.

    Args:
        x0: the training record's initial state, between 0 and 1.
        steps: the number of samples in each record.

    Returns:
        The records "train" and "test".
    """
    cell, records = physid.PhysicsCell(Logistic(growth=3.5)), {}
    for name, start in (("train", x0), ("test", 0.2)):
        _, y = cell.unroll(torch.tensor([start], dtype=torch.float64), steps)
        records[name] = physid.Record(y=y, dt=1.0, name=f"logistic {name}", simulated=True)
    return records
