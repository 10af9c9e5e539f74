"""Other people's measured problems, each written as a user would and fitted with the defaults.

A problem is a function from the data folder to rows of (quantity, our value, the reference).
docs/results.md names the sources.
"""

import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat

import physid
from physid import Param


class GasOil(physid.Physics):
    states = ("y1", "y2")
    k = Param([0.0] * 3, min=0)

    def dynamics(self, x, u):
        k1, k2, k3 = self.k
        return torch.stack([-(k1 + k3) * x[0] ** 2, k1 * x[0] ** 2 - k2 * x[1]])


class Methanol(physid.Physics):
    states = ("y1", "y2", "y3")
    k = Param([1.0] * 5, min=0)

    def dynamics(self, x, u):
        (k1, k2, k3, k4, k5), (y1, y2, _) = self.k, x
        share = k1 / ((k2 + k5) * y1 + y2)
        used = 2 * k2 - share * y2 + k3 + k4
        return y1 * torch.stack([-used, share * (k2 * y1 - y2) + k3, share * (y2 + k5 * y1) + k4])


class Pinene(physid.Physics):
    states = ("y1", "y2", "y3", "y4", "y5")
    k = Param([0.0] * 5, min=0)

    def dynamics(self, x, u):
        a, b, c, d, e = self.k * x[[0, 0, 2, 2, 4]]
        return torch.stack([-a - b, a, b - c - d + e, c, d - e])


def kinetics(name, physics, x0, published):
    def problem(folder):
        table = pd.read_csv(folder / "field" / "kinetics" / f"{name}.csv")
        record = physid.Record(y=table[list(physics.states)], t=table["t"])
        result = physid.fit(physics(), record, x0=Param(x0, fixed=True), weights=1.0)
        squares = np.nansum((result.model.simulate(record) - record.y) ** 2)
        return [("sum of squares", squares, published)]

    return problem


def battery_parts(folder):
    """The physics, and functions that give a test's record and thin one."""

    def sheet(name):
        return loadmat(folder / "field" / "battery" / f"{name}.mat", simplify_cells=True)[name][
            "T25"
        ]

    curve, tests = sheet("LGM50_5Ah_OCV"), sheet("LGM50_5Ah_RateTest")

    class Cell(physid.Physics):
        states, inputs, outputs = ("soc", "v1", "v2"), ("current",), ("voltage",)
        Q, R0, R1, R2 = Param(5.0, min=1), *(Param(r, min=0) for r in (0.02, 0.01, 0.01))
        tau1, tau2 = Param(10.0, min=1), Param(300.0, min=1)

        def dynamics(self, x, u):
            fast, slow = (self.R1 * u[0] - x[1]) / self.tau1, (self.R2 * u[0] - x[2]) / self.tau2
            return torch.stack([u[0] / (3600 * self.Q), fast, slow])

        def observe(self, x, u):
            ocv = physid.interp(100 * x[0], curve["refSoC"], curve["meanOCV"])
            return ocv + x[1] + x[2] + self.R0 * u

    def record(rate):
        t, current, voltage = (tests[f"cRate_{rate}"][k] for k in ("timeVec", "currVec", "volVec"))
        return physid.Record(current, voltage, t=t)

    def thinned(whole, every):
        """The rows that the reference keeps."""
        last = np.diff(whole.t, append=np.inf) > 0
        t, current, voltage = whole.t[last], whole.u[last, 0], whole.y[last]
        steps = np.flatnonzero(np.abs(np.diff(current)) > 0.2)
        kept = np.unique(np.r_[: len(t) : every, len(t) - 1, steps, steps + 1])
        return physid.Record(current[kept], voltage[kept], t=t[kept])

    return Cell, record, thinned


