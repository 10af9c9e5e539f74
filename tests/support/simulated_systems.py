"""Simulated systems with known answers, for the studies and the tests.

Their data comes from SciPy's integrator, so it owes nothing to physid's own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp

import physid
from physid import Param


class Pendulum(physid.Physics):
    states, inputs, outputs = ("angle", "rate"), ("torque",), ("sensor",)
    gravity, damping, gain = Param(9.0, min=0), Param(0.3, min=0), Param(2.0)

    def dynamics(self, x, u):
        return torch.stack(
            [x[1], self.gain * u[0] - self.gravity * x[0].sin() - self.damping * x[1]]
        )

    def observe(self, x, u):
        return x[:1]


class VanDerPol(physid.Physics):
    states, outputs = ("position", "velocity"), ("sensor",)
    mu, stiffness = Param(1.5, min=0), Param(2.0, min=0)

    def dynamics(self, x, u):
        return torch.stack([x[1], self.mu * (1 - x[0] ** 2) * x[1] - self.stiffness * x[0]])

    def observe(self, x, u):
        return x[:1]


class Reactor(physid.Physics):
    """A stirred tank with an exothermic reaction, cooled through its jacket."""

    states, inputs = ("concentration", "temperature"), ("coolant",)
    rate, activation = Param(0.6, min=0), Param(4000.0, min=0)
    heat, cooling = Param(80.0, min=0), Param(2.0, min=0)

    def dynamics(self, x, u):
        reaction = self.rate * torch.exp(self.activation * (1 / 350 - 1 / x[1])) * x[0]
        warming = 350 - x[1] + self.heat * reaction + self.cooling * (u[0] - x[1])
        return torch.stack([1 - x[0] - reaction, warming])


class Motor(physid.Physics):
    states, inputs = ("current", "speed"), ("voltage",)
    resistance, inductance = Param(1.2, min=0), Param(4e-3, min=1e-6)
    constant, inertia, friction = Param(0.05, min=0), Param(4e-5, min=1e-9), Param(4e-4, min=0)

    def dynamics(self, x, u):
        current, speed = x
        return torch.stack(
            [
                (u[0] - self.resistance * current - self.constant * speed) / self.inductance,
                (self.constant * current - self.friction * speed) / self.inertia,
            ]
        )


class Lorenz(physid.Physics):
    states = ("x", "y", "z")
    sigma, rho, beta = Param(10.0, min=0), Param(28.0, min=0), Param(8 / 3, min=0)

    def dynamics(self, state, u):
        x, y, z = state
        return torch.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])


class Predators(physid.Physics):
    states = ("prey", "predators")
    birth, hunting, death, growth = (Param(value, min=0) for value in (1.1, 0.4, 0.8, 0.2))

    def dynamics(self, x, u):
        return x * torch.stack([self.birth - self.hunting * x[1], self.growth * x[0] - self.death])


class Spring(physid.Physics):
    states, inputs, outputs = ("position", "velocity"), ("force",), ("sensor",)
    stiffness, damping, gain = Param(2.0, min=0), Param(0.4, min=0), Param(1.5)

    def dynamics(self, x, u):
        return torch.stack([x[1], self.gain * u[0] - self.stiffness * x[0] - self.damping * x[1]])

    def observe(self, x, u):
        return x[:1]


class Heater(physid.Physics):
    states, inputs = ("temperature",), ("power",)
    leak, gain = Param(0.3, min=0), Param(1.0)

    def dynamics(self, x, u):
        return self.gain * u - self.leak * x


@dataclass(frozen=True)
class Case:
    """A physics whose declared values are the truth, and an experiment on it."""

    physics: type
    x0: tuple
    dt: float
    samples: int
    hold: int = 10  # samples between changes of the input
    input_range: tuple = (-1.0, 1.0)
    # A term that the true system has and the physics lacks: (state, label, function of x).
    hidden: tuple = None

    @property
    def truth(self):
        return {name: value.item() for name, value in self.physics().named_parameters()}

    def record(self, seed, noise=0.02):
        """`noise` is a share of each output's spread."""
        rng, physics = np.random.default_rng(seed), self.physics()
        levels = rng.uniform(
            *self.input_range, (-(-self.samples // self.hold), len(physics.inputs))
        )
        x, states = np.array(self.x0, float), []

        def rates(_, x, u):
            values = physics.dynamics(torch.from_numpy(x), u).numpy()
            if self.hidden:
                values[physics.states.index(self.hidden[0])] += self.hidden[2](x)
            return values

        times = np.arange(self.hold + 1) * self.dt
        with torch.no_grad():
            for u in torch.tensor(levels):
                run = solve_ivp(
                    rates, times[[0, -1]], x, "DOP853", times, args=(u,), rtol=1e-7, atol=1e-9
                )
                x = run.y[:, -1].copy()
                states += list(run.y.T[:-1])
            y = np.array([physics.observe(torch.tensor(x), None) for x in states[: self.samples]])
        y += noise * y.std(axis=0) * rng.normal(size=y.shape)
        u = levels.repeat(self.hold, axis=0)[: self.samples] if physics.inputs else None
        return physid.Record(u, y, dt=self.dt, name=self.physics.__name__, simulated=True)

    def guess(self, seed, factor=3.0):
        """With every parameter too large or too small by `factor`."""
        rng = np.random.default_rng([seed, 1])
        return self.physics(**{k: v * factor ** rng.choice([-1, 1]) for k, v in self.truth.items()})

    def error(self, model):
        """The largest relative error of a parameter."""
        return max(abs(model.parameters[name] / value - 1) for name, value in self.truth.items())


WRONG_GUESSES = {
    "pendulum": Case(Pendulum, (2.0, 0.0), 0.05, 600, input_range=(-1.5, 1.5)),
    "Van der Pol": Case(VanDerPol, (1.0, 1.0), 0.05, 800, hold=100),
    "reactor": Case(Reactor, (0.6, 345.0), 0.05, 600, hold=30, input_range=(310.0, 360.0)),
    "DC motor": Case(Motor, (0.0, 0.0), 1e-3, 600, hold=30, input_range=(-12.0, 12.0)),
    "Lorenz": Case(Lorenz, (-8.0, 7.0, 27.0), 0.02, 1000, hold=200),
    "predators and prey": Case(Predators, (10.0, 2.0), 0.1, 500, hold=100),
}
HIDDEN_TERMS = {
    "heater that radiates": Case(
        Heater,
        (0.5,),
        0.2,
        500,
        25,
        (0.0, 3.0),
        ("temperature", "temperature**3", lambda x: -0.04 * x[0] ** 3),
    ),
    "spring that hardens": Case(
        Spring,
        (0.5, 0.0),
        0.1,
        800,
        15,
        (-2.0, 2.0),
        ("velocity", "position**3", lambda x: -0.8 * x[0] ** 3),
    ),
    "prey that crowds": Case(
        Predators,
        (10.0, 2.0),
        0.1,
        500,
        100,
        hidden=("prey", "prey**2", lambda x: -0.02 * x[0] ** 2),
    ),
    "Lorenz with a coupling": Case(
        Lorenz, (-8.0, 7.0, 27.0), 0.02, 1000, 200, hidden=("x", "y*z", lambda x: 0.1 * x[1] * x[2])
    ),
}
