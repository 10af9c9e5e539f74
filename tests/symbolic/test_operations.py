import numpy as np
import pytest
import torch

import physid
from physid.symbolic.precision import DoublePrecision
from tests.support.helpers import assert_matches_autograd, assert_passes_gradcheck, physics_of
from tests.support.operations import OPERATIONS

pytestmark = pytest.mark.filterwarnings("error::physid.PhysidWarning")

X0, U = [0.4, -0.7, 0.9], np.random.default_rng(0).normal(size=(4, 1))


def cell_of(function, **attributes):
    physics = physics_of(
        lambda self, x, u: 0.6 * x + 0.2 * function(x, self.k) + 0.1 * u,
        3,
        **{"continuous": False, "k": physid.Param([0.6, 1.1, 0.35])} | attributes,
    )
    return physid.PhysicsCell(physics, dt=0.1)


def bare_loop(cell, x0, u):
    states = [x0]
    with DoublePrecision():
        for row in u[:-1]:
            states.append(cell.physics.dynamics(states[-1], row))
    return torch.stack(states), torch.stack(states)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_compiles_and_matches_autograd(name):
    cell = cell_of(OPERATIONS[name])
    assert_matches_autograd(cell, X0, U, bare_loop)
    for backend in ("compiled", "eager"):
        assert_passes_gradcheck(cell, X0, U, backend)


@pytest.mark.parametrize("seed", range(8))
def test_random_compositions_match_autograd(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (OPERATIONS[name] for name in rng.choice(list(OPERATIONS), 3))
    cell = cell_of(
        lambda x, k: a(b(x, k).tanh(), k) * c(x.sin(), k).tanh(),
        continuous=bool(seed % 2),
        integrator="rk4",
    )
    assert_matches_autograd(cell, rng.uniform(-1, 1, 3), U)


def test_a_stack_of_linear_layers_compiles():
    class Network(physid.Physics):
        states, inputs, integrator = ("a", "b", "c"), ("u",), "rk4"

        def __init__(self):
            super().__init__()
            with torch.random.fork_rng():
                torch.manual_seed(0)
                layers = torch.nn.Linear(4, 9), torch.nn.Tanh(), torch.nn.Linear(9, 3)
            self.net = torch.nn.Sequential(*layers)

        def dynamics(self, x, u):
            return self.net(torch.cat([x, u]))

    assert_matches_autograd(physid.PhysicsCell(Network(), dt=0.3), X0, U)


@pytest.mark.parametrize(
    "kink",
    [
        lambda x, k: (k * x).abs(),
        lambda x, k: (k * x).relu(),
        lambda x, k: (k * x).clamp(min=0.0),
        lambda x, k: torch.maximum(k * x, -x),
        lambda x, k: (k * x).norm() + k,
        lambda x, k: (k * x).clamp(min=1e-3).sqrt(),
    ],
)
def test_derivatives_on_a_kink_are_pytorchs(kink):
    assert_matches_autograd(cell_of(kink), [0.0, 0.0, 0.0], U[:2], bare_loop)


def test_float32_literals_keep_all_their_digits():
    cell = cell_of(
        lambda x, k: k * 0 + torch.tensor([0.1, 0.1, 0.1]) + (x > -9) * 0.1 + assigned_third()
    )
    for backend in ("compiled", "eager"):
        states, _ = cell.unroll([0, 0, 0], [[0], [0]], backend)
        np.testing.assert_allclose(states[1].detach(), 0.2 * (0.2 + 1 / 3), rtol=1e-15)
    assert torch.get_default_dtype() == torch.float32


def assigned_third():
    value = torch.zeros(3)
    value[:] = 1 / 3
    return value
