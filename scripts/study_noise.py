"""How often intervals and bands cover the truth, by the kind of noise. Simulated data.

python -m scripts.study_noise [--fits 400] [--first-seed 0] [--samples 25 1000]
"""

import argparse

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--samples", type=int, nargs="+", default=[25, 1000])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.fits)
    print("| Noise | Samples | Interval, given | Band, given | Interval, default | Band, default |")
    print("|---" * 6 + "|")
    for kind in KINDS:
        for samples in options.samples:
            shares = [share for given in (1, 0) for share in coverage(kind, samples, given, seeds)]
            print(f"| {kind} | {samples} | {' | '.join(f'{s:.1%}' for s in shares)} |", flush=True)


if __name__ == "__main__":
    main()
