"""The step in C: its method, its size and its cost."""

import ctypes
import re
import subprocess

import numpy as np
import pytest
import torch

import physid
from physid import Param, Record
from physid.rollout import scheme
from tests.export.test_fmu import Unit
from tests.export.test_start_and_clock import guessed
from tests.model.test_export import compiled_c, unfitted
from tests.support.helpers import physics_of

pytestmark = pytest.mark.filterwarnings("error:The export")


def substeps(folder):
    return int(re.search(r"same: (\d+)", (folder / "model.c").read_text())[1])


def differences(c, x, u, size=1e-6):
    point, n = np.append(x, u), len(x)
    ends = [
        [c("step", *np.split(point + sign * change, [n]))[0] for sign in (1, -1)]
        for change in size * np.eye(len(point))
    ]
    return np.array([(a - b) / (2 * size) for a, b in ends]).T


def test_a_new_integrator_is_exported_by_its_coefficients_or_refused(tmp_path, monkeypatch):
    pytest.importorskip("casadi")
    usual, midpoint = scheme.Scheme.stages.fget, ((0.0, 0.0), (0.5, 1.0))
    monkeypatch.setattr(scheme, "INTEGRATORS", (*scheme.INTEGRATORS, "midpoint", "own"))
    stages = property(lambda self: midpoint if self.integrator == "midpoint" else usual(self))
    monkeypatch.setattr(scheme.Scheme, "stages", stages)

    def decay(integrator):
        physics = physics_of(lambda self, x, u: -5 * x, 1, 0, integrator=integrator, substeps=1)
        return unfitted(physics, 0, 1, [1])

    model, expected = decay("midpoint"), 1 - 0.5 + 0.5**2 / 2
    assert compiled_c(model, tmp_path)("step", [1], [])[0] == pytest.approx([expected])
    assert float(model.to_casadi()([1], [])[0]) == pytest.approx(expected)
    assert Unit(model, tmp_path).run(Record(t=[0, 0.1]))[1] == pytest.approx([expected])
    with pytest.raises(physid.PhysidError, match="no step for the integrator 'own'"):
        decay("own")


def driven(physics, n, dt, size):
    u = size * np.array([1, 0.05, -1, 0.4, -0.08, -0.3, 0.1, 0.9]).repeat(25)
    record = Record(u, np.ones((len(u), n)), dt=dt, inputs=physics.inputs)
    return guessed(physics, record, np.zeros(n)), record


def gap_to_simulate(c, model, record, more=()):
    states = [np.append(model.x0, more)]
    for u in record.u[:-1]:
        states += c("step", states[-1], u)
    exact = model.simulate_states(record)
    return np.max(np.abs(np.array(states)[:, : exact.shape[1]] - exact) / np.ptp(exact, axis=0))


def test_a_stiff_model_of_ten_states_is_small_and_has_the_steps_exact_jacobian(tmp_path):
    rates = torch.logspace(0, 4, 10, dtype=torch.float64)

    def ring(self, x, u):
        return self.k * rates * (x.roll(1) + x.roll(-3) - 2.5 * x + u) - 0.1 * x**3

    model, record = driven(physics_of(ring, 10, k=Param(1.0)), 10, 0.1, 1)
    c = compiled_c(model, tmp_path)
    source = (tmp_path / "model.c").read_text()
    assert "rosenbrock" in source
    assert source.count(";") < 1500
    assert gap_to_simulate(c, model, record) < 1e-5
    x = np.linspace(-1, 1, 10)
    slopes = np.hstack(c("step_jacobian", x, [0.3]))
    np.testing.assert_allclose(slopes, differences(c, x, [0.3]), atol=1e-8)


FRICTIONS = {
    "sign": lambda v: 0.73 * torch.sign(v),
    "where": lambda v: torch.where(v >= 0, 0.73, -0.73),
    "two tests": lambda v: 0.73 * (v > 0) - 0.73 * (-v > 0),
}


@pytest.mark.parametrize("form", FRICTIONS)
def test_dry_friction_takes_few_substeps_and_sticks(form, tmp_path):
    def motor(self, x, u):
        return (self.k * u - FRICTIONS[form](x) - 0.11 * x) / 0.017

    model, record = driven(physics_of(motor, k=Param(1.0)), 1, 0.02, 6)
    c = compiled_c(model, tmp_path)
    assert substeps(tmp_path) <= 32
    assert gap_to_simulate(c, model, record) < 1e-5
    assert abs(c("step", [0.2], [0.3])[0]) < 1e-9

    # It reverses within the step, and the derivative sees that moment move.
    rate, before, after = 0.11 / 0.017, (-3 - 0.73) / 0.11, (-3 + 0.73) / 0.11
    left = 0.02 - np.log((2 - before) / -before) / rate
    assert c("step", [2], [-3])[0] == pytest.approx([after * -np.expm1(-rate * left)], abs=1e-4)
    slope = -after * np.exp(-rate * left) / (2 - before)
    assert c("step_jacobian", [2], [-3])[0].item() == pytest.approx(slope, rel=5e-3)
    assert float(model.to_casadi()(2, -3)[0]) == pytest.approx(c("step", [2], [-3])[0][0])


def test_frictions_that_act_on_each_other_take_few_substeps(tmp_path):
    mobility = torch.tensor([[40.0, -15], [-15, 30]], dtype=torch.float64)

    def arm(self, x, u):
        return mobility @ (self.k * torch.cat([u, 0.3 * u]) - 0.7 * x.sign() - 0.11 * x)

    model, record = driven(physics_of(arm, 2, k=Param(1.0)), 2, 0.02, 6)
    assert gap_to_simulate(compiled_c(model, tmp_path, jacobian=False), model, record) < 2e-5
    assert substeps(tmp_path) <= 96


def test_a_switch_in_time_between_two_samples_is_found(tmp_path):
    physics = physics_of(lambda self, x, u, t: self.k * u + 9 * (t > 3.333) - x, k=Param(1.0))
    model, record = driven(physics, 1, 0.1, 1)
    assert gap_to_simulate(compiled_c(model, tmp_path, 1), model, record, [0]) < 1e-5
    assert substeps(tmp_path) <= 64


def test_the_jacobians_can_be_left_out_and_the_head_counts_the_calls(tmp_path):
    physics = physics_of(lambda self, x, u: u - x.tanh(), integrator="rk4", substeps=3)
    model = unfitted(physics, 1, 1, [0])
    whole, folder = compiled_c(model, tmp_path), tmp_path / "small"
    folder.mkdir()
    small = compiled_c(model, folder, jacobian=False)
    assert small("step", [1], [2]) == whole("step", [1], [2])
    assert "_jacobian" not in (folder / "model.c").read_text()
    with pytest.raises(physid.PhysidError, match="True or False"):
        model.to_c(folder / "model.c", jacobian="no")

    (tmp_path / "count.c").write_text(
        '#include <math.h>\nint calls;\n#define tanh(x) (calls++, tanh(x))\n#include "model.c"\n'
    )
    command = ["cc", "-shared", "-fPIC", "count.c", "-o", "count.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library, head = ctypes.CDLL(str(tmp_path / "count.so")), (tmp_path / "model.c").read_text()
    for name, arguments in (("step", 3), ("step_jacobian", 4)):
        (calls := ctypes.c_int.in_dll(library, "calls")).value = 0
        getattr(library, f"model_{name}")(*((ctypes.c_double * 1)() for _ in range(arguments)))
        assert int(re.search(rf"model_{name} +\d+ +(\d+)", head)[1]) == calls.value > 0
    assert re.search(r"roughly \d KB", head)
