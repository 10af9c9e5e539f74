"""Fits with process noise on simulated systems: how often intervals cover, and how time grows.

python -m scripts.study_disturbances [--repeats 200] [--first-seed 0]
"""

import argparse
import time

import numpy as np
import torch

import physid
from physid import Param

_SUBSTEPS = 40


class Pendulum(physid.Physics):
    states, inputs, outputs = ("angle", "speed"), ("torque",), ("y",)
    gravity, damping, gain = Param(6.0), Param(0.3), Param(1.0)

    def dynamics(self, x, u):
        push = self.gain * u[0] - self.gravity * torch.sin(x[0]) - self.damping * x[1]
        return torch.stack([x[1], push])

    def observe(self, x, u):
        return x[:1]


class Tank(physid.Physics):
    states, inputs = ("level",), ("pump",)
    drain, gain = Param(1.0, min=0), Param(0.5)

    def dynamics(self, x, u):
        return self.gain * u - self.drain * torch.sqrt(x.clamp(min=1e-6))


def _pendulum(x, u, gravity, damping, gain):
    return np.array([x[1], gain * u - gravity * np.sin(x[0]) - damping * x[1]])


def _tank(x, u, drain, gain):
    return gain * u - drain * np.sqrt(x)


def _simulated(field, truth, x0, levels, noise, t, control, rng):
    """Heun's method with noise. `control(k, y)` sees the outputs up to sample k."""
    x, u, y = np.array(x0), np.zeros(len(t)), np.zeros(len(t))
    for k, gap in enumerate(np.diff(t, append=t[-1])):
        y[k] = x[0] + noise * rng.normal()
        u[k], h = control(k, y), gap / _SUBSTEPS
        for push in np.sqrt(h) * np.array(levels) * rng.normal(size=(_SUBSTEPS, len(x))):
            slope = field(x, u[k], **truth)
            x = x + h / 2 * (slope + field(x + h * slope + push, u[k], **truth)) + push
    return u, y


def swinging(seed, disturbance=0.4):
    rng, t = np.random.default_rng(seed), 0.05 * np.arange(400)
    truth, steps = {"gravity": 9.0, "damping": 0.6, "gain": 2.0}, rng.uniform(-2.5, 2.5, 40)
    arguments = [0.5, 0.0], [0, disturbance], 0.02, t, lambda k, _: steps[k // 10], rng
    u, y = _simulated(_pendulum, truth, *arguments)
    return Pendulum(), physid.Record(u, y, t=t, simulated=True), ["speed"], truth


def balanced(seed, disturbance=0.3):
    """Upright, so unstable, under a controller that acts on the noisy angle."""
    rng, t = np.random.default_rng(seed), 0.02 * np.arange(600)
    truth, goals = {"gravity": -9.0, "damping": 0.6, "gain": 2.0}, rng.uniform(-0.5, 0.5, 12)

    def control(k, y):
        return 15 * (goals[k // 50] - y[k]) - 3 * (y[k] - y[max(k - 1, 0)]) / 0.02

    u, y = _simulated(_pendulum, truth, [0.1, 0.0], [0, disturbance], 0.003, t, control, rng)
    return Pendulum(gravity=-4.0), physid.Record(u, y, t=t, simulated=True), ["speed"], truth


def draining(seed, disturbance=0.05):
    """On uneven times, with a fifth of the samples missing."""
    rng = np.random.default_rng(seed)
    t, truth = rng.uniform(0.1, 0.9, 300).cumsum(), {"drain": 0.5, "gain": 0.8}
    steps = rng.uniform(0.6, 1.8, 20)
    u, y = _simulated(_tank, truth, [3.0], [disturbance], 0.05, t, lambda k, _: steps[k // 15], rng)
    y[rng.random(len(y)) < 0.2] = np.nan
    return Tank(), physid.Record(u, y, t=t, simulated=True), True, truth


SYSTEMS = {
    "pendulum": swinging,
    "upright pendulum in closed loop": balanced,
    "tank, uneven times and gaps": draining,
}


def covered(result, truth):
    intervals = (result.parameters[name].interval or (0, 0) for name in truth)
    return [low <= v <= high for (low, high), v in zip(intervals, truth.values(), strict=True)]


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
