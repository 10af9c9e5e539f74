"""Error control against SciPy on simulated systems: solutions, gradients and the fit's bias.

python -m scripts.study_integration [--seeds 5]
"""

import argparse

import numpy as np
import torch

import physid
from scripts.hard_systems import SYSTEMS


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(100, 100 + parser.parse_args().seeds)
    print("| System | Solution | Gradient | Worst bias (standard errors) |\n" + "|---" * 4 + "|")
    for name, system in SYSTEMS.items():
        bias = max(system.bias(seed) for seed in seeds)
        errors = f"{solution_error(system):.0e} | {gradient_error(system):.0e}"
        print(f"| {name} | {errors} | {bias:.1g} |", flush=True)


if __name__ == "__main__":
    main()
