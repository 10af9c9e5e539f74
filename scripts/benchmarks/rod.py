"""A heated rod of many cells, with one thermometer and three parameters. The data is simulated.

    python -m scripts.benchmarks.rod fixed|free|scipy

prints the seconds of one whole fit in a new process, so that compiling counts and importing not.
"""

import gc
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares

import physid
import physid.identification
from scripts.benchmarks.timing import timed

CELLS, SAMPLES, SENSOR, NOISE = 300, 1000, 10, 0.002
TRUTH, GUESS = np.array([0.4, 0.002, 1.0]), np.array([0.3, 0.003, 0.8])


class Rod(physid.Physics):
    states, inputs, outputs = tuple(f"T{i}" for i in range(CELLS)), ("power",), ("sensor",)
    conduction, loss, gain = (physid.Param(guess, min=0) for guess in GUESS)

    def dynamics(self, x, u):
        flow = self.conduction * (x[:-1] - x[1:])
        return torch.cat([self.gain * u, flow]) - torch.cat([flow, x.new_zeros(1)]) - self.loss * x

    def observe(self, x, u):
        return x[SENSOR : SENSOR + 1]


def simulate(k, power):
    """One RK4 step a sample, which errs by far less than the noise."""
    conduction, loss, gain = k
    x, flow, outputs = np.zeros(CELLS), np.zeros(CELLS + 1), []

    def rates(x):
        np.multiply(x[:-1] - x[1:], conduction, out=flow[1:-1])
        return flow[:-1] - flow[1:] - loss * x

    for u in power:
        outputs.append(x[SENSOR])
        flow[0] = gain * u
        k1 = rates(x)
        k2 = rates(x + k1 / 2)
        k3 = rates(x + k2 / 2)
        x = x + (k1 + rates(x + k3) + 2 * (k2 + k3)) / 6
    return np.array(outputs)


def data():
    rng = np.random.default_rng(0)
    power = rng.uniform(0, 1, SAMPLES // 50).repeat(50)
    return power, simulate(TRUTH, power) + NOISE * rng.normal(size=SAMPLES)


def fit(who, power, y):
    """The parameters. physid's summary is part of its work."""
    if who == "scipy":
        return least_squares(lambda k: simulate(k, power) - y, GUESS, method="lm").x
    x0 = physid.Param(np.zeros(CELLS), fixed=True) if who == "fixed" else None
    result = physid.fit(Rod(), physid.Record(power, y, dt=1.0, simulated=True), x0=x0)
    str(result)
    return list(result.model.parameters.values())


def in_new_process(start):
    command, root = [sys.executable, "-m", __name__, start], Path(__file__).parents[2]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=root).stdout)


if __name__ == "__main__":
    gc.collect()  # What importing has left.
    found, seconds = timed(partial(fit, sys.argv[1], *data()))
    np.testing.assert_allclose(found, TRUTH, rtol=0.02)
    print(seconds)
