"""What the tests share with scripts/studies/recovery.py."""

import warnings

import numpy as np

import physid
from physid.systems import Logistic, simulate_logistic

# With 2% noise, the right minimum lies well within this of the truth, and the others far outside.
CLOSE = 0.05


def logistic_arrivals(count):
    """Of `count` initial states, how many fits go from 3.9 to 3.5."""
    records = [simulate_logistic(x0)["train"] for x0 in np.linspace(0.02, 0.98, count)]
    return sum(
        abs(physid.fit(Logistic(), r).model.parameters["growth"] - 3.5) < 1e-6 for r in records
    )


def wrong_guess_error(case, seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At the first guess")
        return case.error(physid.fit(case.guess(seed), case.record(seed)).model)


def term_search(case, seed):
    """The terms found as (state, label), and θ's error with them and without."""
    residual = physid.SparseResidual.polynomial(degree=3)
    result = physid.fit(case.guess(seed, factor=1.5), case.record(seed), residual)
    terms = [(term["equation"], term["label"]) for term in result.metrics()["terms"]]
    return terms, case.error(result.model), case.error(result.physics_only)
