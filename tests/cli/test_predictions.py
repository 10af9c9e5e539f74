"""Disturbances and predictions some steps ahead, from the command line. The data is simulated."""

import json
from pathlib import Path

import numpy as np
import pytest

import physid

DRIFT = "physics=drift.py data.train=drift.csv data.dt=1 trainer.folds=0"


@pytest.fixture
def signals(physid_command):
    """A lag that disturbances push, measured exactly but for a gap."""
    Path("drift.py").write_text(
        "import physid\n"
        "class Drift(physid.Physics):\n"
        "    states, inputs, continuous = ('x',), ('u',), False\n"
        "    pole, gain = physid.Param(0.5), physid.Param(1.0)\n"
        "    def dynamics(self, x, u): return self.pole * x + self.gain * u\n"
    )
    random = np.random.default_rng(0)
    u, x = random.normal(size=300), np.zeros(300)
    for k in range(299):
        x[k + 1] = 0.9 * x[k] + 0.5 * u[k] + 0.1 * random.normal()
    x[100:104] = np.nan
    np.savetxt("drift.csv", np.column_stack([u, x]), delimiter=",", header="u,x", comments="")
    return u, x


def test_process_noise_is_fitted_and_predictions_are_scored_beside_the_last_value(
    signals, train, physid_command
):
    metrics = train(f"{DRIFT} cost.process_noise=[x]")
    assert metrics["process_noise"]["x"] == pytest.approx(0.1, rel=0.15)

    status, output = physid_command("simulate run/model.json drift.csv --steps 3")
    assert (status, "3 samples ahead" in output, "the last value holds" in output) == (
        0,
        True,
        True,
    )
    (u, x), found = signals, physid.load("run/model.json").parameters
    by_hand = x[:-3]
    for i in range(3):
        by_hand = found["pole"] * by_hand + found["gain"] * u[i : i - 3]
    written = np.genfromtxt("drift_predictions.csv", delimiter=",", skip_header=1)[:, 1]
    np.testing.assert_allclose(written[10:100], by_hand[7:97], atol=0.03)

    held = np.array([x[: k - 2][~np.isnan(x[: k - 2])][-1] for k in range(4, 300)])
    scores = json.loads(Path("drift_predictions.scores.json").read_text())
    for score, predicted in ((scores, written[4:]), (scores["last_value_holds"], held)):
        assert score["rmse"] == pytest.approx(np.sqrt(np.nanmean((predicted - x[4:]) ** 2)))

    for flags, message in (
        ("--steps 0", "at least 1"),
        ("--steps 299", "none of 300 samples"),
        ("--steps 2 --outputs", "measured outputs"),
    ):
        status, output = physid_command(f"simulate run/model.json drift.csv {flags}")
        assert (status, message in output) == (2, True), output


def test_the_horizon_may_be_a_number_of_samples(signals, train, physid_command):
    metrics = train(f"{DRIFT} trainer.horizon=5 data.test=drift.csv")
    assert metrics["steps_ahead"] == 5
    physid_command("simulate run/model.json drift.csv --steps 5 --warmup 50")
    scores = json.loads(Path("drift_predictions.scores.json").read_text())
    assert scores["rmse"] == pytest.approx(metrics["rmse"]["test"])
