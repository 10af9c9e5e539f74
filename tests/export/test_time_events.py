"""An export says so where it may step over a pulse that `simulate` finds."""

import numpy as np
import pytest
import torch

import physid
from physid import Param, PhysidWarning, Record
from physid.errors import notices
from physid.model.fitted.exports import unit_of
from physid.model.fitted.model import fitted_of
from tests.support.helpers import physics_of


def forced(forcing, **settings):
    def dynamics(self, x, u, t):
        return forcing(t - self.at) - x

    physics = physics_of(dynamics, 1, 0, at=Param(0.437), **settings)
    still, record = physid.Optimizer(max_iterations=0), Record(y=np.linspace(0, 1, 41), dt=0.1)
    return physid.fit(physics, record, x0=[0.0], optimizer=still, horizon="full").model


def gaussian(t):
    return 1e3 * torch.exp(-((t / 3e-4) ** 2))


def time_warnings(model, **step):
    """Of an FMU, and of a step."""
    with notices() as caught:
        unit_of(fitted_of(model), None)
        model.linearize([0.0], t=0.0, **step)
    return [text for text in map(str, caught) if "time events" in text]


@pytest.mark.parametrize(
    ("forcing", "cause"),
    [(lambda t: 1e3 * (t % 1 < 1e-3), "a switch in time"), (gaussian, "shorter than a step")],
    ids=["pulse train", "Gaussian"],
)
def test_each_export_names_the_cause_and_the_remedy(forcing, cause, tmp_path):
    model = forced(forcing)
    with pytest.warns(PhysidWarning, match=f"{cause}.*Feed the pulse as an input"):
        model.to_c(tmp_path / "model.c", jacobian=False)
    assert [cause in text for text in time_warnings(model)] == [True, True]


def test_a_step_shorter_than_the_pulse_needs_no_warning():
    assert len(time_warnings(forced(gaussian), dt=1e-4)) == 1  # The FMU's steps are not known.


@pytest.mark.parametrize(
    "forcing",
    [lambda t: torch.sin(40 * t), lambda t: torch.sin(t) ** 2 * torch.exp(-t) + 0.1 * t * t],
    ids=["sinusoid", "slow"],
)
def test_smooth_forcing_gets_no_warning(forcing):
    assert not time_warnings(forced(forcing))


def test_fixed_steps_get_no_warning_since_simulate_takes_the_same():
    assert not time_warnings(forced(gaussian, integrator="euler"))
