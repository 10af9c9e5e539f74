import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import physid
from physid import systems
from physid.rollout.drive import interpolate
from tests.support.chain import Chain
from tests.support.helpers import (
    Lag,
    assert_matches_autograd,
    assert_passes_gradcheck,
    lag_outputs,
    physics_of,
    python_loop,
    relative_gap,
)

pytestmark = pytest.mark.filterwarnings("error::physid.PhysidWarning")

Residual = physid.SparseResidual
MIXED = Residual(
    ["softplus", torch.atan], copies=1, variables={"upper": "pump"}
) + Residual.polynomial(2)
SYSTEMS = {
    "logistic": (systems.Logistic, None, 1.0, [0.34], 0.0),
    "tanks": (systems.Tanks, None, 4.0, [5.0, 4.0], 3.0),
    "tanks with shapes": (systems.Tanks, Residual(), 1.0, [5.0, 4.0], 3.0),
    "tanks with mixed terms": (systems.Tanks, MIXED, 0.1, [5.0, 4.0], 3.0),
    "overflow": (systems.OverflowingTanks, None, 4.0, [9.8, 9.7], 9.0),
    "satellite": (lambda: systems.Satellite(substeps=1), None, 0.1, [0.3, -0.2, 0.1], 0.5),
    "emps": (lambda: systems.Emps(substeps=1), systems.FRICTION_TERMS, 1e-3, [0.0, 0.002], 40.0),
    "silverbox": (lambda: systems.Silverbox(interpolation="hold"), None, 1 / 610, [0.1, 1.0], 0.05),
    "chain": (
        Chain,
        Residual("tanh", copies=1, equations=["v0", "v3"]),
        0.1,
        np.linspace(0, 1, 20),
        1.0,
    ),
}


