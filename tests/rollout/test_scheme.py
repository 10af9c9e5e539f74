"""The table of integrators."""

import numpy as np
import pytest

import physid
from physid.rollout import scheme
from physid.rollout.methods import EXPLICIT, explicit_step
from tests.support.helpers import physics_of


@pytest.mark.parametrize("name", EXPLICIT)
def test_each_explicit_integrator_runs_on_its_own_stages(name):
    physics = physics_of(lambda self, x, u: -x * x, 1, 0, integrator=name, substeps=1)
    states, _ = physid.PhysicsCell(physics, dt=0.5).unroll([1.0], np.zeros((2, 0)))
    expected = explicit_step(EXPLICIT[name], lambda x, _: -x * x, 1.0, 0.5)
    assert states[1].item() == pytest.approx(expected, rel=1e-12)


def test_an_integrator_without_stages_is_refused_rather_than_run_as_rk4(monkeypatch):
    monkeypatch.setattr(scheme, "INTEGRATORS", (*scheme.INTEGRATORS, "own"))
    physics = physics_of(lambda self, x, u: u - x, integrator="own", substeps=1)
    with pytest.raises(physid.PhysidError, match="no step for the integrator 'own'"):
        physid.PhysicsCell(physics, dt=0.5).unroll([1.0], [0.0, 0.0])
