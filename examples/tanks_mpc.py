"""Identify the simulated tanks, then drive them to a set-point from the measured level alone.

python examples/tanks_mpc.py        (needs the "casadi" extra, and a C compiler called cc)
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import casadi
import numpy as np
import torch

import physid
from physid.systems import Tanks, simulate_cts, step_rig

SET_POINT, HORIZON = 7.0, 40


class DisturbedTanks(Tanks):
    """The filter puts what the physics misses into `inflow`, so that no offset remains."""

    states = ("upper", "lower", "inflow")

    def dynamics(self, x, u):
        upper, lower = super().dynamics(x[:2], u)
        return torch.stack([upper, lower + x[2], 0 * x[2]])

    def observe(self, x, u):
        return x[1:2]

    def initial_state(self, y, u):
        return torch.cat([y, y, 0 * y])


def identify():
    return physid.fit(DisturbedTanks(), simulate_cts()["train"], process_noise=["inflow"]).model


def controller(model):
    """A function from the state to the next pump voltage."""
    step, problem = model.to_casadi(), casadi.Opti()
    pump, start = problem.variable(1, HORIZON), problem.parameter(len(model.states))
    _, levels = step.mapaccum(HORIZON)(start, pump)
    problem.minimize(casadi.sumsqr(levels - SET_POINT) + 5 * casadi.sumsqr(casadi.diff(pump)))
    problem.subject_to(problem.bounded(0.5, pump, 4.0))
    problem.set_initial(pump, 3.0)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return problem.to_function("control", [start], [pump[0]])


def compiled(model):
    """The C export, as a controller's firmware would hold it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, library = Path(folder, "tanks.c"), Path(folder, "tanks.so")
        model.to_c(source, prefix="tanks")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def doubles(*values):
    return (ctypes.c_double * len(values))(*values)


def control(model, steps=200):
    """The rig's level at each step. The controller sees only a noisy measurement of it."""
    choose, c, rng = controller(model), compiled(model), np.random.default_rng(0)
    n = len(model.states)
    # In C, the filter's memory is `double filter[TANKS_FILTER_SIZE]`.
    memory, state = doubles(*[0] * (n + n * (n + 1) // 2)), doubles(*[0] * n)
    c.tanks_filter_init(memory, c.tanks_x0, c.tanks_x0_sd)
    rig, pump, levels = (5.0, 5.0), 0.0, []
    for _ in range(steps):
        measured = rig[1] + 0.02 * rng.normal()
        failed = c.tanks_filter_correct(memory, doubles(pump), doubles(measured), None)
        c.tanks_filter_state(memory, state)
        pump = float(choose(state[:]))
        if failed or c.tanks_filter_advance(memory, doubles(pump)):
            raise RuntimeError("The filter diverged.")
        rig = step_rig(*rig, pump)
        levels.append(rig[1])
    return np.array(levels)


if __name__ == "__main__":
    levels = control(identify())
    print(f"Simulated tanks, set-point {SET_POINT} V. Every 100 s: {levels[24::25].round(2)}")
