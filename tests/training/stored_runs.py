"""The fits that wrote the stored checkpoints."""

from pathlib import Path

import numpy as np

import physid
from tests.support.helpers import Lag, physics_of


def short_fit(**options):
    record = physid.Record([1, 0, 2, 1, 0, 0, 1], [0, 0.5, 0.4, 1.32, 1.556, 1.2448, 0.99584], dt=1)
    return physid.fit(Lag(), record, **options)


def starts_record():
    """A lag of u + tanh(3u - 1). It is a file, since a checkpoint knows its data to the bit."""
    u, y = np.loadtxt(Path(__file__).with_name("starts_record.txt"), unpack=True)
    return physid.Record(u, y, dt=1.0)


def fit_with_starts(**options):
    residual = physid.SparseResidual("tanh", copies=1)
    options |= {"optimizer": physid.Optimizer(max_iterations=20), "starts": 6, "workers": 1}
    return physid.fit(Lag(), starts_record(), residual, **options)


def late_fit(**options):
    physics = physics_of(
        lambda self, x, u: self.k * (u - x),
        k=physid.Param(1.0, log=True),
        delay=physid.Param(1.0, delays="u0"),
    )
    # 1 - exp(-0.4·(t - 1.5)), from then on.
    y = [0, 0, 0.181269, 0.451188, 0.632121, 0.753403, 0.834701, 0.889197]
    record = physid.Record([0, 1, 1, 1, 1, 1, 1, 1], y, dt=1)
    return physid.fit(physics, record, x0="rest", **options)


STORED_RUNS = {
    "version_1.pt": short_fit,
    "version_1_starts.pt": fit_with_starts,
    "version_2.pt": late_fit,
}
