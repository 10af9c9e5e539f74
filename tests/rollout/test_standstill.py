"""Dry friction from standstill, where the state shows no size for the ramp of its jump."""

import numpy as np
import pytest
import torch

import physid
from physid import Param, PhysicsCell, Record

STEP = 0.005


class Motor(physid.Physics):
    states, inputs = ("speed",), ("volts",)
    dry, viscous, inertia = Param(0.7, min=0), Param(0.1, min=0), Param(0.02, min=0)

    def dynamics(self, x, u):
        return (u - self.dry * torch.sign(x) - self.viscous * x) / self.inertia


def speeds(volts):
    """Exact, for a voltage that never falls."""
    decay, speed = np.exp(-STEP * 0.1 / 0.02), np.zeros(len(volts))
    for k, push in enumerate(np.maximum(volts[:-1] - 0.7, 0)):
        speed[k + 1] = decay * speed[k] + (1 - decay) * push / 0.1
    return speed


@pytest.mark.parametrize("start", [0.0, 1e-30, -6e-17, 1e-12])
@pytest.mark.parametrize("volts", [0.0, 0.3, 7.0])
def test_a_motor_at_standstill_sticks_or_breaks_away(volts, start):
    u, x0 = volts * (np.arange(40) > 2), torch.tensor([start], dtype=torch.float64)
    states = PhysicsCell(Motor(), dt=STEP).unroll(x0, torch.tensor(u[:, None]))[0]
    assert states.detach().numpy()[:, 0] == pytest.approx(speeds(u), rel=1e-5, abs=1e-6)


def test_a_motor_is_fitted_on_a_ramp_and_a_step_from_standstill():
    rng, records = np.random.default_rng(0), []
    for u in (0.005 * np.arange(400), 7.0 * (np.arange(100) > 0)):
        y = speeds(u)
        records.append(Record(u, y + (y > 0) * 0.05 * rng.normal(size=len(u)), dt=STEP))
    result = physid.fit(Motor(dry=0.3), records)
    assert result.stop_reason == "converged"
    assert list(result.model.parameters.values()) == pytest.approx([0.7, 0.1, 0.02], 0.01)
