"""Derivatives where a slope is infinite, and what it multiplies is zero."""

import numpy as np
import pytest
import torch

import physid
from physid import Param, PhysicsCell, Record
from physid.solve.optimizers.stall import STALLED
from physid.symbolic.evaluation import slopes
from physid.symbolic.trace import trace
from tests.support.helpers import physics_of

RAIN = np.array([0, 0, 0.4, 3, 3, 0, 0.2, 0, 0, 0, 0, 0, 0, 0, 0.5, 0.1])[:, None]
OUTFLOWS = {
    "root": lambda self, x, u: self.rate * torch.sqrt(x),
    "power": lambda self, x, u: self.rate * (x / self.full) ** self.power,
    "room left": lambda self, x, u: self.rate * (2 - (self.full - x).clamp(min=0) ** self.power),
    "angle": lambda self, x, u: self.rate * torch.asin(x / self.full),
    "input": lambda self, x, u: self.rate * (u / self.full) ** self.power + 0.3 * x,
    "branch": lambda self, x, u: torch.where(x > 0, self.rate * x * torch.log(x) + 0.4, 0),
}


def store(outflow, **more):
    """It starts empty, fills to the brim, and runs dry."""

    def dynamics(self, x, u):
        return torch.minimum((x + u - outflow(self, x, u)).clamp(min=0), self.full)

    parameters = {"rate": Param(0.3), "full": Param(1.3), "power": Param(0.6)}
    return physics_of(dynamics, continuous=False, **parameters, **more)


@pytest.mark.parametrize("backend", ["compiled", "eager"])
@pytest.mark.parametrize("name", OUTFLOWS)
def test_a_store_that_fills_and_runs_dry_has_the_gradient_of_finite_differences(name, backend):
    cell, empty = PhysicsCell(store(OUTFLOWS[name])), torch.zeros(1, dtype=torch.float64)
    parameters = [p for p in cell.parameters() if p.numel()]
    # An input that needs a gradient takes the adjoint, and else the memory matrix.
    for adjoint in (False, True):
        u = torch.tensor(RAIN, requires_grad=adjoint)
        assert torch.autograd.gradcheck(
            lambda *_, u=u: cell.unroll(empty, u, backend)[1].sum(), parameters, eps=1e-7, rtol=1e-4
        )


@pytest.mark.parametrize("function", [lambda x, u, p: p.sqrt() * x, lambda x, u, p: (p * x).sqrt()])
def test_a_root_of_a_parameter_at_zero_keeps_its_infinite_slope(function):
    program = trace(function, 1, 0, np.ones(1))
    assert slopes(program, np.ones((1, 1)), np.ones((1, 0)), np.zeros(1))[0, 0, 1] == np.inf


def test_a_filter_follows_a_tank_that_runs_dry():
    def dynamics(self, x, u):
        return u - self.rate * torch.sqrt(x.clamp(min=0))

    t = np.arange(0, 4, 0.1)
    level = np.maximum(1 - 0.4 * t, 0) ** 2 + 0.01 * np.random.default_rng(0).normal(size=len(t))
    physics = physics_of(dynamics, rate=Param(0.5, min=0))
    result = physid.fit(physics, Record(0 * t, level, t=t), process_noise=True)
    rate = result.parameters["rate"]
    assert result.stop_reason == "converged"
    assert abs(rate.value - 0.8) < 3 * rate.std_error < 0.05


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_a_solve_that_the_edge_of_the_domain_stops_on_a_slope_has_not_converged(optimizer):
    def dynamics(self, x, u):
        return 0.5 * x + torch.where(self.gain < 1, self.gain, torch.nan) * u

    physics, rng = physics_of(dynamics, continuous=False, gain=Param(0.5)), np.random.default_rng(0)
    u, y = rng.normal(size=50), np.zeros(50)
    for k in range(49):
        y[k + 1] = 0.5 * y[k] + 1.2 * u[k]
    result = physid.fit(physics, Record(u, y, dt=1), optimizer=optimizer, horizon="full")
    assert result.stop_reason == STALLED
