"""What the tests share with scripts/studies/intervals.py."""

import numpy as np
import torch
from scipy.signal import lfilter

import physid
from physid import Param, analysis

TRUTH = {"pole": 0.7, "gain": 0.5}


class Squashed(physid.Physics):
    states, inputs = ("x",), ("u",)
    continuous = False
    pole, gain = Param(0.6), Param(0.6)

    def dynamics(self, x, u):
        return self.pole * torch.tanh(x) + self.gain * u


def outputs(u, hidden=lambda u: 0.0):
    x = [0.0]
    for value in u[:-1]:
        x.append(TRUTH["pole"] * np.tanh(x[-1]) + TRUTH["gain"] * value + hidden(value))
    return np.array(x)


def noisy_record(seed, memory, samples=500):
    """`memory` is the noise's correlation from one sample to the next."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=samples // 10).repeat(10)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=samples + 500))[500:]
    return physid.Record(u, outputs(u) + 0.05 * noise, dt=1.0, simulated=True)


def coverage(memory, fits):
    """For each parameter, the share of fits whose interval holds the truth."""
    hits = []
    for seed in range(fits):
        fitted = physid.fit(Squashed(), noisy_record(seed, memory), horizon="full").parameters
        hits.append([fitted[k].interval[0] <= v <= fitted[k].interval[1] for k, v in TRUTH.items()])
    return np.mean(hits, axis=0)


def error_and_bound(seed, terms, samples=0):
    """θ's error and its bound, with noise on both signals and the first `terms` of two modelled."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1.5, 1.5, 80)

    def hidden(u):
        return 0.1 * np.sin(3 * u) + 0.03 * np.cos(5 * u)

    input_noise, output_noise = 0.002 * rng.normal(size=(2, len(u)))
    record = physid.Record(
        u + input_noise, outputs(u, hidden) + output_noise, dt=1.0, simulated=True
    )
    shapes = [("sin 3u", lambda x, u: (3 * u).sin()), ("cos 5u", lambda x, u: (5 * u).cos())]
    residual = physid.SparseResidual.dictionary(dict(shapes[:terms])) if terms else None
    known = Param([0.0], fixed=True)
    model = physid.fit(
        Squashed(), record, residual, x0=known, sparsity_weight=0.0, horizon="full"
    ).model
    # The residual depends on the input alone, so one step from rest gives its value.
    steps = [model.simulate(physid.Record([value, 0], dt=1.0))[1, 0] for value in u]
    mismatch = hidden(u) - (steps - model.parameters["gain"] * u)
    limits = {"input_noise": input_noise, "output_noise": output_noise, "mismatch": mismatch}
    norms = {name: float(np.linalg.norm(values)) for name, values in limits.items()}
    error = np.linalg.norm([model.parameters[name] - value for name, value in TRUTH.items()])
    return error, analysis.error_bound(model, record, samples=samples, **norms).bound
