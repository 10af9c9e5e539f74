"""A model of twenty states, which the speed benchmark uses too."""

import numpy as np
import torch

import physid

MASSES = 10


class Chain(physid.Physics):
    """Masses on springs in a row, with the first one pushed."""

    states = tuple(f"{kind}{i}" for kind in "qv" for i in range(MASSES))
    inputs = ("force",)
    outputs = tuple(f"y{i}" for i in range(MASSES))
    integrator = "rk4"  # as the peers have it
    stiffness = physid.Param(np.linspace(2, 3, MASSES))
    damping = physid.Param(np.linspace(0.3, 0.5, MASSES))

    def dynamics(self, x, u):
        q, v = x[:MASSES], x[MASSES:]
        pull = self.stiffness * (torch.cat([q[1:], q.new_zeros(1)]) - q)
        return torch.cat([v, pull - torch.cat([-u, pull[:-1]]) - self.damping * v])

    def observe(self, x, u):
        return x[:MASSES]
