"""How often a fit with defaults alone finds a known answer. All data is simulated.

python -m scripts.study_recovery [--trials 10]
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np

import physid
from physid.systems import Logistic, simulate_logistic
from scripts.simulated_systems import HIDDEN_TERMS, WRONG_GUESSES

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    seeds = range(parser.parse_args().trials)
    print(f"Logistic map: {logistic_arrivals(50)} of 50 initial states arrive at 3.5.\n")
    print("| First guesses off by 3 | Reach the truth | Median error of θ |\n|---|---|---|")
    for name, case in WRONG_GUESSES.items():
        errors = np.array([wrong_guess_error(case, seed) for seed in seeds])
        print(
            f"| {name} | {sum(errors < CLOSE)} of {len(seeds)} | {np.median(errors):.2%} |",
            flush=True,
        )
    print("\n| Hidden term | Found alone | Error of θ | Physics only | None hidden, none found |")
    print("|---|---|---|---|---|")
    for name, case in HIDDEN_TERMS.items():
        terms, errors, without = zip(*(term_search(case, seed) for seed in seeds), strict=True)
        empty = sum(not term_search(replace(case, hidden=None), seed)[0] for seed in seeds)
        print(
            f"| {name} | {terms.count([case.hidden[:2]])} of {len(seeds)} | "
            f"{np.median(errors):.2%} | {np.median(without):.0%} | {empty} of {len(seeds)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
