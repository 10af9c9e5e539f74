"""What the tests share with scripts/studies/disturbances.py."""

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


def covered(result, truth):
    intervals = (result.parameters[name].interval or (0, 0) for name in truth)
    return [low <= v <= high for (low, high), v in zip(intervals, truth.values(), strict=True)]
