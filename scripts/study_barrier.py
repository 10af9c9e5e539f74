"""The paper's barrier figure on the logistic map, over an ensemble of starts. Simulated data.

    python -m scripts.study_barrier [--figure barrier.png] [--grid]

physid takes back a step that diverges. Here such a step ends the run, as it would in the paper.
"""

import argparse
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import physid
from physid.systems import Logistic, simulate_logistic

ARRIVED = 0.05


def descend(guess, barrier, x0=0.34, steps=8, rate=0.03, iterations=300):
    """θ and the gradient's norm at each step of plain descent, and how the run ended."""
    # The paper divides the sum over its T + 1 samples by T; physid takes the mean.
    rate *= (steps + 1) / steps
    history = physid.fit(
        Logistic(growth=guess),
        simulate_logistic(x0, steps + 1)["train"],
        x0=physid.Param([x0], fixed=True),
        weights=1.0,
        penalties=[physid.Barrier("population", min=0, max=1, sharpness=75)] * barrier,
        optimizer=physid.Optimizer("descent", learning_rate=rate, max_iterations=iterations),
        horizon="full",
    ).history
    growth, norms = history["growth"], history["gradient_norm"]
    if not np.isfinite(norms).all():
        end = np.argmin(np.isfinite(norms)) + 1
        return growth[:end], norms[:end], "diverge"
    return growth, norms, "arrive" if abs(growth[-1] - 3.5) < ARRIVED else "stay away"


def ensemble(barrier, starts, **settings):
    return [descend(guess, barrier, **settings) for guess in np.linspace(3.89, 3.91, starts)]


def tally(runs):
    return {end: sum(run[2] == end for run in runs) for end in ("arrive", "stay away", "diverge")}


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
