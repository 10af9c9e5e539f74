"""Simulated systems that are hard to integrate, with SciPy's solutions at tight tolerance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp

import physid


@dataclass(frozen=True)
class System:
    """`rates(m, k, x, u)` is written for either library `m`, and `k` holds the true parameters."""

    rates: Callable
    k: tuple
    x0: tuple
    t: np.ndarray
    hold: int = 0  # samples between jumps of the input; without, there is none
    method: str = "DOP853"
    stepper: Callable = None  # (k, x, u, dt) to the next state, where SciPy alone cannot cope

    @property
    def u(self):
        if not self.hold:
            return np.zeros((len(self.t), 0))
        levels = np.random.default_rng(0).uniform(-1, 1, (len(self.t) // self.hold + 1, 1))
        return levels.repeat(self.hold, axis=0)[: len(self.t)]

    def physics(self, k=None, **settings):
        members = {
            "states": tuple(f"x{i}" for i in range(len(self.x0))),
            "inputs": ("u",) * bool(self.hold),
            "k": physid.Param(self.k if k is None else k, min=0),
            "dynamics": lambda own, x, u: torch.stack(self.rates(torch, own.k, x, u)),
        }
        return type("Hard", (physid.Physics,), members)(**settings)

    def solution(self, k=None, tolerance=1e-10):
        k, states = self.k if k is None else k, [np.array(self.x0, float)]
        for dt, u in zip(np.diff(self.t), self.u, strict=False):
            if self.stepper:
                states.append(self.stepper(k, states[-1], u[0], dt))
                continue
            run = solve_ivp(
                lambda _, x, u=u: self.rates(np, k, x, u),
                (0, dt),
                states[-1],
                self.method,
                rtol=tolerance,
                atol=tolerance * 1e-4,
            )
            states.append(run.y[:, -1])
        return np.array(states)

    def record(self, y):
        return physid.Record(self.u if self.hold else None, y, t=self.t, simulated=True)

    def fit(self, y, seed):
        """With the defaults, from guesses that are all off by a quarter."""
        guess = np.array(self.k) * 1.25 ** np.random.default_rng(seed).choice([-1, 1], len(self.k))
        return physid.fit(self.physics(guess), self.record(y), x0=physid.Param(self.x0, fixed=True))

    def bias(self, seed, noise=0.01, tolerance=1e-10):
        """How far a Gauss-Newton step on SciPy's solution moves the fit, in its standard errors."""
        truth = self.solution(tolerance=tolerance)
        y = truth + noise * truth.std(axis=0) * np.random.default_rng(seed).normal(size=truth.shape)
        # The quadratic error bars, which a parameter has even if the data bounds it on one side.
        found = physid.analysis.identifiability(self.fit(y, seed).model, self.record(y))

        def errors(k):
            return ((self.solution(k, tolerance) - y) / y.std(axis=0)).ravel()

        here = errors(found.values)
        shifts = 0.01 * np.diag(found.std_errors)
        jacobian = np.transpose([(errors(found.values + shift) - here) / 0.01 for shift in shifts])
        return np.abs(np.linalg.lstsq(jacobian, here)[0]).max()


def robertson(m, k, x, u):
    a, b, c = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1] * x[2]
    return [c - a, a - b - c, b]


def motor(m, k, x, u):
    return [k[0] * (u[0] - x[0] - 0.5 * x[1]), k[1] * x[0] - k[2] * x[1]]


def lag(m, k, x, u):
    return [k[0] * (u[0] - x[0]), k[1] * (x[0] - x[1])]


def spring(m, k, x, u):
    return [x[1], -k[0] * x[0] - k[1] * x[1]]


def relaxation(m, k, x, u):
    return [x[1], k[0] * (1 - x[0] ** 2) * x[1] - k[1] * x[0]]


def monod(m, k, x, u):
    growth = k[0] * x[1] / (k[1] + x[1]) * x[0]
    return [growth, -growth / k[2]]


def chain(m, k, x, u):
    return [-k[0] * x[0], k[0] * x[0] - k[1] * x[1]]


def stop(m, k, x, u):
    return [x[1], u[0] - k[0] * x[0] - k[1] * x[1] - k[2] * m.clip(x[0] - 0.1, 0, None)]


def friction(m, k, x, u):
    return [x[1], u[0] - k[0] * x[0] - k[1] * m.sign(x[1])]


def friction_step(k, x, u, dt):
    """In closed form: half swings about a shifted centre, until the mass sticks."""
    (position, velocity), rate = x, np.sqrt(k[0])
    while dt > 0 and (velocity or abs(u - k[0] * position) > k[1]):
        way = np.sign(velocity or u - k[0] * position)
        centre = (u - way * k[1]) / k[0]
        swing = complex(position - centre, velocity / rate)
        to_rest = np.angle(way * swing) / rate if velocity else np.pi / rate
        swing *= np.exp(-1j * rate * min(dt, to_rest))
        position, velocity = centre + swing.real, rate * swing.imag * (dt < to_rest)
        dt -= to_rest
    return np.array([position, velocity])


def brim(m, k, x, u):
    net = k[0] * (1.2 + u[0]) - k[1] * x[0]
    return [m.where((x[0] >= 1) & (net > 0), 0 * net, net)]


def brim_step(k, x, u, dt):
    rest = k[0] * (1.2 + u) / k[1]
    return np.minimum(rest + (x - rest) * np.exp(-k[1] * dt), 1)


def even(samples, dt):
    return np.arange(samples) * dt


def logarithmic(first, last, samples):
    return np.r_[0, np.geomspace(first, last, samples)]


SYSTEMS = {
    "Robertson, to t = 1e5": System(
        robertson, (0.04, 3e7, 1e4), (1, 0, 0), logarithmic(1e-4, 1e5, 30), method="Radau"
    ),
    "relaxation oscillator": System(relaxation, (50, 1), (2, 0), even(40, 3), method="Radau"),
    "lag, step of 0.01 time constants": System(lag, (1, 0.5), (0, 0), even(400, 0.01), 100),
    "motor, step of 3 time constants": System(motor, (30, 2, 0.5), (0, 0), even(60, 0.1), 3),
    "motor, step of 100 time constants": System(motor, (1e3, 2, 0.5), (0, 0), even(60, 0.1), 3),
    "spring, 3 samples a period": System(spring, (4, 0.05), (1, 0), even(60, 1)),
    "chain, log-spaced samples": System(chain, (2, 0.02), (1, 0), logarithmic(0.01, 200, 20)),
    "Monod batch, hourly": System(monod, (0.45, 0.8, 0.5), (0.1, 20), even(17, 1)),
    "spring with an end stop": System(stop, (4, 0.5, 60), (0, 0), even(80, 0.2), 10),
    "dry friction that sticks": System(
        friction, (1, 0.3), (0, 0), even(200, 0.2), 15, stepper=friction_step
    ),
    "tank that stops at its brim": System(
        brim, (1, 1), (0.2,), even(100, 0.5), 5, stepper=brim_step
    ),
}