def battery(folder, every_row=False):
    Cell, record, thinned = battery_parts(folder)
    full = Param([1.0, 0.0, 0.0], fixed=True)
    if every_row:
        result = physid.fit(Cell(), [record("0p5C"), record("2C")], x0=full)
        # The references are SciPy's least squares on the exact solution of each interval.
        capacity = result.model.parameters["Q"]
        return [("capacity (Ah)", capacity, 5.0199), ("train RMSE (mV)", 1e3 * result.rmse, 27.015)]
    result = physid.fit(Cell(), [thinned(record("0p5C"), 1), thinned(record("2C"), 30)], x0=full)
    return [
        ("capacity (Ah)", result.model.parameters["Q"], 4.990),
        ("train RMSE (mV)", 1e3 * result.rmse, 61.0),
        ("test RMSE (mV)", 1e3 * result.model.rmse(thinned(record("1C"), 30)), 37.9),
    ]


class House(physid.Physics):
    states, inputs, outputs = ("Tw", "Ti"), ("T_ext", "P_hea"), ("T_int",)
    interpolation = "linear"
    Ro, Ri, Cw, Ci = (Param(rough, min=0) for rough in (0.05, 0.001, 5e6, 1e5))

    def dynamics(self, x, u):
        flow = (x[1] - x[0]) / self.Ri
        return torch.stack([(flow + (u[0] - x[0]) / self.Ro) / self.Cw, (u[1] - flow) / self.Ci])

    def observe(self, x, u):
        return x[1:]


def house_record(folder):
    path = folder / "field" / "house" / "armadillo_data_H2.csv"
    return physid.read(path, inputs=House.inputs, outputs=House.outputs, time="Time")[:-1]


def house(folder):
    result = physid.fit(House(), house_record(folder))
    reference = {"Ro": 0.01532, "Ri": 0.003201, "Cw": 1.523e7, "Ci": 2.907e6}
    rows = [(name, result.model.parameters[name], value) for name, value in reference.items()]
    return [*rows, ("RMSE (K)", result.rmse, 0.2002)]


def house_with_disturbances(folder):
    fitted = physid.fit(House(), house_record(folder), process_noise=["Tw"]).parameters
    reference = {
        "Ro": (0.01759, 0.00093),
        "Ri": (0.001984, 0.000075),
        "Cw": (1.465e7, 6.6e5),
        "Ci": (1.637e6, 6.7e4),
    }
    rows = [(name, fitted[name].value, value) for name, (value, _) in reference.items()]
    return rows + [(f"± of {k}", fitted[k].std_error, error) for k, (_, error) in reference.items()]


class Ball(physid.Physics):
    states, inputs, outputs = ("p", "v"), ("u",), ("y",)
    k, c, offset = Param(7.0), Param(0.1, min=0), Param(0.0)

    def dynamics(self, x, u):
        return torch.stack([x[1], self.k * (u[0] - self.offset) - self.c * x[1]])

    def observe(self, x, u):
        return x[:1]


def ball_record(folder):
    path = folder / "field" / "ballbeam" / "ball-and-beam.csv"
    return physid.read(path, inputs="u", outputs="y", dt=0.1)


def ball_and_beam(folder):
    record = ball_record(folder)
    model = physid.fit(Ball(), record[:700], process_noise=["v"]).model
    errors = [(model.predict(record, steps) - record.y)[700:] for steps in range(1, 21)]
    return [
        ("k", model.parameters["k"], 4.50),
        ("test RMSE over the next 2 s", np.sqrt(np.mean(np.square(errors))), 0.0113),
        ("test RMSE at 2 s alone", np.sqrt(np.mean(errors[-1] ** 2)), None),
    ]


def heater(folder):
    path = folder / "field" / "heaters" / "steps.txt"
    record = physid.read(path, inputs="Heater 1", outputs="Temperature 1", time="Time")
    room = float(record.y[0, 0])

    class Heater(physid.Physics):
        states, inputs = ("T",), ("power",)
        K, tau, delay = Param(0.5), Param(120.0, min=0), Param(10.0, delays="power")

        def dynamics(self, x, u):
            return (room - x + self.K * u) / self.tau

    fits = {g: physid.fit(Heater(delay=g), record, x0="rest").model for g in (1.0, 10.0, 40.0)}
    rows = [(f"dead time from {g:g} s", fit.parameters["delay"], 8.75) for g, fit in fits.items()]
    return rows + [(k, fits[40].parameters[k], v) for k, v in (("K", 0.6067), ("tau", 209.2))]


