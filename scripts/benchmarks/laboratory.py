"""Whole fits of small measured problems, by physid and by SciPy on hand-written equations."""

import math

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import least_squares, minimize

import physid
from tests.support.field_problems import GasOil, House, Methanol, Pinene, house_record

# Of odeint: the loosest power of ten at which all three fits reach the published six digits.
_TOLERANCE = 1e-7


def gas_oil(x, _, k1, k2, k3):
    y1, y2 = x.tolist()
    return -(k1 + k3) * y1 * y1, k1 * y1 * y1 - k2 * y2


def methanol(x, _, k1, k2, k3, k4, k5):
    y1, y2, _ = x.tolist()
    share = k1 / ((k2 + k5) * y1 + y2)
    used = 2 * k2 - share * y2 + k3 + k4
    return -y1 * used, y1 * (share * (k2 * y1 - y2) + k3), y1 * (share * (y2 + k5 * y1) + k4)


def pinene(x, _, k1, k2, k3, k4, k5):
    y1, _, y3, _, y5 = x.tolist()
    a, b, c, d, e = k1 * y1, k2 * y1, k3 * y3, k4 * y3, k5 * y5
    return -a - b, a, b - c - d + e, c, d - e


KINETICS = {
    "gas oil": ("gasoil", GasOil, gas_oil, [1, 0], 5.2366e-3),
    "methanol": ("methanol", Methanol, methanol, [1, 0, 0], 9.02229e-3),
    "pinene": ("pinene", Pinene, pinene, [100, 0, 0, 0, 0], 19.8721),
}


def kinetics(folder, name):
    """Our fit and SciPy's, once both have been seen to reach the published sum of squares."""
    file, physics, rates, x0, published = KINETICS[name]
    table = pd.read_csv(folder / "field" / "kinetics" / f"{file}.csv")
    t, y = table["t"].to_numpy(float), table[list(physics.states)].to_numpy(float)
    record, guess, seen = physid.Record(y=y, t=t), physics().k.tolist(), ~np.isnan(y)

    def ours():
        return physid.fit(physics(), record, x0=physid.Param(x0, fixed=True), weights=1.0)

    def errors(k):
        run = odeint(rates, x0, t, tuple(k.tolist()), rtol=_TOLERANCE, atol=_TOLERANCE)
        return (run - y)[seen]

    def theirs():
        return least_squares(errors, guess, bounds=(0, np.inf), method="dogbox")

    squares = np.nansum((ours().model.simulate(record) - y) ** 2), 2 * theirs().cost
    np.testing.assert_allclose(squares, published, rtol=1e-5)
    return ours, theirs


def house(folder):
    """The peer filters on the exact discretisation, and climbs the same likelihood."""
    record = house_record(folder)
    u, y, dt = record.u, record.y[:, 0], record.dt
    ramps = np.hstack([u[:-1], np.diff(u, axis=0) / dt])

    def cost(v):
        ro, ri, cw, ci, process, sensor = np.exp(v[:6])
        whole = np.zeros((6, 6))
        whole[0, :3] = -(1 / ri + 1 / ro) / cw, 1 / (ri * cw), 1 / (ro * cw)
        whole[1, :4] = 1 / (ri * ci), -1 / (ri * ci), 0, 1 / ci
        whole[2:4, 4:] = np.eye(2)
        step, a = expm(whole * dt), whole[:2, :2]
        transition, pushes = step[:2, :2], ramps @ step[:2, 2:].T
        # The disturbance's covariance over a step, from that at rest.
        lyapunov = np.kron(a, np.eye(2)) + np.kron(np.eye(2), a)
        rest = np.linalg.solve(lyapunov, [-(process**2), 0, 0, 0]).reshape(2, 2)
        added = rest - transition @ rest @ transition.T
        x, covariance = v[6:], np.zeros((2, 2))
        total = (y[0] - x[1]) ** 2 / sensor**2
        for push, measured in zip(pushes, y[1:], strict=True):
            x, covariance = transition @ x + push, transition @ covariance @ transition.T + added
            variance, error = covariance[1, 1] + sensor**2, measured - x[1]
            gain = covariance[1] / variance
            x, covariance = x + gain * error, covariance - gain[:, None] * covariance[1]
            total += error**2 / variance + math.log(variance)
        return total / 2

    def ours():
        return physid.fit(House(), record, process_noise=["Tw"])

    def theirs():
        guess = [value.item() for value in House().parameters()]
        start = np.append(np.log([*guess, 1e-3, 0.01]), [y[0], y[0]])
        return minimize(cost, start, method="L-BFGS-B")

    found = list(ours().model.parameters.values())
    np.testing.assert_allclose(found, np.exp(theirs().x[:4]), rtol=2e-3)
    return ours, theirs
