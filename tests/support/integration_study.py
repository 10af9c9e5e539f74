"""What the tests share with scripts/studies/integration.py."""

import numpy as np
import torch

import physid


def unrolled(system, k=None, **options):
    physics = system.physics(k)
    return physics, physid.PhysicsCell(physics).unroll(system.x0, system.u, t=system.t, **options)[
        0
    ]


def solution_error(system, tolerance=1e-10):
    """The largest, as a share of its state's range."""
    exact = system.solution(tolerance=tolerance)
    return np.max(np.abs(unrolled(system)[1].detach().numpy() - exact) / np.ptp(exact, axis=0))


def gradient_error(system, **options):
    """Of a sum of squares by the parameters' logarithms, against central differences."""
    k, (physics, states) = np.array(system.k, float), unrolled(system, **options)
    scale = states.detach().std(dim=0)

    def cost(states):
        return (states / scale - 0.3).square().mean()

    ours = torch.autograd.grad(cost(states), physics.k)[0].numpy() * k
    costs = [
        [cost(unrolled(system, k * (1 + sign * shift))[1]).item() for sign in (1, -1)]
        for shift in 1e-5 * np.eye(len(k))
    ]
    differences = -np.diff(costs).ravel() / 2e-5
    return np.linalg.norm(ours - differences) / np.linalg.norm(differences)