class Boehm(physid.Physics):
    states = ("A", "B", "AB", "AA", "BB", "nAB", "nAA", "nBB")
    outputs = ("pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel")
    decay, exp_hetero, exp_homo, imp_hetero, imp_homo, k_phos = (
        Param(guess, min=1e-5, max=1e5, log=True) for guess in (*[0.01] * 5, 1e4)
    )

    def dynamics(self, x, u, t):
        (a, b), dimers, nuclear, r = x[:2], x[2:5], x[5:], 0.45 / 1.4
        rate = 1.25e-7 * torch.exp(-self.decay * t) * self.k_phos
        formed = rate * torch.stack([a * b, a * a, b * b])
        inward = torch.stack([self.imp_hetero, self.imp_homo, self.imp_homo]) * dimers
        outward = torch.stack([self.exp_hetero, self.exp_homo, self.exp_homo]) * nuclear
        freed = r * outward - formed
        return torch.cat([freed[0] + 2 * freed[1:], formed - inward, inward / r - outward])

    def observe(self, x, u):
        shares, mixed = torch.tensor([0.107, 0.893]), x[2]
        active = mixed + 2 * shares * x[3:5]
        whole = active + shares * x[:2]
        return 100 * torch.cat([active / whole, whole[:1] / whole.sum()])


def boehm_fit(folder, **guesses):
    table = pd.read_csv(folder / "field" / "kinetics" / "boehm.csv")
    record = physid.Record(y=table[list(Boehm.outputs)], t=table["t"])
    x0 = Param([207.6 * 0.693, 207.6 * 0.307, *[0] * 6], fixed=True)
    return physid.fit(Boehm(**guesses), record, x0=x0, noise="constant")


def boehm(folder):
    return [("negative log-likelihood", boehm_fit(folder).negative_log_likelihood, 138.222)]


def crauste_fit(folder, seed):
    """From the best known values, each halved or doubled."""
    table = pd.read_csv(folder / "field" / "kinetics" / "crauste_parameters.csv")
    factors = np.random.default_rng(seed).choice([0.5, 2], len(table))
    guesses = (table["nominalValue"] * factors).clip(table["lowerBound"], table["upperBound"])
    rates = {
        row.parameterId: Param(guess, min=row.lowerBound, max=row.upperBound, log=True)
        for row, guess in zip(table.itertuples(), guesses, strict=True)
    }

    def dynamics(k, x, u):
        n, e, late, _, p = x
        primed, matured = k.delta_NE * n * p, k.delta_EL * e
        return torch.stack(
            [
                -k.mu_N * n - primed,
                primed + k.rho_E * e * p - k.mu_EE * e**2 - matured,
                matured - (k.mu_LL * late + k.mu_LE * e + k.delta_LM) * late,
                k.delta_LM * late,
                (k.rho_P * p - k.mu_PE * e - k.mu_PL * late - k.mu_P) * p,
            ]
        )

    outputs = ("Naive", "EarlyEffector", "LateEffector", "Memory")
    names = {"states": (*outputs, "Pathogen"), "outputs": outputs}
    methods = {"dynamics": dynamics, "observe": lambda self, x, u: x[:4]}
    physics = type("Crauste", (physid.Physics,), names | rates | methods)()
    path, sigma = folder / "field" / "kinetics" / "crauste.csv", [f"sd_{name}" for name in outputs]
    record = physid.read(path, outputs=outputs, sigma=sigma, time="t")
    return physid.fit(physics, record, x0=Param([8090, 0, 0, 0, 1], fixed=True))


