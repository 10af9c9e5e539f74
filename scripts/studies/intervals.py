"""How often the 95% intervals cover the truth, and whether the error bound holds. Simulated data.

python -m scripts.studies.intervals [--fits 200]
"""

import argparse

import numpy as np

from tests.support.intervals_study import (
    coverage,
    error_and_bound,
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    fits = parser.parse_args().fits
    print("| Noise correlation | pole covered | gain covered |\n|---|---|---|")
    for memory in (0.0, 0.9, 0.97):
        print(f"| {memory} | {' | '.join(f'{share:.1%}' for share in coverage(memory, fits))} |")
    print(
        "\n| Hidden terms modelled | Bound holds | Median error | Median bound |\n|---|---|---|---|"
    )
    for terms in range(3):
        errors, bounds = np.array([error_and_bound(seed, terms) for seed in range(fits)]).T
        medians = " | ".join(f"{np.median(values):.2g}" for values in (errors, bounds))
        print(f"| {terms} of 2 | {sum(errors <= bounds)} of {fits} | {medians} |")


if __name__ == "__main__":
    main()
