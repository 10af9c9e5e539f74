"""Error control and the implicit method, against SciPy, closed forms and finite differences."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import physid
from physid import Param
from physid.model.declaration import scheme_of
from physid.rollout.elimination import elimination
from physid.rollout.native import planner
from tests.support.hard_systems import (
    SYSTEMS,
    System,
    even,
    friction,
    friction_step,
    motor,
    robertson,
)
from tests.support.helpers import physics_of, python_loop, relative_gap
from tests.support.integration_study import gradient_error, solution_error, unrolled

SHORT = {
    "stiff": System(robertson, (0.04, 3e7, 1e4), (0.9664597, 3.074627e-5, 0.0335), even(2, 0.02)),
    "forced": System(motor, (3, 2, 0.5), (0.3, 0.1), even(4, 0.1), 1),
    "sticks": System(friction, (1, 0.9), (0, 0.2), even(4, 0.2), 9, stepper=friction_step),
}


def steps_of(states):
    return states.grad_fn.unrolling.runs[0].drive.plan.shares


@pytest.mark.parametrize("name", SYSTEMS)
def test_solutions_agree_with_scipy_and_gradients_with_differences(name):
    assert solution_error(SYSTEMS[name], tolerance=1e-9) < 1e-6
    assert gradient_error(SYSTEMS[name]) < 1e-4


@pytest.mark.parametrize("name", ["Robertson, to t = 1e5", "dry friction that sticks"])
def test_the_backward_sweep_gives_the_memory_matrixs_gradient(name):
    runs = [unrolled(SYSTEMS[name], gradient=kind) for kind in ("memory", "backward")]
    ours, theirs = (torch.autograd.grad(x.sin().sum(), physics.k)[0] for physics, x in runs)
    torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=0)


@pytest.mark.parametrize("name", SHORT)
def test_the_eager_back_end_and_the_cells_own_step_agree_with_the_compiled_one(name):
    system = SHORT[name]
    cell = physid.PhysicsCell(system.physics(), dt=system.t[1])
    x0, u = (
        torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (system.x0, system.u)
    )
    runs = cell.unroll(x0, u), cell.unroll(x0, u.detach(), "eager"), python_loop(cell, x0, u)
    compiled, eager, plain = (
        [x, *torch.autograd.grad(x.sin().sum(), [x0, cell.physics.k])] for x, _ in runs
    )
    assert relative_gap(eager, compiled) < 1e-8
    assert relative_gap(plain, compiled) < 1e-5


@pytest.mark.parametrize("interpolation", ["hold", "cubic"])
def test_fixed_implicit_steps_have_exact_gradients(interpolation):
    physics = SHORT["forced"].physics(
        [300, 2, 0.5], integrator="implicit", substeps=2, interpolation=interpolation
    )
    cell = physid.PhysicsCell(physics, physid.SparseResidual("tanh", copies=1), dt=0.1)
    x0, u = (torch.tensor(a).double().requires_grad_() for a in ([0.3, 0.1], [1.0, -1.0, 0.5]))
    for given in (u, u.detach()):
        assert torch.autograd.gradcheck(
            lambda x0, u, *_: cell.unroll(x0, u),
            (x0, given, *cell.parameters()),
            fast_mode=True,
        )
    compiled, eager = (
        torch.autograd.grad(cell.unroll(x0, u, backend)[0].sum(), [x0, u, *cell.parameters()])
        for backend in ("compiled", "eager")
    )
    assert relative_gap(eager, compiled) < 1e-9


def test_the_implicit_method_is_l_stable():
    physics = physics_of(lambda self, x, u: -1e9 * x, integrator="implicit", substeps=1)
    assert abs(physid.PhysicsCell(physics, dt=1.0).unroll([1.0], [0, 0])[0][1].item()) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_large_sparse_stiff_system_follows_its_matrix_exponential(seed):
    rng, n = np.random.default_rng(seed), 14
    flows = 10 ** rng.uniform(-1, 5, (n, n)) * (rng.random((n, n)) < 0.15)
    matrix = flows - np.diag(flows.sum(axis=0) + 0.3)
    physics = physics_of(lambda self, x, u: self.k * torch.tensor(matrix) @ x, n, 0, k=Param(1.0))
    x0 = rng.uniform(1, 2, n)
    exact = np.array([expm(matrix * t) @ x0 for t in range(4)])
    for kind in ("memory", "backward"):
        states = physid.PhysicsCell(physics, dt=1.0).unroll(x0, 4, gradient=kind)[0]
        np.testing.assert_allclose(states.detach(), exact, atol=1e-6)
        slope = torch.autograd.grad(states[-1].sum(), physics.k)[0].item()
        assert slope == pytest.approx((3 * matrix @ exact[-1]).sum(), rel=1e-5)
    assert (steps_of(states) < 0).any()
    assert len(steps_of(states)) < 3000


def test_elimination_leaves_a_band_and_an_arrow_as_sparse_as_they_are():
    band = np.abs(np.subtract.outer(range(9), range(9))) <= 1
    arrow = np.eye(9, dtype=bool)
    arrow[0] = arrow[:, 0] = True
    for pattern in (band, arrow):
        assert sum(map(len, elimination(pattern)[1])) == pattern.sum()


def test_a_stiff_state_at_rest_keeps_right_derivatives():
    physics = physics_of(lambda self, x, u: self.k * (u - x), k=Param(5.0))
    for dt in (1.0, 1e3):
        jacobian = physid.PhysicsCell(physics, dt=dt).output_jacobian([0.0], np.zeros(300))
        np.testing.assert_allclose(jacobian[:, 0, 1], np.exp(-5 * dt * np.arange(300)), atol=1e-4)


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e5)])
def test_accuracy_does_not_depend_on_a_states_unit_or_offset(unit, offset):
    physics = physics_of(
        lambda self, x, u: torch.stack([x[1] * unit, (offset - x[0]) / unit]), 2, 0
    )
    states = physid.PhysicsCell(physics, dt=2.0).unroll([offset, 1.0], 20)[0].numpy()
    np.testing.assert_allclose((states[:, 0] - offset) / unit, np.sin(2 * np.arange(20)), atol=2e-6)


def test_growth_from_a_tiny_seed_is_accurate_all_the_way():
    cell = physid.PhysicsCell(physics_of(lambda self, x, u: x * (1 - x), 1, 0), dt=4.0)
    exact = 1 / (1 + (1e10 - 1) * np.exp(-4.0 * np.arange(9)))
    np.testing.assert_allclose(cell.unroll([1e-10], 9)[0][:, 0], exact, rtol=1e-5)


def test_rounding_at_an_equilibrium_does_not_collapse_the_steps():
    physics = physics_of(
        lambda self, x, u: torch.stack([x[1], 9.81 - self.k * x[0] - 0.1 * x[1]]),
        2,
        0,
        k=Param(0.7),
    )
    states = physid.PhysicsCell(physics, dt=0.5).unroll([np.nextafter(9.81 / 0.7, 99), 0], 500)[0]
    assert len(steps_of(states)) < 5 * 500


@pytest.mark.parametrize("name", ["dry friction that sticks", "tank that stops at its brim"])
def test_sliding_along_a_switch_takes_few_steps(name):
    assert len(steps_of(unrolled(SYSTEMS[name])[1])) < 30 * len(SYSTEMS[name].t)


def test_a_time_at_which_the_physics_switches_has_a_gradient():
    physics = physics_of(
        lambda self, x, u: torch.stack([torch.ones(()), 2.0 * ~(x[0] < self.k)]),
        2,
        0,
        k=Param(0.73),
    )
    end = physid.PhysicsCell(physics, dt=1.0).unroll([0.0, 0.0], 3)[0][-1, 1]
    assert end.item() == pytest.approx(2 * (2 - 0.73), abs=1e-5)
    assert torch.autograd.grad(end, physics.k)[0].item() == pytest.approx(-2, rel=1e-4)


def test_a_pivot_that_changes_is_no_switch():
    def rates(m, x):
        mass = m.stack([m.stack([x[0], 1 + 0 * x[0]]), m.stack([1 + 0 * x[0], -x[0]])])
        return m.linalg.solve(mass, m.stack([x[0] + 1, x[1]]))

    states = physid.PhysicsCell(physics_of(lambda _, x, u: rates(torch, x), 2, 0), dt=2.0)
    exact = solve_ivp(lambda _, x: rates(np, x), (0, 2), [0.2, 0.5], rtol=1e-11, atol=1e-11).y
    np.testing.assert_allclose(states.unroll([0.2, 0.5], 2)[0][1], exact[:, -1], rtol=1e-6)


@pytest.mark.parametrize(
    "way", [lambda v: 2 * v.clamp(-0.5, 0.5).floor() + 1, lambda v: 1.0 if v > 0 else -1.0]
)
@pytest.mark.filterwarnings("ignore:.*eager back end")
def test_chatter_that_no_ramp_can_follow_gets_even_steps_and_a_warning(way):
    physics = physics_of(lambda self, x, u: u - self.k * way(x[0]), k=Param(1.0))
    with pytest.warns(physid.PhysidWarning, match="back and forth"):
        states = physid.PhysicsCell(physics, dt=1.0).unroll([1.0], [0.3, 0.3, 0.3, 0.3])[0]
    np.testing.assert_allclose(states.detach()[:, 0], [1, 0.3, 0, 0], atol=0.03)
    assert len(steps_of(states)) < 400


@pytest.mark.parametrize("backend", ["compiled", "eager"])
def test_a_blow_up_is_an_error_that_says_when(backend):
    cell = physid.PhysicsCell(physics_of(lambda self, x, u: x * x, 1, 0), dt=1.0)
    with pytest.raises(physid.PhysidError, match=r"blows up .* 0\.5 s after step 2 \(x0 = "):
        cell.unroll([0.4], 5, backend)
    assert cell.unroll([0.4], 3)[0][-1].item() == pytest.approx(2)


def test_too_many_steps_are_an_error_that_names_the_limit():
    physics = physics_of(lambda self, x, u: 1e9 * torch.stack([x[1], -x[0]]), 2, 0)
    limit = planner.MOST_STEPS + planner.STEPS_A_SAMPLE
    with pytest.raises(physid.PhysidError, match=f"limit of {limit:,} steps"):
        physid.PhysicsCell(physics, dt=1.0).unroll([1.0, 0.0], 3)


@pytest.mark.filterwarnings("ignore")
def test_untraced_code_may_leave_its_domain_in_a_trial_but_its_faults_come_through():
    def dynamics(self, x, u):
        if x[0] > 5:
            raise KeyError("table")
        return torch.tensor([u[0].item() - math.sqrt(x[0])])

    cell = physid.PhysicsCell(physics_of(dynamics), dt=20.0)
    assert cell.unroll([1.0], [0.3, 0.3])[0][1].item() == pytest.approx(0.09)
    with pytest.raises(physid.PhysidError, match="KeyError"):
        cell.unroll([1.0], [3.0, 3.0])


def test_the_cells_step_works_under_vmap_and_jacrev():
    rates = torch.tensor([[-30.0, -15.0], [2.0, -0.5]]).double()
    cell = physid.PhysicsCell(physics_of(lambda self, x, u: rates @ x, 2, 0), dt=0.1)
    x, u, step = (
        torch.tensor([[0.0, 1], [-0.5, 1]]).double(),
        torch.zeros(0),
        torch.matrix_exp(rates / 10),
    )
    torch.testing.assert_close(torch.vmap(cell, (0, None))(x, u), x @ step.T, atol=1e-6, rtol=0)
    torch.testing.assert_close(torch.func.jacrev(cell)(x[0], u), step, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("declared", "given", "expected"),
    [
        ({}, {}, ("auto", None)),
        ({}, {"substeps": 1}, ("rk4", 1)),
        ({"substeps": 4}, {}, ("rk4", 4)),
        ({"integrator": "euler"}, {}, ("euler", 1)),
        ({"substeps": 4}, {"integrator": "auto"}, ("auto", None)),
        ({"integrator": "auto"}, {"substeps": 3}, ("rk4", 3)),
        ({"substeps": 4}, {"integrator": "implicit"}, ("implicit", None)),
        ({"integrator": "implicit"}, {}, ("implicit", None)),
        ({"integrator": "implicit", "substeps": 2}, {}, ("implicit", 2)),
    ],
)
def test_the_nearer_of_two_settings_decides_the_scheme(declared, given, expected):
    scheme = scheme_of(type("Made", (physid.Physics,), declared)(**given))
    assert (scheme.integrator, scheme.substeps) == expected
