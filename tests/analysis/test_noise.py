"""Noise models, priors, profiles, products and bands, against SciPy and closed forms."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import brentq, curve_fit, minimize, minimize_scalar
from scipy.signal import lfilter

import physid
from physid import Param, Record, analysis
from physid.systems import Tanks
from tests.support.helpers import Lag, lag_record, physics_of
from tests.support.noise_study import KINDS, Decay, coverage

T = np.linspace(0, 15, 40)


def decay(t, k, start):
    return start * np.exp(-k * t)


def drawn(kind, seed=0):
    return KINDS[kind][1](np.random.default_rng(seed), decay(T, 0.3, 200))


def test_known_deviations_give_scipys_absolute_errors_and_likelihood(tmp_path):
    sigma = 0.5 + T / 5
    y = decay(T, 0.3, 200) + sigma * np.random.default_rng(0).normal(size=40)
    np.savetxt(tmp_path / "a.csv", np.c_[T, y, sigma], delimiter=",", header="t,a,sd", comments="")
    record = physid.read(tmp_path / "a.csv", outputs="a", sigma="sd", time="t")
    result = physid.fit(Decay(), record)
    values, covariance = curve_fit(decay, T, y, [0.3, 200], sigma, absolute_sigma=True)
    k = result.parameters["k"]
    assert (k.value, k.std_error) == pytest.approx((values[0], covariance[0, 0] ** 0.5), rel=1e-4)
    expected = -stats.norm.logpdf(y, decay(T, *values), sigma).sum()
    assert result.negative_log_likelihood == pytest.approx(expected, rel=1e-5)
    with pytest.raises(physid.PhysidError, match="decimal point"):
        physid.read(tmp_path / "a.csv", outputs="a", sigma=1, time="t")
    np.testing.assert_allclose(record[5:].sigma[:, 0], sigma[5:])

    boastful = physid.fit(Decay(), Record(y=y, t=T, sigma=sigma / 4))
    assert "times what sigma" in boastful.warnings[0]
    assert boastful.parameters["k"].std_error == pytest.approx(k.std_error, rel=0.3)


@pytest.mark.parametrize("kind", ["constant", "proportional", "Poisson"])
def test_the_likelihood_is_the_greatest_that_scipy_finds_and_auto_picks_its_kind(kind):
    y = drawn(kind) + (kind == "proportional") * np.random.default_rng(1).normal(size=40)

    def cost(v):
        mean = decay(T, *v[:2])
        if kind == "Poisson":
            return -stats.poisson.logpmf(y, mean).sum()
        return -stats.norm.logpdf(y, mean, np.hypot(v[2], v[3] * mean * (kind != "constant"))).sum()

    best = minimize(cost, [0.3, 200, 1, 0.1], method="Nelder-Mead", tol=1e-7)
    for noise in (kind.lower(), {"a": "auto"}):
        result = physid.fit(Decay(), Record(y=y, t=T), noise=noise)
        assert result.negative_log_likelihood == pytest.approx(best.fun, abs=1e-3)
        assert result.metrics()["noise"]["a"]["kind"] == kind.lower()
    plain = physid.fit(Decay(), Record(y=y, t=T))
    assert plain.negative_log_likelihood is None
    assert any("noise=" in warning for warning in plain.warnings) == (kind != "constant")


def test_a_prior_is_one_more_measurement():
    u = np.arange(1.0, 6)
    y = 2 * u + [0.3, -0.2, 0.1, -0.4, 0.2]
    own = {"k": Param(1.8, prior_sd=0.05), "observe": lambda s, x, u: s.k * u, "outputs": ("y",)}
    physics = physics_of(lambda s, x, u: 0 * x, **own)
    k = physid.fit(physics, Record(u, y, dt=1, sigma=0.5), x0=Param(0.0, fixed=True)).parameters[
        "k"
    ]
    precision = u @ u / 0.25 + 400
    assert k.value == pytest.approx((u @ y / 0.25 + 1.8 * 400) / precision)
    assert k.std_error == pytest.approx(precision**-0.5)


def test_a_prior_separates_what_the_data_cannot(tmp_path):
    own = {"a": Param(0.5), "b": Param(2.0, prior_sd=0.2)}
    physics = physics_of(lambda s, x, u: -s.a * s.b * x, 1, 0, **own)
    result = physid.fit(physics, record := Record(y=drawn("constant"), t=T))
    a, b = result.parameters.values()
    assert (b.value, b.std_error, a.std_error / a.value) == pytest.approx((2, 0.2, 0.1), rel=0.02)
    result.model.save(tmp_path / "model.json")
    found = analysis.identifiability(physid.load(tmp_path / "model.json"), record)
    assert "the data and the priors determine" in found.verdict
    assert found.std_errors[0] == pytest.approx(a.std_error)


@pytest.mark.parametrize(("kind", "given"), [("proportional", 0), ("Poisson", 1), ("coloured", 0)])
def test_intervals_and_bands_cover_on_few_samples(kind, given):
    interval, band = coverage(kind, 25, given, range(50))
    assert interval >= 0.86
    assert 0.92 <= band <= 0.99


def test_the_band_of_a_straight_line_is_the_textbook_one_and_is_stored(tmp_path):
    t = np.arange(9.0)
    y = 1 + 2 * t + np.random.default_rng(0).normal(size=9)
    physics = physics_of(lambda s, x, u: s.slope[None], 1, 0, slope=Param(1.0))
    model, later = physid.fit(physics, Record(y=y, t=t)).model, Record(t=np.arange(20.0))
    line = stats.linregress(t, y)
    scatter = stats.t.ppf(0.975, 7) * line.stderr * 60**0.5
    reach = scatter * np.sqrt(1 + 1 / 9 + (later.t - 4) ** 2 / 60)
    model.save(tmp_path / "model.json")
    for each in (model, physid.load(tmp_path / "model.json")):
        low, high = pickle.loads(pickle.dumps(each)).band(later)
        np.testing.assert_allclose((high - low)[:, 0] / 2, reach, rtol=1e-6)
    # From a known start only the slope is in doubt; after a warm-up, also the mean of its samples.
    low, high = model.band(later, x0=[0])
    np.testing.assert_allclose(high[:, 0] - low[:, 0], 2 * scatter * np.sqrt(1 + later.t**2 / 60))
    low, high = model.band(Record(y=2 * later.t, t=later.t), warmup=3)
    reach = scatter * np.sqrt(1 + 1 / 3 + (later.t - 1) ** 2 / 60)
    np.testing.assert_allclose((high - low)[:, 0] / 2, reach, rtol=5e-3)
    with pytest.raises(physid.PhysidError, match="fitted again"):
        physid.load(Path(__file__).parents[1] / "model" / "version_1.json").band(
            Record(np.ones(3), dt=0.5)
        )


def test_a_profile_is_the_one_that_brute_force_gives():
    t = np.arange(6.0)
    y = decay(t, 0.6, 5) + 0.7 * np.random.default_rng(0).normal(size=6)
    profile = physid.fit(Decay(), Record(y=y, t=t, sigma=0.7)).profile("k")

    def squares(k):
        return np.linalg.lstsq(decay(t, k, 1)[:, None], y)[1][0] / 0.49

    best = minimize_scalar(squares, (0.1, 1))
    ends = [brentq(lambda k: squares(k) - best.fun - 3.8415, best.x, far) for far in (0, 20)]
    assert profile.interval == pytest.approx(ends, rel=0.01)
    np.testing.assert_allclose(
        profile.rises, [squares(k) - best.fun for k in profile.values], atol=0.02
    )
    assert profile.plot().axes[0].get_xlabel() == "k"


def test_a_rate_that_is_too_fast_to_see_is_bounded_from_below_only():
    u = np.random.default_rng(0).normal(size=60)
    y = np.append(0, u[:-1]) + 0.05 * np.random.default_rng(1).normal(size=60)
    physics = physics_of(lambda s, x, u: s.k * (u - x), k=Param(1.0, min=0))
    result = physid.fit(physics, Record(u, y, dt=1))
    k = result.parameters["k"]
    assert (k.std_error, k.interval[1], result.profile("k").interval[1]) == (None, np.inf, np.inf)
    assert 3 < k.interval[0] < 7
    assert "bounds k from below only" in result.warnings[-1]
    assert "every unknown" not in str(result)
    assert "profiles" in result.plot()


@pytest.mark.parametrize("lower", [0, None])
def test_a_time_constant_that_runs_off_is_not_called_determined(lower):
    u = np.random.default_rng(0).normal(size=40).repeat(5)
    y = lfilter([0, 0.1], [1, -1.00002], u) + 0.05 * np.random.default_rng(1).normal(size=200)
    physics = physics_of(lambda s, x, u: u - x / s.tau, tau=Param(10.0, min=lower))
    result = physid.fit(physics, Record(u, y, dt=0.1))
    tau = result.parameters["tau"]
    assert tau.value > 1e4
    assert 100 < tau.interval[0] < 1e4
    assert "bounds tau from below only" in result.warnings[-1]


def test_a_parameter_at_its_bound_is_not_called_determined():
    result = physid.fit(Lag(pole=Param(0.5, max=0.7)), lag_record(noise=0.01))
    assert "every unknown" not in result.checks["identifiability"].verdict
    assert result.parameters["pole"].interval[1] == 0.7


def test_the_tanks_products_have_the_error_bars_of_a_fit_that_pins_the_scale(rig):
    result = physid.fit(Tanks(), rig["train"], horizon="full")
    found, values = result.checks["identifiability"].products, result.model.parameters
    assert list(found) == ["k1·k2", "k2²·k4"]
    pinned = Tanks(**values | {"k2": Param(values["k2"], fixed=True)})
    k4 = physid.fit(pinned, rig["train"], horizon="full").parameters["k4"]
    assert found["k2²·k4"].std_error == pytest.approx(values["k2"] ** 2 * k4.std_error, rel=1e-3)
    assert "none" not in str(result).split("initial state")[0]


def test_a_sum_is_not_taken_for_a_product():
    physics = physics_of(lambda s, x, u: -(s.a + s.b) * x, 1, 0, a=Param(0.1), b=Param(0.1))
    found = physid.fit(physics, Record(y=drawn("constant"), t=T)).checks["identifiability"]
    assert (found.entangled, found.products) == ((("a", "b"),), {})


def chain(n):
    def dynamics(self, x, u):
        return self.k * (torch.cat([u, x[:-1]]) - x)

    return physics_of(dynamics, n, k=Param(1.0), outputs=("y",), observe=lambda s, x, u: x[-1:])


@pytest.mark.parametrize("start", [20.0, 300.0])
def test_hidden_states_stay_plausible_and_a_start_that_is_seen_stays_as_it_is(start):
    rng = np.random.default_rng(0)
    u = 20 + rng.normal(size=30).repeat(10)
    y = physid.PhysicsCell(chain(7), dt=1).unroll([start] * 7, u)[1].detach().numpy()
    record = Record(u, y + 0.1 * rng.normal(size=y.shape), dt=1)
    result = physid.fit(chain(7), record, horizon="full", x0=[start] * 7)
    k = result.parameters["k"]
    assert abs(k.value - 1) < 3 * k.std_error < 0.05
    assert result.rmse < 0.11
    assert np.abs(result.model.x0 - start).max() < start / 2
    if start == 20:
        assert "barely sees x1(0)" in result.warnings[0]
        assert np.abs(result.model.simulate_states(record[100:], warmup=8) - 20).max() < 10


def test_an_output_that_is_rarely_measured_is_tested_on_its_own_samples():
    clean = lag_record(samples=6000)
    white = 0.01 * np.random.default_rng(0).normal(size=200)
    for errors, expected in ((white, True), (lfilter([1], [1, -0.9], white), False)):
        y = np.full(6000, np.nan)
        y[::30] = clean.y[::30, 0] + errors
        tests = physid.fit(Lag(), Record(clean.u, y, dt=1), horizon="full").checks["residual_tests"]
        assert (tests.white, tests.independent_of_inputs) == (expected, True)


def test_a_short_record_can_make_the_gradient_explode():
    physics = physics_of(lambda s, x, u: s.a * u * x * (1 - x), a=Param(1.0), continuous=False)
    cell, inputs = physid.PhysicsCell(physics), (np.full(300, 2.8), np.full(100, 3.9))
    calm, wild = (Record(u, cell.unroll([0.3], u)[1], dt=1) for u in inputs)
    model = physid.fit(physics, calm).model
    assert analysis.gradient_stability(model, calm).stable
    assert not analysis.gradient_stability(model, [calm, wild]).stable


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ({"sigma": 0}, {}, "sigma is not a positive number at sample 0"),
        ({"sigma": [1, 2]}, {}, "one for each output"),
        ({"sigma": 1}, {"noise": "poisson"}, "both a sigma and"),
        ({}, {"noise": "poisson"}, "counts"),
        ({}, {"noise": "proportionel"}, "Did you mean 'proportional'"),
        ({}, {"noise": {"b": "auto"}}, "output in noise 'b'"),
        ({}, {"noise": "auto", "loss": "huber"}, "cost is the likelihood"),
        ({}, {"x0": Param(1.0, prior_sd=0)}, "fixed=True"),
    ],
)
def test_a_noise_that_cannot_be_is_refused(record, options, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.fit(Decay(), Record(y=drawn("constant"), t=T, **record), **options)


def test_priors_on_many_records_states_are_each_one_more_measurement():
    physics = physics_of(lambda s, x, u: 0 * x, 1, 0)
    records = [Record(y=[i, i + 1.0], dt=1, sigma=1.0) for i in range(60)]
    model = physid.fit(physics, records, x0=Param([5.0], prior_sd=0.5)).model
    np.testing.assert_allclose(model.initial_states[:, 0], (2 * np.arange(60) + 21) / 6, rtol=1e-5)


def test_the_hold_on_hidden_states_gives_way_once_a_term_explains_the_errors():
    def bent(self, x, u):
        return self.k * (torch.cat([u + 0.2 * u**2, x[:-1]]) - x)

    truth, rng = type("Bent", (type(chain(6)),), {"dynamics": bent})(), np.random.default_rng(0)
    u = rng.normal(size=30).repeat(10)
    y = physid.PhysicsCell(truth, dt=1).unroll([1.0, 0, -1, 0, 1, 0], u)[1].detach().numpy()
    record = Record(u, y + 1e-4 * rng.normal(size=y.shape), dt=1)
    square = physid.SparseResidual.dictionary({"u**2": lambda x, u: u[0] ** 2}, equations=["x0"])
    result = physid.fit(chain(6), record, square, horizon="full")
    assert np.abs(result.physics_only.x0).max() < 5
    assert result.rmse < 1.2e-4
    np.testing.assert_allclose(result.model.x0, [1, 0, -1, 0, 1, 0], atol=0.2)
