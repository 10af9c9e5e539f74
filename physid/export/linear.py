"""A model's matrices at one point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError
from physid.rollout.drive import Accuracy
from physid.rollout.equations import Equations, slopes

# At rest no step shows an error, yet the derivatives still need short ones.
_ACCURACY, _EAGER_ACCURACY = Accuracy(longest=2.0**-10), Accuracy(longest=2.0**-5)


class Linearization(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def linearize(
    equations: Equations, p: Array, x: Array, u: Array, dt: float | None
) -> Linearization:
    """Of one step of dt or, if that is None, of dx/dt."""
    n = len(x)
    if dt is None:
        top = slopes(equations.field, x[None], u[None], p)[0, :, : n + len(u)]
    else:
        engine, drive = equations.engine(), equations.scheme.drive(np.array([u, u]), dt)
        accuracy = _ACCURACY if equations.traced else _EAGER_ACCURACY
        run = engine.rollout(p, x[None], replace(drive, accuracy=accuracy))
        silence = np.zeros_like(run.outputs)
        sweeps = [
            engine.sweep(p, run.states, run.drive, np.array([0 * row, row]), silence)
            for row in np.eye(n)
        ]
        top = np.array([np.append(sweep.costates[0], sweep.coefficients[0]) for sweep in sweeps])
    bottom = slopes(equations.outputs, x[None], u[None], p)[0, :, : n + len(u)]
    if not (np.isfinite(top).all() and np.isfinite(bottom).all()):
        raise PhysidError(
            f"The model has no finite derivative at x = {x}, u = {u}. Choose another point."
        )
    return Linearization(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:])
