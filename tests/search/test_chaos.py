"""A double pendulum that starts chaotic and calms down, with a friction that the model lacks."""

import numpy as np
import pytest
import torch
from scipy import integrate

import physid
from physid import Param


def swing(x, weight, lib, drag=(0.0, 0.0)):
    """A double pendulum with rods of 0.25 and 0.4 m."""
    a, b, va, vb = x
    sin, cos = lib.sin(a - b), lib.cos(a - b)
    first = -weight * 0.4 * vb**2 * sin - (1 + weight) * 9.81 * lib.sin(a) - drag[0]
    second = 0.25 * va**2 * sin - 9.81 * lib.sin(b) - drag[1]
    inertia = 1 + weight - weight * cos**2
    turning = (first - weight * cos * second) / 0.25, ((1 + weight) * second - cos * first) / 0.4
    return [va, vb, turning[0] / inertia, turning[1] / inertia]


class Double(physid.Physics):
    states, outputs = ("a", "b", "va", "vb"), ("a", "b")
    weight, damping = Param(0.6, min=0), Param([0.02, 0.1], min=0)

    def dynamics(self, x, u):
        return torch.stack(swing(x, self.weight, torch, self.damping * x[2:]))

    def observe(self, x, u):
        return x[:2]


@pytest.mark.parametrize(("horizon", "seed"), [("auto", 0), ("shooting", 1), ("shooting", 2)])
def test_segments_stop_at_the_last_length_that_follows_the_data(horizon, seed):
    def true(t, x):
        return swing(x, 0.7, np, [0.009, 0.045] * x[2:] + 0.03 * np.tanh(5 * x[2:]))

    t = np.arange(1200) * 0.025
    y = integrate.solve_ivp(true, t[[0, -1]], [2.5, 2.8, 0, 0], t_eval=t, rtol=1e-8).y[:2].T
    record = physid.Record(y=y + 0.003 * np.random.default_rng(seed).normal(size=y.shape), t=t)
    result = physid.fit(Double(), record, horizon=horizon)
    assert result.rmse < 0.005
    assert result.model.parameters["weight"] == pytest.approx(0.7, rel=0.01)
