"""Correlation along time, for signals that may have gaps."""

import numpy as np
from scipy import fft

from physid.arrays import Array

_ENOUGH_SAMPLES = 100_000


def correlation(a: Array, b: Array, lags: int) -> Array:
    """The correlation of a[k] with b[k - lag] for lag = 0 … lags. NaN marks a missing sample."""
    a, b = (
        np.nan_to_num(s - np.nanmean(s)) if not np.isnan(s).all() else np.zeros(len(s))
        for s in (a, b)
    )
    norm = np.linalg.norm(a) * np.linalg.norm(b)
    if not 0 < norm < np.inf:
        return np.zeros(lags + 1)
    size = fft.next_fast_len(len(a) + lags, real=True)
    return fft.irfft(fft.rfft(a, size) * fft.rfft(b, size).conj(), size)[: lags + 1] / norm


def correlation_time(signal: Array) -> float:
    """How many samples are worth one independent sample: 1 for white noise."""
    recent = signal[-_ENOUGH_SAMPLES:]
    known = recent[~np.isnan(recent)]
    values = correlation(known, known, len(known) // 2)[1:]
    faded = np.flatnonzero(values < 2 / np.sqrt(max(len(known), 1)))
    return 1 + 2 * float(values[: faded[0] if len(faded) else None].sum())


def independent_samples(errors: Array) -> float:
    """How many the columns are worth together."""
    return float(sum(np.sum(~np.isnan(column)) / correlation_time(column) for column in errors.T))