def case(name, steps=6):
    physics, residual, dt, x0, size = SYSTEMS[name]
    cell = physid.PhysicsCell(physics(), residual, dt)
    return (
        cell,
        x0,
        size * np.random.default_rng(0).uniform(0.5, 1, (steps, len(cell.physics.inputs))),
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_matches_autograd_and_finite_differences(name):
    cell, x0, u = case(name, steps=3 if name == "chain" else 6)
    assert_matches_autograd(cell, x0, u)
    for backend in ("compiled", "eager"):
        assert_passes_gradcheck(cell, x0, u[:3], backend)


def test_a_long_horizon_matches_autograd():
    cell, x0, u = case("tanks", steps=600)
    x0 = torch.tensor(x0, dtype=torch.float64, requires_grad=True)
    runs = (
        *(cell.unroll(x0, u, gradient=kind) for kind in ("auto", "memory", "backward")),
        python_loop(cell, x0, torch.tensor(u)),
    )
    *ours, plain = (
        torch.autograd.grad(y.square().mean(), [x0, *cell.parameters()]) for _, y in runs
    )
    assert max(relative_gap(each, plain) for each in ours) < 1e-9


@pytest.mark.parametrize("name", ["tanks with mixed terms", "silverbox", "overflow"])
@pytest.mark.parametrize("backend", ["compiled", "eager"])
def test_the_output_jacobian_and_the_direct_gradient_match_autograd(backend, name):
    cell, x0, u = case(name, steps=4)
    x0 = torch.tensor(x0, dtype=torch.float64, requires_grad=True)
    outputs = python_loop(cell, x0, torch.tensor(u))[1]

    def flat(value):
        parts = torch.autograd.grad(
            value, [*cell.parameters(), x0], retain_graph=True, materialize_grads=True
        )
        return torch.cat([part.reshape(-1) for part in parts])

    expected = torch.stack([flat(row[0]) for row in outputs])
    torch.testing.assert_close(
        cell.output_jacobian(x0, u, backend)[:, 0], expected, rtol=1e-9, atol=1e-13
    )
    cost, gradient = cell.cost_and_gradient(x0, u, u, backend)
    plain = (outputs - torch.tensor(u)).square().mean()
    assert cost == pytest.approx(plain.item(), rel=1e-12)
    np.testing.assert_allclose(gradient, flat(plain), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_interpolated_inputs_at_uneven_times_have_right_gradients(integrator, interpolation):
    cell = physid.PhysicsCell(
        systems.Tanks(integrator=integrator, substeps=2, interpolation=interpolation)
    )
    t = np.cumsum([0, 1, 3, 2, 4, 1.5])
    x0, u = (
        torch.tensor([5.0, 4.0]).double().requires_grad_(),
        torch.linspace(1, 3, 6).double().square(),
    )
    arguments = x0, u.requires_grad_(), *cell.parameters()
    assert torch.autograd.gradcheck(lambda x0, u, *_: cell.unroll(x0, u, t=t), arguments)
    assert_matches_autograd(
        cell, [5.0, 4.0], u.detach().numpy(), lambda c, x, u: c.unroll(x, u, "eager", t=t), t=t
    )


@pytest.mark.parametrize("length", [1, 2, 3, 4, 9])
def test_cubic_interpolation_reproduces_a_polynomial_up_to_both_ends(length):
    t = np.cumsum(np.random.default_rng(length).uniform(0.5, 2, length))
    polynomial = np.polynomial.Polynomial([1, -2, 0.5, 0.1][:length])
    for times, steps in ((t, np.diff(t)), (np.arange(length, dtype=float), 1.0)):
        coefficients = interpolate(polynomial(times)[:, None], steps, 3)[:-1, :, 0]
        np.testing.assert_allclose(
            coefficients @ 0.3 ** np.arange(4), polynomial(times[:-1] + 0.3 * steps)
        )


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4), ("implicit", 4)])
def test_integrators_converge_to_scipy_at_their_order(integrator, order):
    def error(substeps):
        physics = physics_of(
            lambda self, x, u: u - x.sin(),
            integrator=integrator,
            substeps=substeps,
            interpolation="linear",
        )
        return abs(
            physid.PhysicsCell(physics, dt=1.0).unroll([1.0], [0.0, 2.0])[0][1, 0].item() - exact
        )

    exact = solve_ivp(lambda t, x: 2 * t - np.sin(x), (0, 1), [1.0], rtol=1e-13, atol=1e-13).y[
        0, -1
    ]
    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.15)


def test_row_k_is_step_k():
    u = np.arange(5.0)
    states, outputs = physid.PhysicsCell(Lag(pole=0.8, gain=0.5)).unroll([1.0], u)
    np.testing.assert_allclose(outputs.detach()[:, 0], lag_outputs(u))
    assert states[0].item() == 1.0


def test_the_function_works_inside_a_larger_graph():
    cell, scale = physid.PhysicsCell(Lag()), torch.tensor(2.0, requires_grad=True)

    def loss(unroll):
        first = unroll(scale.double()[None], scale * torch.ones(4, 1).double())[0]
        return unroll(first[-1], first)[1].square().sum()

    ours, plain = (
        torch.autograd.grad(loss(f), [scale, *cell.parameters()])
        for f in (cell.unroll, lambda x0, u: python_loop(cell, x0, u))
    )
    assert relative_gap(ours, plain) < 1e-7  # `scale` is float32


def test_second_derivatives_are_refused_rather_than_wrong():
    cell = physid.PhysicsCell(Lag())
    with pytest.raises(physid.PhysidError, match="first derivatives only"):
        torch.autograd.grad(
            cell.unroll([1.0], np.ones(4))[1].sum(), cell.physics.pole, create_graph=True
        )


def test_a_fixed_parameter_gets_no_gradient_and_no_column():
    cell = physid.PhysicsCell(Lag(pole=physid.Param(0.5, fixed=True)))
    cell.unroll([1.0], np.ones(4))[1].sum().backward()
    assert cell.physics.pole.grad is None
    assert cell.physics.gain.grad.item() == pytest.approx(1 + 1.5 + 1.75)
    assert cell.output_jacobian([1.0], np.ones(4)).shape == (4, 1, 2)


