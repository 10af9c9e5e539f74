import re

import numpy as np
import pytest
from scipy import special

import physid
from physid.model.fitted.model import fitted_of
from tests.support.helpers import Lag, lag_outputs, lag_record
from tests.support.simulated_systems import HIDDEN_TERMS, Spring

FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "tanh", "sin", "cos", "exp")}
FUNCTIONS |= {"sigmoid": special.expit, "softplus": lambda a: np.logaddexp(0, a)}


def simulate_text(model, record):
    """Run the printed equations as Python, with Euler's rule where they are continuous."""
    text = re.sub(r"\n\s+([-+] )", r" \1", model.equations(digits=17))
    equations, definitions = (part.strip().splitlines() for part in text.split("\nwhere\n"))
    x, outputs = dict(zip(model.states, model.x0, strict=True)), []
    for u in record.u:
        names = FUNCTIONS | x | dict(zip(model.inputs, u, strict=True))
        exec("\n".join(line.strip() for line in definitions), names)
        values = {left: eval(right, names) for left, right in (e.split(" = ") for e in equations)}
        outputs.append([values[name] for name in model.outputs])
        x = {s: values.get(f"next({s})", x[s] + record.dt * values.get(f"d({s})/dt", 0)) for s in x}
    return outputs


def test_the_printed_equations_are_the_simulated_ones(rig_fit, rig):
    assert rig_fit.active_terms > 2
    record = rig["test"][:200]
    np.testing.assert_allclose(
        simulate_text(rig_fit.model, record), rig_fit.model.simulate(record), rtol=1e-10
    )


def test_the_printed_equations_hold_for_polynomials_and_named_parts(rig):
    residual, record = physid.SparseResidual.polynomial(2), rig["train"][:300]
    model = physid.fit(
        physid.systems.OverflowingTanks(), record, residual, sparsity_weight=1e-7
    ).model
    assert "_1 = " in model.equations()
    assert fitted_of(model).signature.terms
    np.testing.assert_allclose(simulate_text(model, record), model.simulate(record), rtol=1e-10)


def test_a_found_term_is_printed_in_physical_units():
    case = HIDDEN_TERMS["spring that hardens"]
    model = physid.fit(
        Spring(), case.record(0, noise=1e-4), physid.SparseResidual.polynomial(3)
    ).model
    assert "- 0.8*_position**3" in model.equations(digits=2)


@pytest.fixture(scope="module")
def lag():
    return physid.fit(Lag(), lag_record()).model


def test_the_initial_state_is_fitted_given_or_warmed_up(lag):
    record = lag_record(seed=1, x0=-3.0)
    with pytest.warns(physid.PhysidWarning, match="y = 1 where -3 was measured.*warmup="):
        borrowed = lag.simulate(record)[:, 0]
    np.testing.assert_allclose(borrowed, lag_outputs(record.u[:, 0]), atol=1e-9)
    for options in ({"x0": [-3.0]}, {"x0": {"x": -3}}, {"warmup": 1}, {"warmup": 30}):
        np.testing.assert_allclose(lag.simulate(record, **options), record.y, atol=1e-9)


def test_a_warm_up_finds_a_hidden_state_and_reads_nothing_later(rig_fit, rig):
    model, u = rig_fit.model, rig["test"].u
    y = model.simulate(physid.Record(u, dt=4.0), x0=1.2 * model.x0)
    y[50:] = 1e3
    states = model.simulate_states(physid.Record(u, y, dt=4.0), warmup=50)
    np.testing.assert_allclose(states[0], 1.2 * model.x0, rtol=1e-6)


def test_columns_are_matched_by_name_when_the_names_are_the_models():
    record = physid.systems.simulate_satellite()["train"]
    model = physid.fit(physid.systems.Satellite(), record).model
    turned = physid.Record(record.u[:, ::-1], dt=0.1, inputs=model.inputs[::-1])
    np.testing.assert_array_equal(model.simulate(turned), model.simulate(record))
    mixed = physid.Record(record.u, dt=0.1, inputs=("yaw_torque", "b", "c"))
    with pytest.raises(physid.PhysidError, match="under the same names"):
        model.simulate(mixed)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (np.zeros((5, 1)), {}, "Expected a Record"),
        (physid.Record(np.zeros((5, 2)), dt=1), {}, "one column for each input"),
        (physid.Record(np.zeros(5), dt=2), {}, "step of 1 s"),
        (physid.Record(np.zeros(4), t=[0, 1, 2, 7]), {}, "uneven"),
        (lag_record(), {"x0": [1, 2]}, "one finite value"),
        (lag_record(), {"x0": [1], "warmup": 3}, "not both"),
        (lag_record(), {"warmup": 999}, "needs that many"),
        (physid.Record(np.full(50, 1e308), dt=1), {}, "diverges: state 'x' is inf at step"),
    ],
)
def test_a_simulation_that_cannot_be_run_says_why(lag, record, options, message):
    with pytest.raises(physid.PhysidError, match=message):
        lag.simulate(record, **options)


def test_an_ensemble_gives_the_median_and_a_band(rig_fit, rig):
    ensemble, record = rig_fit.ensemble, rig["test"]
    runs = np.array([model.simulate(record) for model in ensemble.models])
    assert len(runs) == 4
    assert runs.std(axis=0).max() > 1e-3
    np.testing.assert_array_equal(ensemble.simulate(record), np.median(runs, axis=0))
    np.testing.assert_allclose(ensemble.band(record, 1.0), [runs.min(axis=0), runs.max(axis=0)])
