"""What every registered noise model must keep to, and the blocks of p."""

from dataclasses import replace

import numpy as np
import pytest

from physid.model.layout import NoiseBlock, Parameter
from physid.model.noise.models import NOISE_MODELS
from physid.model.signature import Signature

PREDICTED = np.geomspace(20, 400, 200)
COUNTS = np.random.default_rng(0).poisson(PREDICTED).astype(float)


@pytest.fixture(params=NOISE_MODELS.values(), ids=NOISE_MODELS)
def noise(request):
    return request.param.likeliest(PREDICTED, COUNTS, None)


def test_the_cost_is_twice_the_negative_log_density_and_has_its_derivative(noise):
    weights, step = 1 / noise.variance(COUNTS), 1e-4
    value, first, second = noise.cost(PREDICTED, COUNTS, weights)
    after, before = (noise.cost(PREDICTED + s, COUNTS, weights)[0] for s in (step, -step))
    np.testing.assert_allclose(first, (after - before) / (2 * step), rtol=1e-5, atol=1e-7)
    densities = [noise.negative_log_density(at, COUNTS, None) for at in (PREDICTED, 2 * PREDICTED)]
    rise = noise.cost(2 * PREDICTED, COUNTS, weights)[0] - value
    np.testing.assert_allclose(rise, 2 * (densities[1] - densities[0]), rtol=1e-8, atol=1e-8)
    assert (value >= 0).all()
    assert (second > 0).all()


def test_no_other_level_is_likelier_than_the_estimate(noise):
    least = noise.negative_log_likelihood(PREDICTED, COUNTS)
    for factor in (0.98, 1.02):
        other = noise.scaled(factor).negative_log_likelihood(PREDICTED, COUNTS)
        assert other > least or not noise.n_parameters


def test_a_block_and_a_lag_go_in_before_the_noise_parameters_and_come_out_again():
    gain = Parameter("gain", 0, (), (0.0,), (9.0,))
    noise = NoiseBlock(1, (1, 2), (0.0, 0.0))
    plain = Signature("P", ("x",), ("u",), ("y",), (gain,), noise_block=noise)
    p = np.array([5.0, 0.1, 0.2, 0.0, 0.0])
    wide = replace(plain.widened(2, 1), states=("x", "lag"), lags=1)
    q = plain.with_block(p, [7.0, 8.0], 1)
    assert q.tolist() == [5.0, 7.0, 8.0, 0.1, 0.0, 0.2, 0.0, 0.0]
    assert q[wide.free][wide.free_blocks.noise].tolist() == [0.1, 0.2]
    assert wide.without_blocks(q, plain.next_block(p)).tolist() == p.tolist()
    states = wide.with_lags(np.array([[3.0, 4.0]]), -1.0)
    assert states.tolist() == [[3.0, -1.0, 4.0]]
    assert wide.without_lags(states).tolist() == [[3.0, 4.0]]
