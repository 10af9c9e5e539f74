"""Starts at rest where the equations have no plain root: totals, dry friction and empty stores."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import physid
from physid import Param, Record
from physid.rollout.x0_equations import X0Equation, X0Solver
from physid.symbolic.program import Program
from physid.symbolic.trace import trace
from tests.support.helpers import physics_of

T = np.arange(0, 12, 0.25)
STIMULUS = np.where(T < 2, 0.2, 1.0)


class Receptor(physid.Physics):
    """The two forms lie in volumes of 1 and 2, so the total is closed + 2 open."""

    states, inputs, outputs = ("closed", "open"), ("stimulus",), ("y",)
    on, off = Param(1.0, min=0), Param(1.0, min=0)

    def dynamics(self, x, u):
        flow = self.on * u[0] * x[0] - 2 * self.off * x[1]
        return torch.stack([-flow, flow / 2])

    def observe(self, x, u):
        return x[1:]


def open_at_rest(stimulus, on, off, total):
    return total / 2 * on * stimulus / (on * stimulus + off)


def response(t, on, off, total):
    before, after = (open_at_rest(level, on, off, total) for level in (0.2, 1.0))
    return after + (before - after) * np.exp(-(on + off) * np.maximum(t - 2, 0))


@pytest.mark.parametrize("x0", ["rest", {"open": "rest"}, {"closed": "rest"}])
def test_a_conserved_total_is_fitted_and_kept_in_new_records(x0, tmp_path):
    y = response(T, 0.4, 0.2, 10) + 0.03 * np.random.default_rng(0).normal(size=len(T))
    best, covariance = curve_fit(response, T, y, (0.4, 0.2, 10))
    physid.fit(Receptor(), Record(STIMULUS, y, t=T), x0=x0).model.save(tmp_path / "model.json")
    model, new = physid.load(tmp_path / "model.json"), Record(u=[8.0] * 3, dt=1)
    assert list(model.parameters.values()) == pytest.approx(best[:2], 1e-4)
    expected = open_at_rest(8, *best)
    assert model.simulate(new) == pytest.approx(expected, 1e-4)
    assert model.simulate(new, x0="rest") == pytest.approx(expected, 1e-4)
    assert model.simulate_states(new, x0={"closed": 1, "open": "rest"})[0, 0] == 1

    slope = [(open_at_rest(8, *(best + step)) - expected) / 1e-6 for step in 1e-6 * np.eye(3)]
    variance = slope @ covariance @ slope + np.var(y - response(T, *best), ddof=3)
    low, high = model.band(new)
    assert (high - low) / 2 == pytest.approx(2.014 * np.sqrt(variance), 0.1)


def test_a_leak_that_is_guessed_to_be_zero_conserves_nothing():
    def dynamics(self, x, u):
        return torch.stack([x[1] - x[0], x[0] - x[1] - self.leak * x[1] + u[0]])

    physics = physics_of(dynamics, 2, leak=Param(0.0, min=0))
    with pytest.raises(physid.PhysidError, match="no single state of rest"):
        physid.fit(physics, Record(1.0 * (T > 2), np.outer(T, [1, 1]), t=T), x0="rest")


def friction(x, u, p):
    return u[:1] - p[0] * x - p[1] * torch.sign(x)


def tanks(x, u, p):
    flows = p * torch.sqrt(x.clamp(min=0))
    return torch.stack([u[0] - flows[0], flows[0] - flows[1]])


def brim(x, u, p):
    return torch.where(x < p[1], u[:1] - p[0] * x, -p[0] * x)


@pytest.mark.parametrize("start", [0.0, -0.013, 0.007, 3.0])
@pytest.mark.parametrize(
    ("field", "u", "rest", "by_p"),
    [
        (friction, 0.0, [0], [[0, 0]]),
        (friction, 0.3, [0], [[0, 0]]),
        (friction, -1.0, [-1], [[2, 2]]),
        (tanks, 0.0, [0, 0], [[0, 0], [0, 0]]),
        (tanks, 0.01, [4e-4, 4e-4], [[-16e-4, 0], [0, -16e-4]]),
        (lambda x, u, p: u[:1] - p[0] * torch.sqrt(x), 0.0, [0], [[0, 0]]),
        (lambda x, u, p: u[:1] - p[0] * x * x.abs(), 0.0, [0], [[0, 0]]),
        (brim, 1.0, [0.5], [[0, 1]]),
    ],
)
def test_rest_is_found_on_a_jump_and_in_an_empty_store(field, u, rest, by_p, start):
    n, p, u = len(rest), np.array([0.5, 0.5]), np.array([[u]])
    tied = X0Solver(
        X0Equation((), Program(), tuple(range(n))), trace(field, n, 1, p), continuous=True
    )
    x = tied.solved(np.full((1, n), start), u, p)
    assert x[0] == pytest.approx(rest, abs=1e-7)
    assert tied.derivative(x, u, p)[0, :, -2:] == pytest.approx(np.array(by_p), abs=1e-6)


def test_a_mass_that_friction_holds_is_fitted_from_rest():
    def dynamics(self, x, u):
        return friction(x, u, [self.viscous, self.dry])

    physics = physics_of(dynamics, viscous=Param(0.7, min=0), dry=Param(0.3, min=0))
    y = 0.5 * (1 - np.exp(-np.maximum(T - 2, 0))) + 1e-3 * np.random.default_rng(0).normal(size=48)
    model = physid.fit(physics, Record(np.where(T < 2, 0.2, 1), y, t=T), x0="rest").model
    assert list(model.parameters.values()) == pytest.approx([1, 0.5], 0.01)
    assert model.x0 == pytest.approx([0], abs=1e-9)
