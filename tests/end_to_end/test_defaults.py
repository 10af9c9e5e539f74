"""Fits with defaults alone. scripts/studies/recovery.py runs the same studies at full size."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import physid
from physid import Param, SparseResidual
from physid.systems import (
    INERTIA_LIMITS,
    Logistic,
    Satellite,
    Tanks,
    simulate_logistic,
    simulate_satellite,
)
from tests.support import barrier_study
from tests.support.helpers import Lag, lag_outputs, lag_record, physics_of
from tests.support.recovery_study import CLOSE, logistic_arrivals, term_search, wrong_guess_error
from tests.support.simulated_systems import HIDDEN_TERMS, WRONG_GUESSES, Heater, Lorenz, Spring


def test_the_logistic_map_goes_from_chaos_to_the_truth():
    assert logistic_arrivals(12) == 12


@pytest.mark.parametrize("name", WRONG_GUESSES)
def test_guesses_off_by_a_factor_of_three_reach_the_truth(name):
    assert max(wrong_guess_error(WRONG_GUESSES[name], seed) for seed in range(2)) < CLOSE


@pytest.mark.parametrize("name", HIDDEN_TERMS)
def test_a_hidden_term_is_found_alone_and_mends_the_parameters(name):
    terms, error, physics_only = term_search(HIDDEN_TERMS[name], seed=0)
    assert terms == [HIDDEN_TERMS[name].hidden[:2]]
    assert error < physics_only / 10


@pytest.mark.parametrize(
    "residual", [SparseResidual.polynomial(3), SparseResidual(["tanh", "softplus"])]
)
def test_physics_that_is_right_gets_no_terms(residual):
    case = replace(HIDDEN_TERMS["heater that radiates"], hidden=None)
    for noise in (0.02, 0.0):
        result = physid.fit(Heater(leak=0.5), case.record(0, noise), residual)
        assert result.active_terms == 0
        assert result.path[0].terms == 0 < max(point.terms for point in result.path) or not noise


@pytest.mark.parametrize("options", [{}, {"sparsity_weight": 1e-6}])
def test_max_terms_is_kept_to(options):
    record = lag_record(noise=0.01)
    u = record.u[:, 0]
    record.y[:, 0] += lag_outputs(u**2 + u**3, gain=0.05, x0=0)
    residual = SparseResidual.polynomial(3)
    assert physid.fit(Lag(), record, residual, **options).active_terms >= 2
    assert physid.fit(Lag(), record, residual, max_terms=1, **options).active_terms == 1


@pytest.mark.parametrize("horizon", ["growing", "shooting"])
def test_short_horizons_succeed_where_the_full_one_fails(horizon):
    record = simulate_logistic()["train"]
    growths = [
        physid.fit(Logistic(), record, horizon=h).model.parameters["growth"]
        for h in (horizon, "full")
    ]
    assert growths[0] == pytest.approx(3.5, abs=1e-9)
    assert abs(growths[1] - 3.5) > 0.1


def test_a_long_chaotic_record_is_fitted_in_segments_and_says_so():
    case = replace(WRONG_GUESSES["Lorenz"], samples=2500)
    result = physid.fit(Lorenz(rho=15.0), case.record(0))
    assert case.error(result.model) < 0.01
    assert any("chaotic or unstable" in warning for warning in result.warnings)
    assert result.rmse < 0.25
    for name, value in case.truth.items():
        assert (
            abs(result.parameters[name].value - value)
            < 4 * result.parameters[name].std_error
            < 0.02 * value
        )
    assert not result.checks["gradient_stability"].stable


def test_an_unstable_plant_is_identified_from_closed_loop_data():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(400):
        y = x + 1e-3 * rng.normal()
        rows.append((-1.4 * y + rng.normal(), y))
        x = 1.2 * x + 0.5 * rows[-1][0]
    result = physid.fit(Lag(), physid.Record(*np.array(rows).T, dt=1))
    np.testing.assert_allclose(list(result.model.parameters.values()), [1.2, 0.5], rtol=1e-2)


def test_the_satellites_inertias_are_found_within_their_limits():
    result = physid.fit(Satellite(), simulate_satellite()["train"], penalties=INERTIA_LIMITS)
    inertia = result.parameters["inertia"]
    assert (np.abs(inertia.value - [4.2, 3.1, 2.0]) < 4 * inertia.std_error).all()
    assert inertia.std_error.max() < 0.01


def test_each_record_has_its_own_initial_state():
    records = [
        lag_record(seed, samples, x0=x0)
        for seed, samples, x0 in ((0, 50, 1.0), (1, 120, -4.0), (2, 9, 7.0))
    ]
    result = physid.fit(Lag(), records)
    assert result.rmse < 1e-9
    np.testing.assert_allclose([result.model.simulate_states(r)[0, 0] for r in records], [1, -4, 7])
    held = physid.fit(
        Lag(), records, x0=[None, {"x": Param(-3.0, fixed=True)}, Param([5.0], max=6.0)]
    ).model
    assert [held.simulate_states(record)[0, 0] for record in records[1:]] == [-3.0, 6.0]


def test_missing_outputs_are_left_out_not_filled_in():
    record = lag_record()
    record.y[np.random.default_rng(0).random(200) < 0.7] = np.nan
    record.y[:20] = np.nan
    result = physid.fit(Lag(), record)
    np.testing.assert_allclose(
        result.model.simulate(record)[:, 0], lag_outputs(record.u[:, 0]), atol=1e-6
    )
    assert np.isnan(record.y[:20]).all()


def test_uneven_times_suit_a_continuous_model_only():
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.5, 60))
    record = physid.Record(np.ones(60), 4 - 3 * np.exp(-0.5 * (t - t[0])), t=t)
    np.testing.assert_allclose(
        list(physid.fit(Heater(), record).model.parameters.values()), [0.5, 2], 1e-4
    )
    with pytest.raises(physid.PhysidError, match="Lag is a discrete-time model"):
        physid.fit(Lag(), record)


def test_a_long_record_is_searched_in_excerpts_and_finished_whole():
    record = lag_record(samples=60_000, noise=0.05)
    record.y[:, 0] += lag_outputs(record.u[:, 0] ** 2, gain=0.05, x0=0)
    result = physid.fit(Lag(), record, SparseResidual.polynomial(2), folds=3)
    assert [term["label"] for term in result.metrics()["terms"]] == ["u**2"]
    assert result.rmse == pytest.approx(0.05, rel=0.01)
    assert result.validation_rmse == pytest.approx(0.05, rel=0.03)
    assert result.model.x0 == pytest.approx(1, abs=0.15)


def test_terms_are_not_chosen_on_the_quiet_heads_of_long_records_alone():
    records = [lag_record(seed, samples=30_000) for seed in range(4)]
    for record in records:
        record.u[:10_000] *= 0.1
        u = record.u[:, 0]
        record.y[:, 0] = lag_outputs(u + np.maximum(u - 1, 0))
    result = physid.fit(
        Lag(), records, SparseResidual.dictionary({"knee": lambda x, u: (u - 1).relu()})
    )
    assert (result.active_terms, result.rmse) == (1, pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("offset", [300.0, 1e5])
def test_a_polynomial_term_is_found_on_a_state_far_from_zero(offset):
    u, x = np.random.default_rng(0).uniform(-1, 1, 60).repeat(5), [0.0]
    for value in u[:-1]:
        x.append(0.8 * x[-1] + 0.5 * value - 0.05 * x[-1] ** 3)
    physics = physics_of(
        lambda self, x, u: offset + self.pole * (x - offset) + self.gain * u,
        continuous=False,
        pole=Param(0.5),
        gain=Param(1.0),
    )
    result = physid.fit(
        physics, physid.Record(u, np.add(x, offset), dt=1), SparseResidual.polynomial(3)
    )
    assert [term["label"] for term in result.metrics()["terms"]] == [f"(x0 - {offset:g})**3"]
    assert f"- 0.05*(_x0 - {offset:g})**3" in result.model.equations()


def test_a_users_loss_on_a_chaotic_record_is_not_dropped_in_silence():
    y = physid.PhysicsCell(Logistic()).unroll([0.3], 300)[1].detach().numpy()
    y += 1e-4 * np.random.default_rng(0).normal(size=y.shape)
    result = physid.fit(
        Logistic(growth=3.7), physid.Record(y=y, dt=1), loss=torch.nn.functional.l1_loss, folds=2
    )
    assert result.model.parameters["growth"] == pytest.approx(3.9, abs=1e-3)
    assert any("cannot use your own loss" in warning for warning in result.warnings)


def test_a_term_that_mimics_a_parameter_is_reported():
    record = lag_record(noise=1e-4)
    record.y[:, 0] = lag_outputs(2 * np.tanh(record.u[:, 0] / 4), gain=1.0)
    residual = SparseResidual.dictionary({"soft": lambda x, u: torch.tanh(u[0] / 4)})
    result = physid.fit(Lag(), record, residual)
    assert any(
        "taking over the job of gain (by soft in x)" in warning for warning in result.warnings
    )
    assert result.parameters["gain"].value == pytest.approx(0, abs=1e-6)
    assert result.parameters["gain"].physics_only == pytest.approx(0.47, abs=0.03)


def test_the_same_seed_gives_the_same_model_on_any_number_of_workers(rig):
    def equations(seed, workers):
        residual = SparseResidual("tanh", copies=1)
        result = physid.fit(
            Tanks(), rig["train"][:300], residual, starts=5, seed=seed, workers=workers, folds=2
        )
        models = result.model, *result.ensemble.models
        return [model.equations(17) for model in models], result.validation_rmse

    assert equations(0, 1) == equations(0, 3) != equations(1, 3)


def test_a_fit_leaves_the_physics_and_pytorchs_global_state_alone():
    physics, before = Spring(), torch.random.get_rng_state()
    threads = torch.get_num_threads()
    physid.fit(
        physics,
        HIDDEN_TERMS["spring that hardens"].record(0)[:100],
        SparseResidual("sin"),
        starts=1,
    )
    assert physics.stiffness.item() == 2.0
    assert torch.equal(before, torch.random.get_rng_state())
    assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float32, threads)


def test_an_untraceable_physics_is_fitted_on_the_eager_back_end():
    physics = physics_of(
        lambda self, x, u: 0.8 * x + self.gain * np.interp(u.item(), [-9, 9], [-9, 9]),
        continuous=False,
        gain=Param(1.0),
    )
    with pytest.warns(physid.PhysidWarning, match="eager"):
        result = physid.fit(physics, lag_record(samples=15))
    assert result.model.parameters["gain"] == pytest.approx(0.5)
    assert "eager" in result.warnings[1]


def test_the_barrier_brings_an_ensemble_home_where_plain_descent_loses_many():
    without, barred = (
        barrier_study.tally(barrier_study.ensemble(barrier, 8, iterations=150))
        for barrier in (False, True)
    )
    assert barred["arrive"] >= 7
    assert without["arrive"] <= 4
    assert without["diverge"] >= 1


def test_the_physics_alone_gives_the_papers_errors(measured_tanks):
    result = physid.fit(Tanks(), measured_tanks["train"])
    assert result.rmse == pytest.approx(0.601, abs=0.002)
    assert result.model.rmse(measured_tanks["test"]) == pytest.approx(0.668, abs=0.002)
