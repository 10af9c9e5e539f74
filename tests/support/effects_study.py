"""What the tests share with scripts/studies/effects.py."""

import numpy as np
import torch

import physid
from physid import Param

_SUBSTEPS = 50


class Spring(physid.Physics):
    states, inputs, outputs = ("position", "speed"), ("force",), ("y",)
    stiffness, damping, gain = Param(3.0), Param(1.0), Param(3.0)

    def dynamics(self, x, u):
        push = self.gain * u[0] - self.stiffness * x[0] - self.damping * x[1]
        return torch.stack([x[1], push])

    def observe(self, x, u):
        return x[:1]


class Cascade(physid.Physics):
    """Both levels are measured."""

    states, inputs, outputs = ("upper", "lower"), ("pump",), ("y1", "y2")
    inflow, outflow, drain = Param(1.0), Param(0.7), Param(0.7)

    def dynamics(self, x, u):
        first, second = x.clamp(min=1e-6).sqrt()
        passed = self.outflow * first
        return torch.stack([self.inflow * u[0] - passed, passed - self.drain * second])


def _spring(x, u):
    return np.array([x[1], 4 * u - 4 * x[0] - 0.8 * x[1]])


def _cascade(x, u):
    first, second = np.sqrt(np.maximum(x, 1e-6))
    return np.array([0.8 * u - 0.6 * first, 0.6 * first - 0.5 * second])


# The physics, its true field, first state, sample time, the input's range and the outputs' count.
SPRING = Spring, _spring, [0.0, 0.0], 0.1, (-1.0, 1.0), 1
CASCADE = Cascade, _cascade, [1.5, 2.0], 0.5, (0.2, 1.8), 2

# Each kind's system, its value, and the words that its sentence must hold.
HIDDEN = {
    "dead zone": (SPRING, 0.2, "force has a dead zone"),
    "input saturation": (SPRING, 0.6, "force is in saturation"),
    "dead time": (SPRING, 0.26, "force acts after a dead time"),
    "input lag": (CASCADE, 1.5, "pump acts through a lag"),
    "input offset": (CASCADE, 0.2, "pump acts with an offset"),
    "exponent": (CASCADE, 1.4, "pump acts with an exponent"),
    "ceiling": (CASCADE, 2.6, "upper stops at a ceiling"),
    "floor": (CASCADE, 1.6, "lower stops at a floor"),
    "dry friction": (SPRING, 0.3, "speed meets dry friction"),
    "drag": (SPRING, 0.6, "speed meets a drag"),
    "hinge": (SPRING, 0.4, "position is above"),
    "power": (SPRING, 1.0, "position to the power 3"),
    "sensor offset": (CASCADE, 0.3, "y2 has an offset"),
    "sensor gain": (CASCADE, 1.2, "y2 has a gain"),
    "sensor saturation": (SPRING, 0.8, "y is in saturation"),
    "sensor lag": (CASCADE, 1.5, "y2 has a lag"),
}


def simulated(system, kinds, seed, samples=600):
    """By Heun's method on short steps, with noise of 1% of each output's spread."""
    _, field, x0, dt, span, count = system
    rng, h = np.random.default_rng(seed), dt / _SUBSTEPS
    given = rng.uniform(*span, samples // 15).repeat(15)
    has = {kind: HIDDEN[kind][1] * rng.uniform(0.85, 1.15) for kind in kinds}
    late = np.arange(samples * _SUBSTEPS) - round(has.get("dead time", 0) / h)
    u = given.repeat(_SUBSTEPS)[late.clip(0)] + has.get("input offset", 0)
    u = u - u.clip(-has.get("dead zone", 0), has.get("dead zone", 0))
    u = u.clip(-has.get("input saturation", np.inf), has.get("input saturation", np.inf))
    u = np.sign(u) * np.abs(u) ** has.get("exponent", 1)

    def slope(z, v):
        """z is the state, the lagged input and the lagged last output."""
        rate = field(z[:2], z[2] if "input lag" in has else v)
        rate[1] -= has.get("dry friction", 0) * np.tanh(z[1] / 0.02)
        rate[1] -= has.get("drag", 0) * z[1] * abs(z[1]) + has.get("power", 0) * z[0] ** 3
        rate[1] -= 4 * max(z[0] - has.get("hinge", np.inf), 0)
        lags = (
            (v - z[2]) / has.get("input lag", 1),
            (z[count - 1] - z[3]) / has.get("sensor lag", 1),
        )
        return np.append(rate, lags)

    z, y = np.array([*x0, u[0], x0[count - 1]]), np.zeros((samples, count))
    for k, held in enumerate(u.reshape(samples, -1)):
        y[k] = [*z[: count - 1], z[3] if "sensor lag" in has else z[count - 1]]
        for v in held:
            first = slope(z, v)
            z = z + h / 2 * (first + slope(z + h * first, v))
            excess = max(z[0] - has.get("ceiling", np.inf), 0)
            z[:2] = z[0] - excess, max(z[1] + 0.7 * excess, has.get("floor", -np.inf))
    y[:, -1] = has.get("sensor gain", 1) * y[:, -1] + has.get("sensor offset", 0)
    y = y.clip(max=has.get("sensor saturation", np.inf))
    y += 0.01 * y.std(axis=0) * rng.normal(size=y.shape)
    return physid.Record(given, y, dt=dt, simulated=True), has
