"""How often a fit with defaults alone finds a known answer. All data is simulated.

python -m scripts.studies.recovery [--trials 10]
"""

import argparse
from dataclasses import replace

import numpy as np

from tests.support.recovery_study import CLOSE, logistic_arrivals, term_search, wrong_guess_error
from tests.support.simulated_systems import HIDDEN_TERMS, WRONG_GUESSES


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
