import numpy as np
import pytest
import torch

import physid
from physid import Param
from physid.systems import Logistic, simulate_logistic
from tests.support.helpers import Lag, lag_record, physics_of


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (physics_of(lambda self, x, u: -x, spare=Param(1.0)), "never uses spare.*fixed=True"),
        (
            physics_of(lambda self, x, u: torch.cat([x, u])),
            r"one value for each of \['x0'\], got shape \(2,\)",
        ),
        (physics_of(lambda self, x, u: -x, n_inputs=2), "one column for each input"),
        (physics_of(lambda self, x, u: -x, n_states=2), "one column for each output"),
        (
            physics_of(lambda self, x, u: (x - 1).sqrt()),
            "no finite derivative by x0 .*x0 = 1.*clamp",
        ),
        (physics_of(lambda self, x, u: self.k.sqrt() * x, k=Param(0.0)), "derivative by k"),
        (physics_of(lambda self, x, u: (-x).log()), "no finite value"),
    ],
)
def test_faulty_physics_is_refused_before_the_fit(physics, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.fit(physics, lag_record())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "sgd"}, "lm, lbfgs, adam, descent"),
        ({"horizon": "short"}, "Unknown horizon"),
        ({"horizon": "shooting", "optimizer": "adam"}, "needs optimizer"),
        ({"loss": "l1"}, "Unknown loss"),
        ({"loss": lambda a, b: 1.0}, "must return one PyTorch number"),
        ({"loss": torch.dist, "weights": 2}, "takes no weights"),
        ({"loss": physid.Huber(-1)}, "Huber threshold"),
        ({"weights": [1, 2]}, "weights must be"),
        ({"sparsity_weight": -1}, "sparsity_weight must be"),
        ({"starts": 0}, "starts must be"),
        ({"workers": 1.5}, "workers must be"),
        ({"folds": 1}, "folds must be"),
        ({"x0": [1, 2]}, "x0 must hold one value"),
        ({"x0": {"z": 1}}, "Unknown state"),
        ({"x0": [[1], [2]]}, "2 initial states"),
        ({"penalties": [print]}, "must be a Barrier"),
        ({"penalties": [physid.Barrier("z", max=1)]}, "Unknown state or parameter"),
        ({"resume": True}, "needs the folder"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.fit(Lag(), lag_record(), **options)


def test_data_without_outputs_is_refused():
    with pytest.raises(physid.PhysidError, match="no measured sample"):
        physid.fit(Lag(), physid.Record(np.ones(5), np.full(5, np.nan), dt=1))
    with pytest.raises(physid.PhysidError, match=r"physid\.read"):
        physid.fit(Lag(), "run.csv")


def test_a_model_that_diverges_from_the_start_names_the_step_the_state_and_a_mend():
    record = simulate_logistic()["train"]
    where = r"state 'population' is -inf at step \d+ \(at step \d+: population = -"
    with pytest.raises(physid.PhysidError, match=where + '.*horizon="auto"'):
        physid.fit(Logistic(growth=4.5), record, horizon="full")
    result = physid.fit(Logistic(growth=4.5), record)
    assert result.model.parameters["growth"] == pytest.approx(3.5)
    assert any("first guess diverges" in warning for warning in result.warnings)


def test_a_model_that_no_horizon_can_save_is_an_error():
    physics = physics_of(
        lambda self, x, u: self.k * (x * x + 9) ** 9, continuous=False, k=Param(2.0, min=1)
    )
    with pytest.raises(physid.PhysidError, match="diverges from the first guess"):
        physid.fit(physics, lag_record())


def test_a_barrier_that_outweighs_the_data_is_reported():
    record = lag_record(gain=0.01, x0=0.0)
    result = physid.fit(Lag(), record, penalties=[physid.Barrier("gain", min=0)])
    assert any("pull the parameters away" in warning for warning in result.warnings)


def test_an_initial_state_on_its_bound_is_named_and_gets_no_error_bar():
    result = physid.fit(Lag(), lag_record(noise=0.01), x0=Param([0.2], max=0.5))
    assert any("initial state of x is stuck" in warning for warning in result.warnings)
    assert result.checks["identifiability"].names == ("pole", "gain")


def test_a_spike_is_named_rather_than_taken_for_a_poor_fit():
    record = lag_record(noise=0.01)
    record.y[50] = -9999
    result = physid.fit(Lag(), record, loss="huber")
    assert result.model.parameters == pytest.approx({"pole": 0.8, "gain": 0.5}, abs=0.01)
    assert any("the largest at sample 50," in warning for warning in result.warnings)
    assert not any("poor" in warning for warning in result.warnings)


@pytest.mark.parametrize("shown", [True, False])
def test_the_progress_bar_is_all_that_a_fit_prints(shown, capfd):
    physid.fit(Lag(), lag_record(), progress=shown)
    printed = capfd.readouterr()
    assert (printed.out, bool(printed.err), "physics" in printed.err) == ("", shown, shown)
