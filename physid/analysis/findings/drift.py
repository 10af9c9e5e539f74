"""Whether a free run was the wrong criterion, because disturbances push the system."""

from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.errors import listed
from physid.findings import Finding
from physid.model.fitted.core import Fitted

# In standard errors of the difference. The least keeps data without noise out.
_BEYOND, _LEAST_SHARE = 2.5, 1e-3


class ShortHorizon(NamedTuple):
    """The free physical parameters of a fit on segments of this length."""

    length: int
    values: Array
    std_errors: Array


def drift_findings(model: Fitted, std_errors: Array, short: ShortHorizon) -> list[Finding]:
    """A finding if the two fits disagree (Hausman 1978)."""
    signature = model.signature
    values = model.values[signature.physical]
    limits = _BEYOND * np.hypot(std_errors, short.std_errors)
    moved = np.abs(short.values - values) > np.maximum(limits, _LEAST_SHARE * np.abs(values))
    moves = [
        f"{signature.labels[signature.physical[i]]} from {values[i]:.4g} to {short.values[i]:.4g}"
        for i in np.flatnonzero(moved)[:4]
    ]
    if not moves:
        return []
    return [
        Finding(
            "drifting_errors",
            f"The errors drift, and a fit on horizons of {short.length} samples moves "
            f"{listed(moves)}, "
            "which is beyond the error bar. Disturbances that no input records do that, as in a "
            "closed loop, and so does missing physics.",
            "Fit with process_noise=True for disturbances, or with a residual for missing physics.",
        )
    ]
