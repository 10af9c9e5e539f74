"""How finely a fit integrates: coarsely at first, then as finely as the noise asks for."""

import math

import numpy as np

from physid.arrays import Array, mean_squares
from physid.rollout.drive import Accuracy

# Where every fit starts. Each refinement halves all steps, which cuts their error 16-fold.
COARSEST = Accuracy(tolerance=1e-4)
_GAIN, _MOST_REFINEMENTS = 16, 4
# The integration error may be this share of the noise in a typical sample, and its norm over all
# samples this share of one sample's noise. No parameter is biased by more of its error bar.
_IN_A_SAMPLE, _IN_ALL = 3e-3, 0.15
# As shares of the outputs' spread: noise is taken to be no less, and a fit no use above the other.
_LEAST_NOISE, _USELESS = 1e-5, 0.7


def refined(accuracy: Accuracy, excess: float = _GAIN) -> Accuracy | None:
    """With an error that is `excess` times smaller, as far as that goes; None at the finest."""
    left = _MOST_REFINEMENTS + round(math.log2(accuracy.longest))
    halvings = min(left, math.ceil(math.log(min(excess, 1e30)) / math.log(_GAIN) - 1e-9))
    if halvings <= 0:
        return None
    tolerance, longest = accuracy.tolerance / _GAIN**halvings, accuracy.longest / 2**halvings
    return accuracy._replace(tolerance=tolerance, longest=longest)


def noise_of(errors: Array) -> Array:
    """Of each output, from errors that are shares of its spread and NaN where missing."""
    return np.maximum(np.sqrt(mean_squares(errors)), _LEAST_NOISE)


def worth_checking(accuracy: Accuracy, noise: Array, always: bool) -> bool:
    """Unless `always`, a solve is checked only once the fit's errors come near the tolerance."""
    return noise.min() < (_USELESS if always else 100 * accuracy.tolerance)


def excess(change: Array, noise: Array) -> float:
    """How many times too large an integration error is, in the same shares as `noise_of`'s."""
    shares = (change / noise)[~np.isnan(change)]
    return float(np.linalg.norm(shares)) / min(_IN_ALL, _IN_A_SAMPLE * math.sqrt(shares.size or 1))
