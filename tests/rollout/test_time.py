"""Time, dead time and tied starts in a rollout, against SciPy and finite differences."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import physid
from physid import Param
from physid.model.cell import binding_of
from physid.rollout.drive import Accuracy
from physid.solve.objective import Objective
from physid.solve.problem import Segmentation
from physid.solve.setup import pose


class Late(physid.Physics):
    states, inputs, outputs = ("a", "b"), ("u", "v"), ("y",)
    k = Param(0.7, log=True)
    first, second = Param(0.83, delays="u"), Param(0.31, delays="v")

    def dynamics(self, x, u, t):
        return torch.stack([u[0] * torch.cos(t) - self.k * x[0], x[0] + u[1] - x[1] ** 3 - x[1]])

    def observe(self, x, u, t):
        return x[1:] + 0.1 * u[0] + 0.01 * t


class LateMap(Late):
    continuous = False

    def dynamics(self, x, u, t):
        return x + super().dynamics(x, u, t) / 4


def signals(count=9):
    rng = np.random.default_rng(0)
    return 3 + np.cumsum(rng.uniform(0.2, 0.7, count)), rng.normal(size=(count, 2))


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_rollout_with_time_and_dead_times_is_scipys(interpolation):
    t, u = signals()

    def late(s, i):
        s = s - (0.83, 0.31)[i]
        held = u[max(np.searchsorted(t, s, "right") - 1, 0), i]
        return held if interpolation == "hold" else np.interp(s, t, u[:, i])

    def field(s, x):
        return [late(s, 0) * np.cos(s) - 0.7 * x[0], x[0] + late(s, 1) - x[1] ** 3 - x[1]]

    expected = {t[0]: [1.0, -1.0]}
    for a, b in pairwise(np.unique([t, t + 0.83, t + 0.31])):
        inner = lambda s, x, a=a, b=b: field(np.clip(s, a + 1e-12, b - 1e-12), x)  # noqa: E731
        expected[b] = solve_ivp(inner, (a, b), expected[a], rtol=1e-11, atol=1e-12).y[:, -1]
    cell = physid.PhysicsCell(Late(interpolation=interpolation))
    states, outputs = (each.detach().numpy() for each in cell.unroll([1.0, -1.0], u, t=t))
    np.testing.assert_allclose(states, [expected[s] for s in t], atol=1e-6)
    seen = states[:, 1] + [0.1 * late(s, 0) + 0.01 * s for s in t]
    np.testing.assert_allclose(outputs[:, 0], seen, atol=1e-12)


@pytest.mark.parametrize(
    ("interpolation", "backend", "gradient"),
    [
        ("hold", "compiled", "memory"),
        ("linear", "compiled", "backward"),
        ("cubic", "compiled", "memory"),
        ("linear", "eager", "memory"),
        ("discrete", "compiled", "backward"),
    ],
)
def test_gradients_by_dead_times_and_inputs_are_exact(interpolation, backend, gradient):
    t, u = signals(5)
    if interpolation == "discrete":
        physics, t = LateMap(), 3 + 0.5 * np.arange(5)
    else:
        physics = Late(interpolation=interpolation, integrator="rk4")
    cell = physid.PhysicsCell(physics)
    x0, u = (torch.tensor(each, requires_grad=True) for each in (np.array([0.5, -0.3]), u))

    def cost(backend):
        return cell.unroll(x0, u, backend, t=t, gradient=gradient)[1].sin().sum()

    for tensors in ([*cell.parameters(), x0], [u]):
        u.requires_grad_(tensors[0] is u)
        for tensor, slope in zip(tensors, torch.autograd.grad(cost(backend), tensors), strict=True):
            direction = torch.linspace(1, 2, tensor.numel()).double().reshape(tensor.shape)
            values = []
            for step in (1e-6, -2e-6, 1e-6):
                tensor.data += step * direction
                values.append(cost("compiled").item())
            expected = (values[0] - values[1]) / 2e-6
            assert (slope * direction).sum().item() == pytest.approx(expected, rel=1e-6, abs=1e-8)


class Mixed(Late):
    integrator = "rk4"
    gain = Param(1.3, per_record=True, log=True)

    def dynamics(self, x, u, t):
        return super().dynamics(x, self.gain * u, t)


@pytest.mark.parametrize("cut", [Segmentation(), Segmentation(length=3), Segmentation(head=5)])
@pytest.mark.parametrize("x0", [None, "rest", {"a": lambda p: p.gain / p.k, "b": "rest"}])
def test_the_gradient_of_a_fit_is_that_of_its_cost(cut, x0):
    t, u = signals()
    records = [physid.Record(u + i, np.sin(t + i), t=t, t0=2.5 if i else None) for i in range(2)]
    binding = binding_of(physid.PhysicsCell(Mixed()))
    objective = Objective(*pose(binding, records, x0, "squared", None, ()), cut)
    objective.weigh_defects()
    v, free = objective.v0, np.flatnonzero(objective.lower < objective.upper)

    def cost(v):
        return objective.afresh(v, Accuracy()).cost

    expected = [(cost(v + step) - cost(v - step)) / 2e-6 for step in 1e-6 * np.eye(len(v))[free]]
    gradients = [objective.normal(objective.evaluate(v)).gradient]
    gradients += [] if cut.length else [objective.with_gradient(v)[1]]
    for gradient in gradients:
        np.testing.assert_allclose(gradient[free], expected, rtol=1e-5, atol=1e-7)


def test_a_third_argument_with_a_default_is_the_users_own():
    class Own(physid.Physics):
        states, continuous = ("x",), False

        def dynamics(self, x, u, factor=0.5):
            return factor * x

    assert physid.PhysicsCell(Own()).unroll([8.0], 3)[0][:, 0].tolist() == [8, 4, 2]


def test_one_step_needs_the_time_and_cannot_have_a_dead_time():
    class Ramp(physid.Physics):
        states = ("x",)

        def dynamics(self, x, u, t):
            return t[None]

    cell, x, u = physid.PhysicsCell(Ramp(), dt=1.0), torch.zeros(1), torch.zeros(0)
    assert cell(x, u, 2.0).item() == pytest.approx(2.5)
    with pytest.raises(physid.PhysidError, match=r"cell\(x, u, t\)"):
        cell(x, u)
    with pytest.raises(physid.PhysidError, match="Use unroll"):
        physid.PhysicsCell(Late(), dt=1.0)(torch.zeros(2), torch.zeros(2), 0.0)
