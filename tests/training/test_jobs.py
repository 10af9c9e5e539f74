"""Jobs and the processes that share them."""

import os

import pytest

from physid.search.jobs import beside, side_by_side
from physid.training.scheduler import run_to_end
from physid.training.workers import CAN_FORK, Workers


def giving(value, order):
    order.append(value)
    return value
    yield


@pytest.mark.parametrize(("long", "expected"), [(True, "abzcd"), (False, "abcdz")])
def test_a_job_beside_another_joins_its_first_long_jobs_or_follows_it(long, expected):
    order = []

    def main():
        found = []
        for names, is_long in (("ab", False), ("c", long), ("d", long)):
            found += yield from side_by_side(names, [giving(n, order) for n in names], is_long)
        return "".join(found)

    assert run_to_end(beside(main(), giving("z", order))) == ("abcd", "z")
    assert "".join(order) == expected


@pytest.mark.skipif(not CAN_FORK, reason="workers are forked on Linux alone")
@pytest.mark.parametrize("workers", [2, 4])
def test_every_job_is_done_once_and_the_caller_counts_as_a_worker(workers):
    pool, done = Workers(lambda _: iter([os.getpid()]), 200, workers), []
    while pool.own is not None:
        done.append((pool.own, os.getpid()))
        pool.take()
    while pool.busy:
        done += pool.collect(1.0)
    assert sorted(job for job, _ in done) == list(range(200))
    assert done[0][0] == 0
    assert len({process for _, process in done}) <= workers
