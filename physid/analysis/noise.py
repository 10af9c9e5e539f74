"""An autoregressive model of simulation errors, which are rarely white."""

import math

import numpy as np
from scipy.signal import lfilter

from physid.analysis.correlation import correlation
from physid.analysis.linearized import Linearized
from physid.arrays import Array

_HIGHEST_ORDER = 30


def autoregression(errors: Array) -> tuple[Array, float]:
    """The whitening filter of the order that BIC prefers, and the variance share that it leaves."""
    seen = ~np.isnan(errors)
    count = int(seen.sum())
    lags = min(_HIGHEST_ORDER, count // 10)
    values = correlation(errors, errors, lags)
    # Gaps thin out the pairs at every lag but zero.
    pairs = np.array([np.mean(seen[lag:] & seen[: len(seen) - lag]) for lag in range(lags + 1)])
    values = values * pairs[0] / np.where(pairs > 0, pairs, 1) if count else values
    polynomial, left = np.ones(1), 1.0
    best, least = (polynomial, left), 0.0
    for order in range(1, lags + 1):
        reflection = -float(polynomial @ values[order:0:-1]) / left
        if abs(reflection) >= 1:
            break
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        left *= 1 - reflection**2
        criterion = count * math.log(left) + order * math.log(count)
        if criterion < least:
            best, least = (polynomial, left), criterion
    return best


def projected_covariance(line: Linearized, basis: Array, unknowns: int) -> tuple[Array, float]:
    """UᵀΣU for the orthonormal U = J·basis and the errors' covariance Σ; degrees of freedom.

    Σ is never formed: filtering U through the errors' own model has the same effect.
    """
    weights = line.model._weights
    errors = line.apart(line.errors * np.sqrt(weights), _HIGHEST_ORDER)
    count = int(np.sum(line.seen & (weights > 0)))
    filters, shares = zip(*map(autoregression, errors.T), strict=True)
    known = np.nan_to_num(errors)
    variances = np.sum(known**2, axis=0) / np.maximum(line.seen.sum(axis=0), 1)
    innovations = [lfilter(a, [1.0], column) for a, column in zip(filters, known.T, strict=True)]
    products = np.atleast_2d(np.inner(innovations, innovations))
    sizes = np.sqrt(variances * shares / np.maximum(products.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(products * np.outer(sizes, sizes))
    mixing = (vectors * np.sqrt(np.maximum(values, 0))).T

    size = basis.shape[1]
    total = np.zeros((size, size))
    memories = [np.zeros((len(a) - 1, size)) for a in filters]

    def take(block: Array) -> float:
        for i, a in enumerate(filters):
            if len(a) > 1:
                block[:, i], memories[i] = lfilter([1.0], a, block[:, i], axis=0, zi=memories[i])
        flat = (mixing @ block).reshape(-1, size)
        total[:] += flat.T @ flat
        return float(np.vdot(flat, flat))

    coloured = any(len(a) > 1 for a in filters)
    for rows, block in line.blocks(weights):
        take(block[:, :, :-1] @ basis)
        if coloured and rows.stop in line.record_bounds:
            # The filters ring on past a record's end, and that tail belongs to the sum.
            for _ in range(2 + len(errors) // 64):
                if take(np.zeros((256, len(filters), size))) <= 1e-9 * total.trace():
                    break
            memories = [np.zeros_like(memory) for memory in memories]

    # The fit absorbs a share of the errors: more of it where they are slow, as its columns are.
    each = (
        max(total.trace() / (size * variances[weights > 0].mean() or 1.0), 1.0) if coloured else 1.0
    )
    absorbed = unknowns * each / count
    if not coloured:
        return total / (1 - absorbed) if absorbed < 1 else total, count - unknowns
    # Coloured errors lose both variance and persistence by it.
    absorbed = min(absorbed, 0.8)
    return total / (1 - absorbed) ** 2, max(count / each - unknowns, min(2, count - unknowns))
