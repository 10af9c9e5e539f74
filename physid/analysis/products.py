"""Products of parameters that the data determines, though a scaling entangles their factors."""

from dataclasses import replace
from fractions import Fraction
from itertools import combinations, islice
from math import lcm

import numpy as np
from scipy.linalg import null_space, orth

from physid.analysis.linearized import Linearized
from physid.arrays import Array
from physid.rollout.drive import Accuracy

_MOST_CHOICES, _STEP, _UNCHANGED = 500, 0.2, 1e-5
_POWERS = {1: "", 2: "²", 3: "³"}


def products(line: Linearized, columns: Array, null: Array) -> Array:
    """Rows of whole exponents, one for each of these columns of the line.

    The rows of `null` are the changes of their unknowns that the outputs do not show.
    """
    values, n_physical = line.values[columns], int(np.sum(columns < len(line.free)))
    nothing = np.zeros((0, len(columns)))
    if n_physical < 2 or not values[:n_physical].all():
        return nothing
    shares = np.divide(null, values, out=np.zeros_like(null), where=values != 0)
    scalings = orth(shares.T, rcond=1e-6).T
    # A sum, say, looks like a product for as long as the change is small.
    if not all(_unseen(line, columns, row / np.abs(row).max()) for row in scalings):
        return nothing
    allowed = null_space(scalings[:, :n_physical], rcond=1e-6).T
    found = []
    for own in islice(combinations(range(n_physical), len(allowed)), _MOST_CHOICES):
        if len(own) and abs(np.linalg.det(allowed[:, own])) > 1e-6:
            rows = [_whole(row) for row in np.linalg.solve(allowed[:, own], allowed)]
            if all(row.any() for row in rows):
                found.append(np.array(rows))
    if not found:
        return nothing
    simplest = min(found, key=lambda rows: (np.sum(rows < 0), np.abs(rows).sum()))
    return np.pad(simplest, ((0, 0), (0, len(columns) - n_physical)))


def product_name(names: list[str], exponents: Array) -> str:
    def side(sign: int) -> list[str]:
        powers = zip(names, (sign * exponents).astype(int).tolist(), strict=True)
        return [name + _POWERS.get(power, f"^{power}") for name, power in powers if power > 0]

    above, below = "·".join(side(1)), "·".join(side(-1))
    if not below:
        return above
    return f"{above}/({below})" if len(side(-1)) > 1 else f"{above}/{below}"


def _whole(row: Array) -> Array:
    """As small whole numbers, mostly positive; zeros if it is no such row."""
    fractions = [Fraction(value).limit_denominator(6) for value in row.tolist()]
    if np.abs(row - np.array(fractions, float)).max() > 1e-3:
        return 0 * row
    whole = np.array(fractions, float) * lcm(*(each.denominator for each in fractions))
    votes = np.sign(whole).sum() or whole[whole != 0][0]
    return np.rint(whole * np.sign(votes))


def _unseen(line: Linearized, columns: Array, scaling: Array) -> bool:
    """Whether the physics' outputs stay as they are under this scaling, by a finite factor."""
    model, values = line.model, line.values
    engine, drive = line.engine, line.drive
    if model.signature.terms or model.signature.has_process_noise:
        engine = model.keeping(()).engine()
    if model.signature.has_process_noise:
        drive = replace(drive, inner=None, accuracy=Accuracy())
    values[columns] *= np.exp(_STEP * scaling)
    before, after = (
        engine.rollout(*line.moved(each), drive).outputs for each in (line.values, values)
    )
    return bool(
        (np.abs(after - before).max(axis=0) <= _UNCHANGED * np.abs(before).max(axis=0)).all()
    )
