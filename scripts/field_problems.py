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


def battery(folder, every_row=False):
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


PROBLEMS = {
    "gas oil": kinetics("gasoil", GasOil, [1, 0], 5.2366e-3),
    "methanol": kinetics("methanol", Methanol, [1, 0, 0], 9.02229e-3),
    "pinene": kinetics("pinene", Pinene, [100, 0, 0, 0, 0], 19.8721),
    "battery": battery,
    "battery, every row": lambda folder: battery(folder, every_row=True),
    "house, from a rough guess": house,
    "heater": heater,
}
