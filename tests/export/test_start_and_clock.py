"""The initial state and the time in every export."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch

import physid
from physid import Param, Record
from tests.export.test_fmu import Unit
from tests.model.test_export import compiled_c
from tests.support.helpers import physics_of

casadi = pytest.importorskip("casadi")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
UNIX = 1.7e9


def guessed(physics, record, x0):
    still = physid.Optimizer(max_iterations=0)
    return physid.fit(physics, record, x0=x0, optimizer=still, horizon="full").model


def c_x0(folder, size):
    library = ctypes.CDLL(str(folder / "model.so"))
    return np.array((ctypes.c_double * size).in_dll(library, "model_x0"))


@pytest.mark.parametrize(
    ("x0", "expected"), [({"x0": lambda p: 2 * p.gain}, 10.0), ("rest", 15 ** (1 / 3))]
)
def test_parameters_reach_the_initial_state(x0, expected, tmp_path):
    gain = Param(1.0, per_record=True)
    physics = physics_of(lambda self, x, u: self.gain * u - x**3, gain=gain)
    record = Record(np.full(8, 3.0), np.linspace(1, 2, 8), dt=0.05, inputs=physics.inputs)
    model, own = guessed(physics, record, x0), {"parameters": {"gain": 5.0}}
    simulated = model.simulate(record, **own)
    assert simulated[0, 0] == pytest.approx(expected)

    c = compiled_c(model, tmp_path, **own)
    np.testing.assert_allclose([c_x0(tmp_path, 1), model.to_casadi(**own).x0], expected)
    np.testing.assert_allclose(c("step", [expected], [3])[0], simulated[1], rtol=1e-4)
    unit = Unit(model, tmp_path, **own)
    assert float(unit.variables["x0_start"].start) == pytest.approx(expected)
    for as_fitted in (True, False):
        np.testing.assert_allclose(unit.run(record, start_as_fitted=as_fitted), simulated, 1e-6)
    assert model.linearize([1], [3], continuous=True, **own).B.item() == 5


@pytest.mark.parametrize(
    ("loss", "weak"),
    [(lambda x: x.sign() + x, 0.5), (lambda x: x.clamp(min=0).sqrt(), 0.0)],
    ids=["friction", "tank"],
)
def test_an_fmu_finds_a_rest_that_has_no_slope(loss, weak, tmp_path):
    physics = physics_of(lambda self, x, u: self.k * u - loss(x), k=Param(1.0))
    record = Record(np.full(8, 2.0), np.linspace(1, 2, 8), dt=0.1, inputs=physics.inputs)
    unit = Unit(guessed(physics, record, "rest"), tmp_path)
    assert unit.instance().getReal(unit.at(["x0"]))[0] > 0.9
    assert unit.instance(u0=weak).getReal(unit.at(["x0"])) == pytest.approx([0], abs=1e-6)


def test_an_fmu_at_rest_keeps_a_conserved_total(tmp_path):
    def exchange(self, x, u):
        return (self.k * u[0] * x[0] - x[1]) * torch.tensor([-1.0, 1.0])

    physics = physics_of(exchange, 2, k=Param(1.0))
    record = Record(np.ones(8), np.full((8, 2), 2.0), dt=0.1, inputs=physics.inputs)
    model = guessed(physics, record, {"x1": "rest"})
    unit, other = Unit(model, tmp_path), Record(np.full(3, 3.0), dt=0.1, inputs=physics.inputs)
    np.testing.assert_allclose(model.simulate(other)[0], [1, 3], 1e-6)
    np.testing.assert_allclose(unit.run(other), model.simulate(other), 1e-6)


def hum(start, dt, **settings):
    """Its state is sin(w (t - start)) / w, with 20 samples a period."""
    w = np.pi / 10 / dt
    physics = physics_of(
        lambda self, x, u, t: self.a * torch.cos(w * (t - start)) + 0 * x, 1, 0, a=Param(1.0)
    )
    record = Record(y=np.sin(w * dt * np.arange(4097)) / w, t=start + dt * np.arange(4097))
    return guessed(type(physics)(**settings), record, [0.0]), record, 1 / w


@pytest.mark.parametrize("settings", [{"integrator": "rk4", "substeps": 4}, {}])
def test_the_clock_keeps_unix_time(settings, tmp_path):
    model, record, amplitude = hum(UNIX, 1e-3, **settings)
    c, step = compiled_c(model, tmp_path, 1, dt=1e-3), model.to_casadi(dt=1e-3)
    states = [c_x0(tmp_path, 2)]
    for _ in record.t[1:]:
        states += c("step", states[-1], [])
    states = np.array(states)
    np.testing.assert_allclose(states[:, 1], record.t, rtol=0, atol=3e-7)
    np.testing.assert_allclose(states[:, :1], record.y, atol=2e-3 * amplitude)
    np.testing.assert_allclose(step.mapaccum(4096)(step.x0, [])[0].T, states[1:], 0, 1e-6)
    # A start between two samples keeps its offset.
    x = [0, UNIX + 0.0004]
    for _ in range(500):
        (x,) = c("step", x, [])
    assert x[1] - UNIX == pytest.approx(0.5004, abs=5e-7)

    unit = Unit(model, tmp_path)
    slave, time = unit.instance(UNIX), UNIX
    for _ in range(1000):  # As an importer that adds up its steps, and so drifts.
        slave.doStep(time, 1e-3)
        time += 1e-3
    assert slave.getReal(unit.at(["x0"])) == pytest.approx(record.y[1000], abs=2e-3 * amplitude)


def test_a_discrete_fmu_takes_steps_that_are_differences_of_unix_times(tmp_path):
    physics = physics_of(lambda self, x, u: self.a * x + u, a=Param(0.5), continuous=False)
    model = guessed(physics, Record(np.ones(4), np.ones(4), dt=1e-4, inputs=physics.inputs), [0])
    unit = Unit(model, tmp_path)
    slave, times = unit.instance(UNIX, u0=1.0), UNIX + 1e-4 * np.arange(11)
    for time, step in zip(times, np.diff(times), strict=False):
        slave.doStep(time, step)
    assert slave.getReal(unit.at(["x0"])) == [2 - 2**-9]


def test_with_doubles_of_32_bits_the_clock_is_right_or_the_file_does_not_compile(tmp_path):
    (tmp_path / "main.c").write_text(
        '#include <math.h>\n#define double float\n#include "model.c"\n'
        "int main(void) { float x[2] = {0, 0};\n"
        "for (long k = 0; k < 1000000; k++) model_step(x, 0, x);\n"
        "return fabs(x[1] - 1000) > 2e-4; }\n"
    )
    command = ["cc", "-std=c99", "main.c", "-o", "main", "-lm"]
    hum(0.0, 1e-3, integrator="euler")[0].to_c(tmp_path / "model.c")
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0
    hum(UNIX, 1e-3, integrator="euler")[0].to_c(tmp_path / "model.c")
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "time_needs_a_double_of_64_bits" in said
