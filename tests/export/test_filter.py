"""The fitted filter in the C file, compiled."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch

import physid
from physid import Param, Record
from tests.end_to_end.test_disturbances import GIVEN, X0, Spring, kalman
from tests.support.helpers import Lag, lag_record

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("error:The export"),
]


class Compiled:
    def __init__(self, model, folder, **options):
        model.to_c(folder / "model.c", **options)
        sizes = '#include "model.c"\nconst int sizes[] = {MODEL_FILTER_SIZE, MODEL_N_STATES};\n'
        (folder / "user.c").write_text(sizes)
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, "user.c", "-o", "user.so", "-lm"], cwd=folder, check=True)
        self.c, self.n = ctypes.CDLL(str(folder / "user.so")), len(model.states)
        size, n_all = (ctypes.c_int * 2).in_dll(self.c, "sizes")
        self.memory = np.zeros(size)
        self.x0, self.x0_sd = (
            np.array((ctypes.c_double * n_all).in_dll(self.c, f"model_{name}"))
            for name in ("x0", "x0_sd")
        )

    def __call__(self, name, *arrays):
        arrays = [
            a if a is None else np.ascontiguousarray(a, float) for a in (self.memory, *arrays)
        ]
        pointers = [a if a is None else ctypes.c_void_p(a.ctypes.data) for a in arrays]
        return getattr(self.c, f"model_filter_{name}")(*pointers)

    def run(self, record, sd=None):
        self("init", self.x0, sd)
        states = np.zeros((len(record), len(self.x0)))
        for k, (u, y) in enumerate(zip(record.u, record.y, strict=True)):
            assert self("correct", u, y, None if record.sigma is None else record.sigma[k]) == 0
            self("state", states[k])
            assert self("advance", u) == 0
        return states[:, : self.n]


def record_of(seed, outputs=1, dt=0.2, **options):
    """Smooth signals with gaps. No model explains them, so every correction is large."""
    rng = np.random.default_rng(seed)
    t, u = 3 + dt * np.arange(40), np.append(0.5, rng.normal(size=39))
    y = np.sin(np.outer(np.arange(40), [0.3, 0.2][:outputs])) + 0.1 * rng.normal(size=(40, outputs))
    y[7], y[12:15, 0] = np.nan, np.nan
    return Record(u, y, t=t, simulated=True, **options)


def guessed(physics, record, **options):
    still = physid.Optimizer(max_iterations=0)
    return physid.fit(physics, record, optimizer=still, **{"process_noise": True} | options).model


def test_on_a_linear_model_it_is_a_kalman_filter(tmp_path):
    sigma = np.random.default_rng(0).uniform(0.05, 0.2, (40, 2))
    record = record_of(0, outputs=2, sigma=sigma)
    model = guessed(Spring(), record, x0=GIVEN, process_noise=["v"])
    own = *model.parameters.values(), [0, model.process_noise["v"]]
    c = Compiled(model, tmp_path)
    np.testing.assert_allclose(c.run(record), kalman(record, *own, sigma)[1], atol=1e-6)

    # A sample with no sigma of its own gets the training data's root mean square.
    bare = record_of(1, outputs=2)
    usual = np.sqrt(np.mean(sigma**2, axis=0, where=~np.isnan(record.sigma)))
    expected = kalman(bare, *own, usual)[1]
    np.testing.assert_allclose(c.run(bare), expected, atol=1e-6)
    np.testing.assert_allclose(model.estimate_states(bare, x0=X0), expected, atol=1e-6)

    before = c.memory.copy()
    assert c("advance", [np.nan]) == c("correct", [0], [np.inf, 0], None) == 1
    np.testing.assert_array_equal(c.memory, before)


class Late(physid.Physics):
    """With time, a dead time, a value by record and direct feed-through."""

    states, inputs, outputs = ("a",), ("u",), ("y",)
    gain, late = Param(0.8, per_record=True), Param(0.5, delays="u", fixed=True)

    def dynamics(self, x, u, t):
        return self.gain * u - (0.5 + 0.3 * torch.cos(t)) * x.tanh()

    def observe(self, x, u, t):
        return x + 0.1 * x**3 + 0.2 * u * torch.sin(t)


class Motor(physid.Physics):
    states, inputs, outputs = ("current", "speed"), ("u",), ("y",)
    rate = Param(1e4)

    def dynamics(self, x, u):
        return torch.stack([self.rate * (u[0] - x[0] - 0.5 * x[1]), 2 * x[0] - x[1].tanh()])

    def observe(self, x, u):
        return x[1:]


@pytest.mark.parametrize(
    ("physics", "close"),
    [
        (Late(), 1e-5),
        (
            type("Whole", (Late,), {"late": Param(0.4, delays="u", fixed=True)})(
                integrator="euler"
            ),
            1e-12,
        ),
        (type("Map", (Late,), {"continuous": False})(), 1e-12),
        (Motor(), 1e-5),
    ],
    ids=["time and dead time", "euler", "discrete", "stiff"],
)
def test_it_agrees_with_estimate_states(physics, close, tmp_path):
    model = guessed(physics, record_of(0))
    own = {"parameters": {"gain": 0.6}} if isinstance(physics, Late) else {}
    c, new = Compiled(model, tmp_path, **own), record_of(1)
    np.testing.assert_allclose(c.run(new, c.x0_sd), model.estimate_states(new, **own), atol=close)
    source = (tmp_path / "model.c").read_text()
    assert "while" not in source
    assert ("rosenbrock" in source) == isinstance(physics, Motor)


def test_a_loaded_euler_model_agrees_on_a_coarser_grid(tmp_path):
    guessed(Spring(integrator="euler"), record_of(0, 2), x0=GIVEN).save(tmp_path / "model.json")
    model, new = physid.load(tmp_path / "model.json"), record_of(1, 2, dt=0.6)
    states = Compiled(model, tmp_path, dt=0.6).run(new)
    np.testing.assert_allclose(states, model.estimate_states(new, x0=X0), atol=1e-12)


def test_a_model_without_process_noise_has_no_filter(tmp_path):
    guessed(Lag(), lag_record(), process_noise=None, horizon="full").to_c(tmp_path / "model.c")
    assert "filter" not in (tmp_path / "model.c").read_text()
