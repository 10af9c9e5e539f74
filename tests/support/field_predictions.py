"""The field problems that have a test record.

Each is a function from the data folder to the physics, the training records, further arguments of
`fit`, and a function from a model to its test error.
"""

import numpy as np
import torch
from scipy.io import loadmat

import physid
from physid import Param
from tests.support.field_problems import Ball, House, ball_record, battery_parts, exchanger_parts


def split(physics, record, end):
    """Trained on the first samples, and scored on the rest of the same run."""

    def score(model):
        return float(np.sqrt(np.mean((model.simulate(record) - record.y)[end:] ** 2)))

    return physics, record[:end], {}, score


def battery(folder):
    cell, record, thinned = battery_parts(folder)
    train, test = [thinned(record("0p5C"), 1), thinned(record("2C"), 30)], thinned(record("1C"), 30)
    return cell(), train, {"x0": Param([1.0, 0.0, 0.0], fixed=True)}, lambda m: m.rmse(test)


class SunnyHouse(House):
    inputs = (*House.inputs, "I_sol")


def house(folder):
    path = folder / "field" / "house" / "armadillo_data_H2.csv"
    record = physid.read(path, inputs=SunnyHouse.inputs, outputs="T_int", time="Time")[:-1]
    return split(SunnyHouse(Ro=0.01, Cw=1e7, Ci=1e6), record, 160)


class Heaters(physid.Physics):
    states, inputs, outputs = ("H1", "H2", "T1", "T2"), ("Q1", "Q2"), ("y1", "y2")
    U, Us, a1, a2, tau, Ta = (Param(guess, min=0) for guess in (10, 20, 0.01, 0.0075, 15, 21))

    def dynamics(self, x, u):
        heaters, room, e = x[:2] + 273.15, self.Ta + 273.15, 0.9 * 5.67e-8
        across = self.Us * (heaters.flip(0) - heaters) + e * (heaters.flip(0) ** 4 - heaters**4)
        lost = self.U * (room - heaters) + e * (room**4 - heaters**4)
        heat = 1e-3 * lost + 2e-4 * across + torch.stack([self.a1, self.a2]) * u
        return torch.cat([heat / 2, (x[:2] - x[2:]) / self.tau])

    def observe(self, x, u):
        return x[2:]

    def initial_state(self, y, u):
        return torch.cat([y, y])


def heaters(folder):
    train, test = (
        physid.read(folder / "field" / "heaters" / name, inputs=[1, 2], outputs=[3, 4], time=0)
        for name in ("steps.txt", "random.txt")
    )
    return Heaters(), train, {}, lambda model: model.rmse(test, x0=np.tile(test.y[0], 2))


class Pendulum(physid.Physics):
    states, outputs = ("angle", "speed"), ("y",)
    w2, c = Param(50.0), Param(0.1)

    def dynamics(self, x, u):
        return torch.stack([x[1], -self.w2 * torch.sin(x[0]) - self.c * x[1]])

    def observe(self, x, u):
        return x[:1]


def pendulum(folder):
    path = folder / "field" / "pendulum" / "SinglePendulumDataForParameterEstimation.mat"
    cells = loadmat(path, simplify_cells=True)
    train, test = (
        physid.Record(y=np.hstack(cells[name])[0, ::5] - np.pi, dt=0.005)
        for name in ("Y_id", "Y_vad")
    )
    return Pendulum(), train, {}, lambda model: model.rmse(test, warmup=100)


TESTED = {
    "battery": battery,
    "house": house,
    "ball and beam": lambda folder: split(Ball(), ball_record(folder), 700),
    "heaters": heaters,
    "pendulum": pendulum,
    "exchanger": lambda folder: split(*exchanger_parts(folder), 3000),
}