def crauste(folder):
    return [("negative log-likelihood", crauste_fit(folder, 0).negative_log_likelihood, 190.965)]


def exchanger_parts(folder, cells=10):
    class Exchanger(physid.Physics):
        states, inputs, outputs = tuple(f"T{i}" for i in range(cells)), ("q",), ("th",)
        a, h, Ts, Tin = map(Param, (0.3, 0.1, 120.0, 65.0))

        def dynamics(self, x, u):
            upstream = torch.cat([self.Tin[None], x[:-1]])
            return self.a * cells * u * (upstream - x) + self.h * (self.Ts - x)

        def observe(self, x, u):
            return x[-1:]

    path = folder / "samples" / "exchanger.csv"
    return Exchanger(), physid.read(path, inputs="q", outputs="th", dt=1)


def exchanger(folder):
    physics, record = exchanger_parts(folder)
    model = physid.fit(physics, record[:3000]).model
    return [("test RMSE after a warm-up of 5 (K)", model.rmse(record[3000:], warmup=5), 0.53)]


class Hymod(physid.Physics):
    """A soil store of varying depth, which spills into one slow reservoir and three quick ones."""

    continuous = False
    states, inputs, outputs = ("soil", "slow", "q1", "q2", "q3"), ("rain", "evaporation"), ("Q",)
    cmax, bexp = Param(300.0, min=1, max=500, unit="mm"), Param(0.5, min=0.1, max=2)
    alpha = Param(0.6, min=0.1, max=0.99)
    Ks, Kq = Param(0.04, min=0.001, max=0.1), Param(0.5, min=0.1, max=0.99)

    def day(self, x, u):
        """The next state, and the discharge in mm a day."""
        (rain, evaporation), power = u, self.bexp + 1
        full = self.cmax / power
        depth = self.cmax * (1 - (1 - x[0] / full).abs() ** (1 / power))
        wetted = ((depth + rain) / self.cmax).clamp(max=1)
        soil = full * (1 - (1 - wetted) ** power)
        spilled = (rain + depth - self.cmax).clamp(min=0)
        runoff = spilled + (rain - spilled - (soil - x[0])).clamp(min=0)
        slow, quick = x[1] + (1 - self.alpha) * runoff, [x[2] + self.alpha * runoff]
        for store in x[3:]:
            quick.append(store + self.Kq * quick[-1])
        kept = [(soil - soil / full * evaporation).clamp(min=0), (1 - self.Ks) * slow]
        kept += [(1 - self.Kq) * store for store in quick]
        return torch.stack(kept), self.Ks * slow + self.Kq * quick[-1]

    def dynamics(self, x, u):
        return self.day(x, u)[0]

    def observe(self, x, u):
        return self.day(x, u)[1].reshape(1) * 1.783e6 / 86400  # l/s from 1.783 km²


def catchment_record(folder):
    path = folder / "field" / "catchment" / "hymod_input.csv"
    return physid.read(path, inputs=["rainfall", "TURC"], outputs=["Discharge"], time="Date")


def catchment(folder):
    empty = Param([0.0] * 5, fixed=True)
    result = physid.fit(Hymod(), catchment_record(folder)[:1278], x0=empty)
    return [("train RMSE (l/s)", result.rmse, 7.793)]


PROBLEMS = {
    "gas oil": kinetics("gasoil", GasOil, [1, 0], 5.2366e-3),
    "methanol": kinetics("methanol", Methanol, [1, 0, 0], 9.02229e-3),
    "pinene": kinetics("pinene", Pinene, [100, 0, 0, 0, 0], 19.8721),
    "battery": battery,
    "battery, every row": lambda folder: battery(folder, every_row=True),
    "house, from a rough guess": house,
    "house, with process noise": house_with_disturbances,
    "ball and beam, with process noise": ball_and_beam,
    "heater": heater,
    "Boehm": boehm,
    "Crauste": crauste,
    "exchanger, 10 cells": exchanger,
    "catchment": catchment,
}
