"""What the tests share with scripts/studies/barrier.py."""

import numpy as np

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
