import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import physid
from physid import Param, SparseResidual, analysis
from physid.systems import Logistic, simulate_logistic
from tests.support.helpers import Lag, lag_outputs, lag_record
from tests.support.intervals_study import Squashed, error_and_bound, outputs

STILL = {"optimizer": physid.Optimizer(max_iterations=0), "horizon": "full"}


def test_the_bounds_gains_are_those_of_the_dense_matrices():
    u = np.random.default_rng(0).normal(size=40)
    record = physid.Record(u, outputs(u), dt=1)
    model = physid.fit(Squashed(), record).model

    def run(v, u, disturbances):
        states = [v[2]]
        for k in range(39):
            states.append(v[0] * states[-1].tanh() + v[1] * u[k] + disturbances[k])
        return torch.stack(states)

    point = tuple(torch.tensor(a, dtype=torch.float64) for a in ([0.7, 0.5, 0.0], u, np.zeros(39)))
    jacobian, by_input, by_disturbance = (
        j.numpy() for j in torch.autograd.functional.jacobian(run, point)
    )
    k = np.linalg.pinv(jacobian)[:2]
    expected = [np.linalg.norm(matrix, 2) for matrix in (k @ by_input, k, k @ by_disturbance)]
    for samples in (0, 2):
        bound = analysis.error_bound(
            model, record, input_noise=1e-7, output_noise=2e-7, mismatch=3, samples=samples
        )
        np.testing.assert_allclose(
            [bound.input_gain, bound.output_gain, bound.mismatch_gain], expected, 1e-5
        )
        assert bound.bound == pytest.approx(np.dot(expected, [1e-7, 2e-7, 3]), 1e-5)

    # Noise in the worst direction breaks the first-order bound, but not the sampled one.
    worst = 0.5 * np.linalg.svd(k)[2][0]
    refits = [
        physid.fit(Squashed(), physid.Record(u, outputs(u) + s * worst, dt=1)).model
        for s in (1, -1)
    ]
    error = max(np.hypot(m.parameters["pole"] - 0.7, m.parameters["gain"] - 0.5) for m in refits)
    first, sampled = (
        analysis.error_bound(model, record, output_noise=0.5, samples=n) for n in (0, 6)
    )
    assert first.bound < error <= sampled.bound
    assert (first.method, sampled.method) == ("first-order", "sampled")


def test_the_bound_holds_and_tightens_as_the_residual_explains_more():
    errors, bounds = np.array(
        [[error_and_bound(seed, terms) for terms in range(3)] for seed in range(6)]
    ).T
    assert (errors <= bounds).all()
    assert (np.diff(bounds, axis=0) < 0).all()


def test_gradient_stability_matches_closed_forms():
    record = lag_record(samples=60, noise=0.1)
    model = physid.fit(Lag(pole=Param(0.9, fixed=True)), record, x0=[1.0], weights=1, **STILL).model
    found, u = analysis.gradient_stability(model, record), record.u[:, 0]
    errors = lag_outputs(u, 0.9, 1.0) - record.y[:, 0]
    assert found.gradient_sum == pytest.approx(
        np.abs(2 * errors * lag_outputs(u, 0.9, 1.0, 0)).mean()
    )
    assert (found.growth_rate, found.stable, found.escape_step) == (
        pytest.approx(np.log(0.9)),
        True,
        None,
    )


def test_chaos_and_escape_are_reported_with_advice():
    records = {steps: simulate_logistic(steps=steps)["train"] for steps in (5, 10, 2000)}
    chaotic = physid.fit(Logistic(), records[10], **STILL).model
    assert analysis.gradient_stability(chaotic, records[10]).stable
    found = analysis.gradient_stability(chaotic, records[2000])
    assert not found.stable
    assert found.growth_rate == pytest.approx(0.495, abs=0.03)  # The Lyapunov exponent at 3.9.
    assert "shooting" in found.verdict

    x, step = 0.34, 0
    while np.isfinite(x):
        x, step = 4.5 * x * (1 - x), step + 1
    escaping = physid.fit(Logistic(growth=4.5), records[5], **STILL).model
    found = analysis.gradient_stability(escaping, records[2000])
    assert (found.escape_step, "Barrier" in found.verdict) == (step, True)
    with pytest.raises(physid.PhysidError, match="diverges"):
        analysis.identifiability(escaping, records[2000])


