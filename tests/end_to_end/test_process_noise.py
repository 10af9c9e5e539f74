"""Process noise beside terms, effects and each kind of initial state."""

import numpy as np
import pytest
from scipy import signal

import physid
from physid import Param, Record, SparseResidual
from tests.support.helpers import Lag, physics_of


def test_terms_are_sought_where_the_filter_leaves_coloured_errors():
    """A lag that no term can mimic, so that the search would go on to shooting segments."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=120)
    y = signal.lfilter([0, 0, 0.2], np.poly([0.8, 0.6]), u) + 0.01 * rng.normal(size=120)
    record = Record(u, y, dt=1.0)
    result = physid.fit(Lag(), record, SparseResidual.polynomial(2), process_noise=True, workers=1)
    assert result.active_terms == 0
    assert np.std(result.model.predict(record)[:, 0] - y) < np.std(np.diff(y))


@pytest.mark.parametrize("reads_time", [False, True])
def test_an_effect_is_found_in_a_disturbed_continuous_model(reads_time):
    rng = np.random.default_rng(0)
    u = rng.normal(size=30).repeat(4)
    kept = np.exp(-0.6 * 0.5)
    pushes = (1 - kept) / 0.6 * (u - u.clip(-0.5, 0.5)) + 0.02 * rng.normal(size=120)
    y = signal.lfilter([0, 1], [1, -kept], pushes) + 0.01 * rng.normal(size=120)

    def timeless(self, x, u):
        return u - self.rate * x

    def timed(self, x, u, t):
        return u - self.rate * x + 1e-9 * t

    physics = physics_of(timed if reads_time else timeless, rate=Param(0.4))
    effects = SparseResidual.effects(["dead zone"])
    result = physid.fit(physics, Record(u, y, dt=0.5), effects, process_noise=True, workers=1)
    assert result.model.parameters["rate"] == pytest.approx(0.6, abs=0.06)
    assert result.model.parameters["u0_dead_zone"] == pytest.approx(0.5, abs=0.05)


class Offset(Lag):
    offset = Param(0.0)

    def observe(self, x, u):
        return x + self.offset


@pytest.mark.parametrize(
    ("physics", "x0"),
    [
        (Lag, "rest"),
        (Lag, lambda physics: 5 * physics.gain),
        (Lag, Param(2.5, prior_sd=0.2)),
        (Offset, Param(2.5, fixed=True)),
    ],
    ids=["rest", "function", "prior", "sensor offset"],
)
def test_a_first_sample_that_can_be_matched_does_not_make_the_sensor_perfect(physics, x0):
    """The likelihood would have a pole there, in which a short record's fit ends."""
    rng = np.random.default_rng(0)
    u = np.append(1.0, rng.uniform(0, 2, 39))
    pushes = 0.5 * (u - 1) + 0.1 * rng.normal(size=40)
    y = 2.5 + signal.lfilter([0, 1], [1, -0.8], pushes) + 0.03 * rng.normal(size=40)
    free, given = (
        physid.fit(physics(), Record(u, y, dt=1.0), x0=each, process_noise=True, workers=1)
        for each in (None, x0)
    )
    # To know the start is a restriction, which cannot make the data likelier.
    assert given.negative_log_likelihood > free.negative_log_likelihood - 0.1
    assert min(each.std_error for each in given.parameters.values()) > 1e-3
