"""A result is a value: it can be copied and sent, and nothing that happens later changes it."""

import copy
import logging
import math
import multiprocessing
import pickle
import random
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import lightning.pytorch as pl
import numpy as np
import pytest
import torch

import physid
from physid.errors import ignoring, notices, warn
from physid.training.workers import CAN_FORK
from tests.support.helpers import Lag, lag_record, physics_of

COPIES = {"pickle": lambda value: pickle.loads(pickle.dumps(value)), "deepcopy": copy.deepcopy}


def leak(scale=1.0, **attributes):
    """Of a class that no module holds."""
    return physics_of(
        lambda self, x, u: scale * self.k * (u - x), k=physid.Param(1.0), **attributes
    )


def plain_fit(seed=0):
    return physid.fit(Lag(), lag_record(seed, samples=60, noise=0.05), workers=1)


def fit_with_lambdas():
    physics = leak(initial_state=lambda self, y, u: y)
    penalty = physid.Inequality(lambda m, x: m.k - 9)
    return physid.fit(physics, lag_record(samples=60, noise=0.05), penalties=penalty, workers=1)


def eager_fit():
    physics = physics_of(
        lambda self, x, u: self.k * x + math.tanh(u[0]), continuous=False, k=physid.Param(0.5)
    )
    with pytest.warns(physid.PhysidWarning, match="eager"):
        return physid.fit(physics, lag_record(samples=8), horizon="full")


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("fit", [plain_fit, fit_with_lambdas, eager_fit])
def test_a_result_that_nobody_has_read_can_be_copied(fit, how):
    result = fit()
    other = COPIES[how](result)
    assert (other.rmse, other.model.parameters) == (result.rmse, result.model.parameters)
    errors = [[each.std_error for each in own.parameters.values()] for own in (other, result)]
    assert errors[0] == errors[1]


@pytest.mark.parametrize("how", COPIES)
def test_so_can_its_model(how):
    model, record = plain_fit().model, lag_record(1)
    np.testing.assert_array_equal(COPIES[how](model).band(record), model.band(record))


@pytest.mark.skipif(not CAN_FORK, reason="a new interpreter takes seconds to import PyTorch")
def test_a_result_comes_back_from_a_process_pool():
    expected = plain_fit(1).parameters["pole"].interval
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(plain_fit, 1).result().parameters["pole"].interval == expected


def train(module, steps):
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_steps=steps, accelerator="cpu", enable_model_summary=False, **options).fit(
        module
    )
    return module.result().model.parameters


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("optimizer", ["lm", "adam"])
def test_a_copy_of_a_module_trains_on_by_itself(optimizer, how):
    record = lag_record(samples=40, noise=0.05)
    module = physid.Identification(leak(), record, optimizer=optimizer, validation=record)
    fresh, begun = COPIES[how](module), train(module, 2)
    assert train(fresh, 2) == begun
    other = COPIES[how](module)
    further = train(other, 2)
    assert module.result().model.parameters == begun != further
    assert train(module, 2) == pytest.approx(further, rel=1e-9)


def test_a_result_does_not_follow_later_edits_of_its_data():
    def summary(edit):
        source = lag_record(samples=60, noise=0.05)
        arrays = source.u, source.y, source.t, np.full(60, 0.05)
        record = physid.Record(*arrays[:2], t=arrays[2], sigma=arrays[3])
        records = [record]
        result = physid.fit(leak(), records)
        if edit:
            for array in (*arrays, record.u, record.y, record.t, record.sigma):
                array *= 2
            records.clear()
        return result.rmse, result.parameters["k"].std_error, result.warnings

    assert summary(edit=True) == summary(edit=False)


def test_fits_in_threads_leave_warnings_and_logging_as_they_were():
    def fit(i):
        return physid.fit(leak(1 + i / 64), lag_record(samples=30), callbacks=pl.Callback()).rmse

    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    fit(-1)
    before = list(warnings.filters), warnings._showwarnmsg_impl, logger.level, list(logger.filters)
    with ThreadPoolExecutor(3) as pool:
        assert all(rmse < math.inf for rmse in pool.map(fit, range(6)))
    assert (warnings.filters, warnings._showwarnmsg_impl, logger.level, logger.filters) == before


def test_what_one_thread_holds_back_another_still_shows():
    def both(text):
        warn(f"our {text}")
        warnings.warn(f"their {text}", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as shown:
        with notices() as held, ignoring(), ThreadPoolExecutor(1) as pool:
            both("here")
            pool.submit(both, "there").result()
        both("later")
    assert held == ["our here"]
    texts = [str(each.message) for each in shown]
    assert texts == ["our there", "their there", "our later", "their later"]


@pytest.mark.parametrize("draw", [np.random.normal, random.random, lambda: torch.rand(1)])
def test_another_threads_random_numbers_do_not_make_the_physics_random(draw):
    done = threading.Event()

    def keep_drawing():
        while not done.wait(1e-5):
            draw()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(keep_drawing)
        try:
            cell = physid.PhysicsCell(leak(), dt=1.0)
            end = cell.unroll([0.0], torch.ones(2, 1), "eager")[1][-1].item()
        finally:
            done.set()
    assert end == pytest.approx(1 - math.exp(-1), rel=1e-4)
