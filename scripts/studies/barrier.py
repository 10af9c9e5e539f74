"""The paper's barrier figure on the logistic map, over an ensemble of starts. Simulated data.

    python -m scripts.studies.barrier [--figure barrier.png] [--grid]

physid takes back a step that diverges. Here such a step ends the run, as it would in the paper.
"""

import argparse
from itertools import product

from matplotlib.figure import Figure

from tests.support.barrier_study import ensemble, tally


def draw(ensembles, path):
    figure = Figure((9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (label, runs), color in zip(ensembles.items(), ("#d55e00", "#009e73"), strict=True):
        for growth, norms, _ in runs:
            left.plot(growth, color=color, alpha=0.35, lw=0.8)
            right.semilogy(norms, color=color, alpha=0.35, lw=0.8)
        left.plot([], color=color, label=label)
    left.axhline(3.5, color="k", lw=0.6, ls=":")
    left.set(xlabel="step of descent", ylabel="θ", ylim=(2.6, 4.6))
    right.set(xlabel="step of descent", ylabel="gradient norm", ylim=(1e-6, 1e8))
    left.legend()
    figure.suptitle("Logistic map, simulated data: 50 starts within 3.9 ± 0.01, true θ 3.5")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="barrier.png")
    parser.add_argument(
        "--grid", action="store_true", help="also try other states, horizons and rates"
    )
    options = parser.parse_args()
    labels = {"no barrier": False, "barrier": True}
    ensembles = {label: ensemble(barrier, 50) for label, barrier in labels.items()}
    draw(ensembles, options.figure)
    for label, barrier in labels.items():
        print(f"{label}: {tally(ensembles[label])}", flush=True)
        if options.grid:
            grid = product((0.1, 0.2, 0.34, 0.45, 0.6), (8, 20, 50), (0.003, 0.01, 0.03))
            runs = [
                run
                for x0, steps, rate in grid
                for run in ensemble(barrier, 4, x0=x0, steps=steps, rate=rate)
            ]
            print(f"  on the grid: {tally(runs)}", flush=True)


if __name__ == "__main__":
    main()