def test_residual_tests_tell_noise_from_colour_from_a_missed_input():
    def tested(extra):
        record = lag_record(samples=2000)
        record.y[:, 0] += 0.05 * extra(record.u[:, 0])
        model = physid.fit(Lag(pole=0.8, gain=0.5), record, x0=[1.0], **STILL).model
        found = analysis.residual_tests(model, record)
        return found, (found.white, found.independent_of_inputs)

    noise = np.random.default_rng(1).normal(size=2000)
    white, verdict = tested(lambda u: noise)
    assert verdict == (True, True)
    centred = noise - noise.mean()
    assert white.autocorrelation[0, 3] == pytest.approx(
        centred[3:] @ centred[:-3] / (centred @ centred)
    )
    assert white.autocorrelation_band == pytest.approx(1.96 / np.sqrt(2000), 1e-3)
    assert tested(lambda u: lfilter([1], [1, -0.9], noise))[1] == (False, True)
    missed, verdict = tested(lambda u: np.roll(u, 7) + noise)
    assert verdict == (False, False)
    assert np.abs(missed.input_correlation[0, 0]).argmax() == 7


DICTIONARY = {
    "sin 3u": lambda x, u: (3 * u).sin(),
    "cos 2u": lambda x, u: (2 * u).cos(),
    "sin 5u": lambda x, u: (5 * u).sin(),
    "cos 4u": lambda x, u: (4 * u).cos(),
    "xu": lambda x, u: x * u,
    "sin 3x": lambda x, u: (3 * x).sin(),
    "cos 3x": lambda x, u: (3 * x).cos(),
    "sin 5x": lambda x, u: (5 * x).sin(),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("single_step", [False, True])
def test_the_worked_example_is_certified_and_refused_with_a_duplicate(single_step, seed):
    rng = np.random.default_rng(seed)
    u, noise, x = rng.uniform(-2, 2, 100), 0.01 * rng.normal(size=100), [0.0]
    for value, e in zip(u[:-1], noise, strict=False):
        x.append(
            0.5 * x[-1]
            + 0.8 * value
            + 0.4 * np.sin(3 * value)
            - 0.3 * np.cos(3 * x[-1])
            + e * single_step
        )
    record = physid.Record(u, x + noise * (not single_step), dt=1)

    def certificate(dictionary):
        model = physid.fit(Lag(), record, SparseResidual.dictionary(dictionary), max_terms=2).model
        return analysis.certify_terms(
            model, record, noise_bound=1.05 * np.linalg.norm(noise), single_step=single_step
        )

    clean = certificate(DICTIONARY)
    assert (clean.certified, clean.terms, clean.excess_terms) == (
        True,
        ("sin 3u in x", "cos 3x in x"),
        0,
    )
    doubled = certificate(DICTIONARY | {"twin": DICTIONARY["sin 3u"]})
    assert not doubled.certified
    assert doubled.verdict.startswith("not certified, because")


def test_a_certificate_needs_terms_and_for_one_step_every_state(rig_fit, rig):
    with pytest.raises(physid.PhysidError, match="no residual"):
        analysis.certify_terms(rig_fit.physics_only, rig["train"])
    with pytest.raises(physid.PhysidError, match="every state measured"):
        analysis.certify_terms(rig_fit.model, rig["train"], single_step=True)
    with pytest.raises(physid.PhysidError, match=r"result\.model"):
        analysis.identifiability(rig_fit, rig["train"])