def test_later_changes_to_parameters_buffers_and_attributes_are_seen():
    physics = physics_of(
        lambda self, x, u: self.k * self.b * self.c * x,
        continuous=False,
        k=physid.Param(1.0),
        c=1.0,
    )
    physics.register_buffer("b", torch.tensor(1.0))
    cell = physid.PhysicsCell(physics)
    assert cell.unroll([1.0], [0, 0])[0][1].item() == 1
    physics.k, physics.b, physics.c = 2.0, torch.tensor(3.0).double(), 5.0
    assert cell.unroll([1.0], [0, 0])[0][1].item() == 30


def test_a_used_cell_can_be_copied_and_pickled():
    cell, x0, u = case("tanks with mixed terms")
    expected = cell.unroll(x0, u)[1]
    assert torch.equal(copy.deepcopy(cell).unroll(x0, u)[1], expected)
    cell, x0, u = case("tanks with shapes")
    expected = cell.unroll(x0, u)[1]
    assert torch.equal(pickle.loads(pickle.dumps(cell)).unroll(x0, u)[1], expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1.0, 2.0], [0.0]), {}, "x0 must hold one value"),
        (([1.0], np.zeros((3, 2))), {}, r"shape \(steps, 1\)"),
        (([1.0], None), {}, "number of steps"),
        (([1.0], [0.0], "native"), {}, "Unknown backend"),
        (([1.0], [0.0]), {}, "needs PhysicsCell"),
        (([1.0], [0.0, 0.0]), {"t": [1, 0]}, "increasing"),
        (([1.0], [0.0, 0.0]), {"t": torch.ones(2, requires_grad=True)}, "no gradient"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.PhysicsCell(physics_of(lambda self, x, u: -x)).unroll(*arguments, **options)


def test_one_sine_in_both_the_step_and_the_output_differentiates():
    physics = physics_of(
        lambda self, x, u: u - self.k * x.sin(),
        k=physid.Param(2.0),
        integrator="euler",
        observe=lambda self, x, u: x.sin(),
    )
    assert_matches_autograd(physid.PhysicsCell(physics, dt=0.1), [0.5], np.ones((4, 1)))


def test_the_physics_may_write_into_its_arguments():
    def dynamics(self, x, u):
        u *= 2
        x[0] = x[0].clamp(min=0.2)
        return self.k * u - x

    def twin(cell, x0, u):
        states = [x0]
        for row in u[:-1]:
            states.append(2 * cell.physics.k * row - states[-1].clamp(min=0.2))
        return torch.stack(states), torch.stack(states)

    cell = physid.PhysicsCell(physics_of(dynamics, k=physid.Param(2.0), continuous=False))
    assert_matches_autograd(cell, [0.1], np.ones((4, 1)), twin)


def test_a_change_to_the_input_after_the_rollout_leaves_its_gradient_alone():
    cell, u = physid.PhysicsCell(Lag()), torch.ones(4, 1).double()
    outputs = cell.unroll([1.0], u)[1]
    u.mul_(3)
    outputs.sum().backward()
    assert cell.physics.gain.grad.item() == 1 + 1.5 + 1.75


def test_changes_inside_tensor_and_list_attributes_are_seen():
    physics = physics_of(lambda self, x, u: self.g * self.gains[0] * x, continuous=False)
    physics.g, physics.gains = torch.ones(1), [1.0]
    cell = physid.PhysicsCell(physics)
    for expected, change in (
        (1, int),
        (2, lambda: physics.g.mul_(2)),
        (6, lambda: physics.gains.insert(0, 3)),
    ):
        change()
        assert cell.unroll([1.0], [0, 0])[0][1].item() == expected
