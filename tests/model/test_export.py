import ctypes
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import physid
from physid.export.substeps import substep
from physid.symbolic.program import Graph
from tests.support.hard_systems import SYSTEMS
from tests.support.helpers import physics_of
from tests.support.operations import OPERATIONS
from tests.support.simulated_systems import Spring


def unfitted(physics, n_inputs, n_outputs, x0, dt=0.1):
    record = physid.Record(
        np.ones((4, n_inputs)), np.ones((4, n_outputs)), dt=dt, inputs=physics.inputs
    )
    still = physid.Optimizer(max_iterations=0)
    return physid.fit(physics, record, x0=x0, optimizer=still, horizon="full").model


def compiled_c(model, folder, more_states=0, **options):
    """A function from the name of a C function and (x, u) to its results."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    model.to_c(folder / "model.c", **options)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "model.so"))
    n, m, p = len(model.states) + more_states, len(model.inputs), len(model.outputs)
    shapes = {
        "step": [n],
        "output": [p],
        "step_jacobian": [(n, n), (n, m)],
        "output_jacobian": [(p, n), (p, m)],
    }

    def call(name, x, u):
        arrays = [np.array(x, float), np.array(u, float), *map(np.zeros, shapes[name])]
        getattr(library, f"model_{name}")(*(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return arrays[2:]

    return call


def free_run(step, model, record):
    x, outputs = model.x0, []
    for u in record.u:
        x, y = step(x, u)
        outputs.append(np.array(y).ravel())
    return outputs


@pytest.fixture(params=["rig", "measured_tanks"])
def tanks_record(request):
    return request.getfixturevalue(request.param)["test"]


def test_the_c_file_matches_simulate_over_the_whole_record(rig_fit, tanks_record, tmp_path):
    c = compiled_c(rig_fit.model, tmp_path)
    outputs = free_run(
        lambda x, u: c("step", x, u) + c("output", x, u), rig_fit.model, tanks_record
    )
    np.testing.assert_allclose(outputs, rig_fit.model.simulate(tanks_record), rtol=0, atol=1e-10)


def test_the_casadi_function_matches_simulate_over_the_whole_record(rig_fit, tanks_record):
    pytest.importorskip("casadi")
    outputs = free_run(rig_fit.model.to_casadi(), rig_fit.model, tanks_record)
    np.testing.assert_allclose(outputs, rig_fit.model.simulate(tanks_record), rtol=0, atol=1e-10)


def test_every_operation_exports_with_pytorchs_values_and_jacobians(tmp_path):
    casadi = pytest.importorskip("casadi")
    physics = physics_of(
        lambda self, x, u: sum(f(x + u, self.k) for f in OPERATIONS.values()) / 200,
        3,
        continuous=False,
        k=physid.Param([0.6, 1.1, 0.35]),
    )
    x, u = [0.4, -0.7, 0.9], [0.03]
    model, cell = unfitted(physics, 1, 3, x), physid.PhysicsCell(physics)
    point = tuple(torch.tensor(v, dtype=torch.float64) for v in (x, u))
    expected = np.column_stack(
        [cell(*point).detach(), *torch.autograd.functional.jacobian(cell, point)]
    )
    c, v = compiled_c(model, tmp_path), casadi.SX.sym("v", 4)
    step = model.to_casadi()(v[:3], v[3])[0]
    exported = casadi.Function("f", [v], [casadi.horzcat(step, casadi.jacobian(step, v))])
    np.testing.assert_allclose(exported(x + u), expected, rtol=1e-10)
    np.testing.assert_allclose(
        np.column_stack(c("step", x, u) + c("step_jacobian", x, u)), expected, rtol=1e-10
    )
    np.testing.assert_allclose(np.hstack(model.linearize(x, u)[:2]), expected[:, 1:], rtol=1e-10)


def test_the_linearisation_of_a_linear_system_is_its_matrix_exponential(tmp_path):
    model = unfitted(Spring(substeps=10), 1, 1, [0, 0])
    rates = np.array([[0, 1, 0], [-2, -0.4, 1.5], [0, 0, 0]])
    np.testing.assert_allclose(
        np.hstack(model.linearize([1, 2], [3], continuous=True)[:2]), rates[:2]
    )
    for dt in (None, 0.2):
        a, b, c, d = model.linearize([1, 2], [3], dt=dt)
        np.testing.assert_allclose(np.hstack([a, b]), expm((dt or 0.1) * rates)[:2], atol=1e-8)
    assert (c.tolist(), d.tolist()) == ([[1, 0]], [[0]])
    assert [m.tolist() for m in compiled_c(model, tmp_path)("output_jacobian", [1, 2], [3])] == [
        [[1, 0]],
        [[0]],
    ]


def test_awkward_names_become_safe_identifiers(tmp_path):
    names = ("a b", "a-b", "θ */ int main;\n#error", "温度")
    model = unfitted(physics_of(lambda self, x, u: -x, 4, 0, states=names), 0, 4, [1, 1, 1, 1])
    np.testing.assert_allclose(
        compiled_c(model, tmp_path)("step", np.ones(4), [])[0], np.exp(-0.1), rtol=1e-6
    )
    with pytest.raises(physid.PhysidError, match="prefix must be"):
        model.to_c(tmp_path / "other.c", prefix="1; x")


def test_exporting_an_interpolated_input_warns_that_it_is_held(tmp_path):
    with pytest.warns(physid.PhysidWarning, match="holds the input"):
        unfitted(Spring(interpolation="cubic"), 1, 1, [0, 0]).to_c(tmp_path / "model.c")


def fitted(system, **settings):
    record = physid.Record(
        system.u if system.hold else None, system.solution(None, 1e-6), t=system.t
    )
    still = physid.Optimizer(max_iterations=0)
    physics = system.physics(**settings)
    return physid.fit(physics, record, x0=system.x0, optimizer=still, horizon="full").model


@pytest.mark.filterwarnings("error::physid.PhysidWarning")
@pytest.mark.parametrize(
    ("name", "dt"),
    [
        ("motor, step of 100 time constants", 0.1),
        ("Robertson, to t = 1e5", 10.0),
        ("spring, 3 samples a period", 1.0),
        ("spring with an end stop", 0.2),
    ],
)
def test_exports_of_hard_systems_follow_simulate_at_a_fixed_cost(name, dt, tmp_path):
    casadi, system = pytest.importorskip("casadi"), SYSTEMS[name]
    model = fitted(system)
    record = physid.Record(system.u if system.hold else None, t=np.arange(len(system.t)) * dt)
    exact, step = model.simulate(record), model.to_casadi(dt=dt)
    c = compiled_c(model, tmp_path, dt=dt)
    for each in (step, lambda x, u: c("step", x, u) + c("output", x, u)):
        errors = (free_run(each, model, record) - exact) / np.ptp(exact, axis=0)
        assert np.abs(errors).max() < 1e-3
    x, u = casadi.SX.sym("x", exact.shape[1]), record.u[5]
    slope = casadi.Function("A", [x], [casadi.jacobian(step(x, u)[0], x)])(exact[5])
    np.testing.assert_allclose(c("step_jacobian", exact[5], u)[0], slope, rtol=1e-6, atol=1e-12)
    assert "while" not in (tmp_path / "model.c").read_text()


def test_an_export_takes_one_substep_where_one_is_enough_and_few_on_a_very_stiff_model(tmp_path):
    fitted(SYSTEMS["lag, step of 0.01 time constants"]).to_c(tmp_path / "model.c")
    assert "same: 1 rk4 substep" in (tmp_path / "model.c").read_text()
    stiff = replace(SYSTEMS["motor, step of 100 time constants"], k=(1e9, 2, 0.5), method="Radau")
    fitted(replace(stiff, t=stiff.t[:8])).to_c(tmp_path / "model.c")
    assert re.search(r"same: [1-8] rosenbrock", (tmp_path / "model.c").read_text())


def test_an_export_that_cannot_be_accurate_says_so():
    model = fitted(replace(SYSTEMS["spring, 3 samples a period"], k=(4, 0)))
    with pytest.warns(physid.PhysidWarning, match="misses by up to"):
        model.to_casadi(dt=200.0)


def test_the_linearly_implicit_substep_is_of_fourth_order():
    graph = Graph()
    a, b = graph.leaves("x", 2)
    step = substep(graph.program([b, graph("neg", graph("sin", a))]), "rosenbrock")
    exact = solve_ivp(lambda _, x: [x[1], -np.sin(x[0])], (0, 1), [1, 1], rtol=1e-13, atol=1e-13)

    def error(count):
        x = np.ones(2)
        for _ in range(count):
            x = step.evaluate(x, np.empty(0), np.array([1 / count]))
        return np.linalg.norm(x - exact.y[:, -1])

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("settings", [{}, {"substeps": 40}])
@pytest.mark.parametrize("dt", [0.1, 3.0])
def test_a_stiff_model_at_rest_is_linearised_rightly_on_any_step(dt, settings):
    model = fitted(SYSTEMS["motor, step of 3 time constants"], **settings)
    rates = np.array([[-30, -15, 30], [2, -0.5, 0], [0, 0, 0]])
    ours = np.hstack(model.linearize([0, 0], [0], dt=dt)[:2])
    np.testing.assert_allclose(ours, expm(dt * rates)[:2], atol=1e-6)
