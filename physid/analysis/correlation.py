"""Correlation along time, for signals that may have gaps."""

import numpy as np
from scipy import fft

from physid.arrays import Array, means

_ENOUGH_SAMPLES = 100_000
_SHORT = 400  # Up to here, the sums are quicker than their transforms.


def correlation(a: Array, b: Array, lags: int) -> Array:
    """The correlation of a[k] with b[k - lag] for lag = 0 … lags. NaN marks a missing sample."""
    a, b = (_centred(a),) * 2 if a is b else (_centred(a), _centred(b))
    norm = np.sqrt(a @ a) * np.sqrt(b @ b)
    if not 0 < norm < np.inf:
        return np.zeros(lags + 1)
    if len(a) <= _SHORT:
        return np.correlate(np.concatenate([a, np.zeros(lags)]), b) / norm
    size = fft.next_fast_len(len(a) + lags, real=True)
    return fft.irfft(fft.rfft(a, size) * fft.rfft(b, size).conj(), size)[: lags + 1] / norm


def _centred(signal: Array) -> Array:
    return np.where(np.isnan(signal), 0, signal - means(signal))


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
