"""What the tests share with scripts/studies/noise.py."""

import numpy as np
from scipy.signal import lfilter

import physid
from physid import Param

RATE, MEMORY = 0.3, 0.6


class Decay(physid.Physics):
    states = ("a",)
    k = Param(0.2, min=0)

    def dynamics(self, x, u):
        return -self.k * x


def coloured(rng, size):
    white = rng.normal(size=size + 100)
    return lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], white)[100:]


# For each kind: what noise= calls it, and a draw of measurements about the truth.
KINDS = {
    "constant": ("constant", lambda rng, y: y + 2 * rng.normal(size=len(y))),
    "proportional": ("proportional", lambda rng, y: y * (1 + 0.1 * rng.normal(size=len(y)))),
    "Poisson": ("poisson", lambda rng, y: rng.poisson(y)),
    "coloured": ("constant", lambda rng, y: y + 2 * coloured(rng, len(y))),
}


def coverage(kind, samples, given, seeds):
    """The shares of intervals that hold the rate, and of new measurements within the band."""
    (name, draw), t = KINDS[kind], np.linspace(0, 15, samples)
    truth, hits = 200 * np.exp(-RATE * t), []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        record = physid.Record(y=draw(rng, truth), t=t, simulated=True)
        result = physid.fit(Decay(), record, noise=name if given else None, horizon="full")
        (lower, upper), new = result.parameters["k"].interval, draw(rng, truth)[:, None]
        low, high = result.model.band(record)
        hits.append([lower <= RATE <= upper, np.mean((low <= new) & (new <= high))])
    return np.mean(hits, axis=0)
