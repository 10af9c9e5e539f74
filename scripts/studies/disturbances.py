"""Fits with process noise on simulated systems: how often intervals cover, and how time grows.

python -m scripts.studies.disturbances [--repeats 200] [--first-seed 0]
"""

import argparse
import time

import numpy as np

import physid
from tests.support.disturbances_study import (
    Pendulum,
    balanced,
    covered,
    draining,
    swinging,
)

SYSTEMS = {
    "pendulum": swinging,
    "upright pendulum in closed loop": balanced,
    "tank, uneven times and gaps": draining,
}


def long_record(samples):
    """A linear spring under random force, exact at the samples."""
    from scipy import linalg, signal

    rng, dt = np.random.default_rng(0), 0.05
    block = linalg.expm(np.array([[0, 1, 0], [-9, -0.6, 2], [0, 0, 0]]) * dt)
    top, bottom = signal.ss2tf(block[:2, :2], block[:2, 2:], [[1, 0]], [[0]])
    u = rng.uniform(-0.3, 0.3, samples // 10).repeat(10)
    y = signal.lfilter(top[0], bottom, u + 0.1 * rng.normal(size=samples))
    return physid.Record(u, y + 0.002 * rng.normal(size=samples), dt=dt, simulated=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.repeats)
    print("| Simulated system | Intervals that cover, by parameter |\n|---|---|")
    for name, system in SYSTEMS.items():
        rows = []
        for physics, record, driven, truth in map(system, seeds):
            rows.append(covered(physid.fit(physics, record, process_noise=driven), truth))
        print(f"| {name} | {', '.join(f'{s:.1%}' for s in np.mean(rows, axis=0))} |", flush=True)
    shifts, levels = [], []
    for physics, record, driven, truth in (swinging(seed, 0.0) for seed in seeds):
        free, ours = physid.fit(physics, record), physid.fit(physics, record, process_noise=driven)
        own = [(ours.parameters[name].value, free.parameters[name]) for name in truth]
        shifts.append(max(abs(value - other.value) / other.std_error for value, other in own))
        levels.append(ours.model.process_noise["speed"])
    print(
        f"\nThe pendulum undisturbed: process noise {np.median(levels):.2g} (at most "
        f"{max(levels):.2g}); the largest shift from the free run {np.median(shifts):.2g} standard "
        f"errors (at most {max(shifts):.2g})."
    )
    for samples in (10_000, 100_000, 1_000_000):
        record, began = long_record(samples), time.perf_counter()
        physid.fit(Pendulum(), record, process_noise=["speed"])
        print(f"{samples:,} samples: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()
