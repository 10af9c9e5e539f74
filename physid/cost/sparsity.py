"""The regularisation of the residual's unknowns."""

import math
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.losses import Part


class Sparsity(NamedTuple):
    """weight · ‖Ω‖₁, smoothed, and decay · (‖W‖² + ‖B‖²)."""

    weight: float = 0.0
    decay: float = 0.0
    sharpness: float = 1e3


NO_SPARSITY = Sparsity()


def smooth_l1(values: Array, weight: float, sharpness: float) -> Part:
    size = np.abs(values) + 1e-300
    value = size + (2 / sharpness) * (np.log1p(np.exp(-sharpness * size)) - math.log(2))
    # The parabola that touches from above: Gauss-Newton with it is reweighted least squares.
    hessian = weight * np.tanh(sharpness / 2 * size) / size
    return Part(weight * float(value.sum()), hessian * values, hessian)


def weight_decay(values: Array, weight: float) -> Part:
    hessian = np.full(len(values), 2 * weight)
    return Part(weight * float(values @ values), hessian * values, hessian)
