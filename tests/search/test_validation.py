"""Residual terms must hold on unseen data, and must not run away outside their range."""

import warnings

import numpy as np
import pytest
from scipy import signal

import physid
from physid import SparseResidual
from tests.model.test_fitted import simulate_text
from tests.support.helpers import Lag, lag_outputs, lag_record

U = lag_record(samples=300).u[:, 0]


def bent(u, cube=-0.02, square=0.0, seed=0):
    x = np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = 0.8 * x[k] + 0.5 * u[k] + cube * x[k] ** 3 + square * u[k] ** 2
    return physid.Record(u, x + 0.01 * np.random.default_rng(seed).normal(size=len(u)), dt=1.0)


@pytest.fixture(scope="module")
def cubic():
    return physid.fit(Lag(), bent(U), SparseResidual.polynomial(3)).model


def test_terms_are_held_outside_their_range_and_print_so(cubic, tmp_path):
    cubic.save(tmp_path / "model.json")
    wide = physid.Record(u=6 * U, dt=1.0)
    with pytest.warns(physid.PhysidWarning, match="leaves the training range: x spans"):
        outputs = physid.load(tmp_path / "model.json").simulate(wide)
    assert np.abs(outputs).max() < 60
    assert "_x**3" in cubic.equations()
    assert np.array(simulate_text(cubic, wide)) == pytest.approx(outputs, abs=1e-8)


def test_a_run_within_the_range_gets_no_notice(cubic):
    with warnings.catch_warnings(action="error"):
        assert cubic.rmse(bent(0.8 * U[::-1], seed=1)) < 0.012


def test_a_power_law_extrapolates_on_request():
    wide = bent(2 * U)
    residuals = [SparseResidual.polynomial(3, extrapolate=asked) for asked in (False, True)]
    with pytest.warns(physid.PhysidWarning, match="leaves the training range"):
        held, free = (physid.fit(Lag(), bent(U / 2), own).model.rmse(wide) for own in residuals)
    assert free < held / 5


def test_terms_that_fit_only_a_disturbance_are_left_out():
    # The sensor jumps halfway, just as the input's size grows. Later it jumps back.
    u = U * np.repeat([0.3, 1.5, 1.5], 100)
    y = lag_outputs(u) + np.repeat([0, 1.0, 0], 100) * np.abs(lag_outputs(u))
    record = physid.Record(u, y, dt=1.0)
    assert physid.fit(Lag(), record, SparseResidual.polynomial(3)).active_terms == 0
    forced = physid.fit(Lag(), record, SparseResidual.polynomial(3), sparsity_weight=1e-5)
    assert forced.active_terms > 0
    assert any("did not clearly beat the physics alone" in note for note in forced.warnings)


@pytest.mark.parametrize("residual", [SparseResidual.polynomial(3), SparseResidual.effects()])
def test_what_cannot_be_tried_on_unseen_data_says_so(residual):
    record = bent(U)
    late = physid.Record(U, np.where(np.arange(300) < 230, np.nan, record.y[:, 0]), dt=1.0)
    assert any("could not be tried" in note for note in physid.fit(Lag(), late, residual).warnings)
    assert not any("be tried" in note for note in physid.fit(Lag(), record, residual).warnings)


@pytest.mark.parametrize(("unlucky", "kept"), [(4, True), (32, False)])
def test_a_few_unlucky_starts_do_not_fail_the_trial(unlucky, kept, monkeypatch):
    def on_folds(own, settings, count, start=0):
        size = 0.2 if not own.random else 0.3 if start < unlucky else 0.1
        return [np.full((10, 1), size)] * count
        yield

    monkeypatch.setattr("physid.search.validation.acceptance.on_folds", on_folds)
    result = physid.fit(Lag(), bent(U), SparseResidual("tanh", copies=1), workers=1)
    assert bool(result.active_terms) is kept


def test_validation_scores_later_samples_that_no_fit_has_seen():
    record = lag_record(noise=0.05)
    y = record.y[:, 0] + np.repeat([0, 0.5], [150, 50])
    result = physid.fit(Lag(), physid.Record(record.u, y, dt=1.0), folds=2)
    errors = []
    for end in (100, 150):
        model = physid.fit(Lag(), physid.Record(record.u[:end], y[:end], dt=1.0)).model
        errors.append((model.simulate(physid.Record(u=record.u, dt=1.0))[:, 0] - y)[end : end + 50])
    assert result.validation_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-3)


def test_validation_leaves_whole_records_out():
    records = [lag_record(i, 100, 0.01, gain=gain) for i, gain in enumerate((0.5, 0.5, 0.6))]
    errors = []
    for i, record in enumerate(records):
        own = physid.fit(Lag(), records[:i] + records[i + 1 :]).model.parameters
        forced = signal.lfilter([0, own["gain"]], [1, -own["pole"]], record.u[:, 0])
        free = own["pole"] ** np.arange(100)[:, None]
        errors.append(np.linalg.lstsq(free, record.y[:, 0] - forced)[1][0] / 100)
    found = physid.fit(Lag(), records, folds=3).validation_rmse
    assert found == pytest.approx(np.sqrt(np.mean(errors)), rel=1e-2)


def test_shaped_terms_get_what_a_plain_one_would():
    result = physid.fit(Lag(), bent(U, 0.0, 0.1), SparseResidual("sigmoid", copies=1), starts=4)
    assert [term["label"] for term in result.metrics()["terms"]] == ["u**2"]
    assert result.rmse < 0.011


def test_a_parameter_that_the_residual_moves_far_is_named():
    record = physid.Record(U, lag_outputs(U + 0.5 * U**3), dt=1.0)
    result = physid.fit(Lag(), record, SparseResidual.polynomial(3, min_degree=2))
    (note,) = [note for note in result.warnings if note.startswith("The residual has moved")]
    assert "gain from" in note
    assert "to 0.5." in note
    assert "pole" not in note
