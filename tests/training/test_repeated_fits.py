"""What a second fit or check takes over from the first must never be stale."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch

import physid
from tests.support.helpers import Lag, lag_record, physics_of


def test_a_second_fit_follows_a_change_that_only_a_new_trace_can_show():
    class Setting:
        __slots__ = ("factor",)

    def dynamics(self, x, u):
        return 0.8 * x + setting.factor * self.gain * u

    setting, physics = Setting(), physics_of(dynamics, continuous=False, gain=physid.Param(1.0))
    for setting.factor in (1.0, 1.0, 2.0):
        gain = physid.fit(physics, lag_record()).model.parameters["gain"]
        assert gain == pytest.approx(0.5 / setting.factor)


@pytest.mark.parametrize(
    ("read", "kind"),
    [
        (lambda held, u: held[0] * u, list),
        (lambda held, u: held[0] * u, np.array),
        (lambda held, u: held * u, torch.tensor),
        (lambda held, u: torch.as_tensor(held) * u, np.array),
        (lambda held, u: u.new_tensor(held) * u, list),
        (lambda held, u: torch.ones(1).clamp(min=held[0]) * u, list),
        (lambda held, u: torch.where(torch.tensor(1.5) > held[0], u, 2 * u), list),
        (lambda held, u: torch.jit.script(scaled)(held, u), torch.tensor),
    ],
)
def test_a_second_fit_sees_a_constant_that_was_changed_in_place(read, kind):
    held = kind([1.0])
    physics = physics_of(
        lambda self, x, u: 0.8 * x + self.gain * read(held, u),
        continuous=False,
        gain=physid.Param(1.0),
    )
    for held[0] in (1.0, 2.0):
        gain = physid.fit(physics, lag_record()).model.parameters["gain"]
        assert gain == pytest.approx(0.5 / float(held[0]))


def scaled(factor: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    return factor * u


def test_unchanged_physics_is_traced_once_whatever_its_guesses(monkeypatch):
    first = physid.fit(Lag(), lag_record())
    monkeypatch.delattr("physid.model.code.trace")
    physics = Lag()
    with torch.no_grad():
        physics.gain *= 1.5
    assert physid.fit(physics, lag_record()).model.parameters == pytest.approx(
        first.model.parameters
    )


def test_a_second_fit_of_the_same_program_still_warns_of_a_stray_parameter():
    held = [torch.tensor(0.8, dtype=torch.float64)]
    physics = physics_of(
        lambda self, x, u: held[0] * x + self.gain * u, continuous=False, gain=physid.Param(1.0)
    )
    physid.fit(physics, lag_record())
    held[0].requires_grad_()
    with pytest.warns(physid.PhysidWarning, match="does not own"):
        physid.fit(physics, lag_record())


def test_a_fit_is_the_same_whether_or_not_a_callback_watches_it():
    steps, record = [], lag_record(noise=0.05)
    watch = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_: steps.append(1))
    alone, watched = physid.fit(Lag(), record), physid.fit(Lag(), record, callbacks=watch)
    assert alone.model.parameters == watched.model.parameters
    assert len(steps) >= len(alone.history["cost"])


def test_checks_on_one_model_each_see_their_own_record():
    quiet, noisy = lag_record(noise=0.01), lag_record(seed=1, noise=0.1)
    result = physid.fit(Lag(), quiet)
    own = result.checks["identifiability"].std_errors
    other = physid.analysis.identifiability(result.model, noisy).std_errors
    assert (other > 3 * own).all()
    np.testing.assert_array_equal(
        physid.analysis.identifiability(result.model, quiet).std_errors, own
    )
