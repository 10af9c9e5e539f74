"""Which parameters the data determines, and how well."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth, qr
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from physid.analysis.linearized import Check, Linearized, Records, unit_columns
from physid.analysis.noise import projected_covariance
from physid.arrays import Array
from physid.errors import PhysidError, listed
from physid.model.fitted import Fitted
from physid.model.model import Model

# Of the column-scaled Jacobian. An exact symmetry lies far below this, near rounding.
NULL = 1e-8
_INVOLVED = 1e-4


@dataclass(frozen=True, eq=False)
class Identifiability(Check):
    """Arrays follow `names`: the free physical parameters, then each record's own unknowns.

    An unknown that is not determined, or sits at a bound, has an infinite standard error.
    """

    names: tuple[str, ...]
    values: Array
    std_errors: Array
    intervals: Array  # (len(names), 2)
    correlations: Array  # NaN for an unknown with no finite error
    rank: int
    singular_values: Array
    entangled: tuple[tuple[str, ...], ...]
    fix: tuple[str, ...]
    at_bound: tuple[str, ...]


def identifiability(model: Model, records: Records, *, level: float = 0.95) -> Identifiability:
    """Rank, error bars and correlations, allowing for the residual and for coloured errors."""
    if not 0 < level < 1:
        raise PhysidError(f"level must lie between 0 and 1, got {level!r}.")
    line = Linearized(model, records, "all")
    signature, n_physical = line.model.signature, len(line.model.signature.physical)
    names = np.array(
        [signature.labels[i] for i in signature.physical] + line.state_labels, dtype=str
    )
    factor, lengths = unit_columns(line.factor(line.model.weights)[:, :-1])
    own = np.r_[:n_physical, len(line.free) : len(lengths)]
    values = line.values[own]
    stuck = np.zeros(len(own), dtype=bool)
    stuck[:n_physical] = at_bounds(line.model)
    moving = own[~stuck]

    nuisance = orth(factor[:, n_physical : len(line.free)], rcond=NULL / 100)
    projected = factor[:, moving] - nuisance @ (nuisance.T @ factor[:, moving])
    left, singular, right = np.linalg.svd(projected, full_matrices=False)
    rank = int(np.sum(singular > NULL))
    null = right[rank:]
    loose = np.linalg.norm(null, axis=0) > _INVOLVED

    covariance, freedom = np.full((len(own), len(own)), np.nan), 0.0
    if rank:
        # J·basis is orthonormal and spans what the unknowns of interest alone can explain.
        basis = np.linalg.pinv(factor, rcond=NULL / 1000) @ left[:, :rank] / lengths[:, None]
        unknowns = rank + nuisance.shape[1] + line.n_projected
        spread, freedom = projected_covariance(line, basis, unknowns)
        gain = (right[:rank].T / singular[:rank] / lengths[moving, None])[~loose]
        known = np.flatnonzero(~stuck)[~loose]
        if freedom > 0:
            covariance[np.ix_(known, known)] = gain @ spread @ gain.T
    errors = np.sqrt(covariance.diagonal())
    with np.errstate(invalid="ignore"):
        correlations = covariance / np.outer(errors, errors)
    errors = np.where(np.isnan(errors), np.inf, errors)
    reach = errors * stdtrit(max(freedom, 1), (1 + level) / 2)

    groups, fix = _entanglement(names[~stuck], null, loose, int(np.sum(moving < n_physical)))
    at_bound = tuple(names[stuck].tolist())
    alone = np.linalg.matrix_rank(factor[:, moving], tol=NULL) if len(moving) else 0
    sentences = _sentences(rank, len(moving), groups, fix, at_bound, by_residual=alone > rank)
    if rank and freedom <= 0:
        sentences.append("There are too few samples for error bars.")
    states = [i - len(signature.states) for _, i in line.origins]
    logs = np.append(
        np.isin(signature.physical, signature.logs),
        np.array([i >= 0 and signature.carried[i].log for i in states], dtype=bool),
    )
    vague = np.isfinite(reach) & (reach > np.abs(values)) & ~logs
    vague = names[:n_physical][vague[:n_physical]].tolist()
    if vague:
        sentences.append(f"The interval of {listed(vague)} includes zero.")
    intervals = np.column_stack([values - reach, values + reach])
    with np.errstate(over="ignore"):
        factors = np.exp(reach[logs] / values[logs])
    intervals[logs] = np.column_stack([values[logs] / factors, values[logs] * factors])
    if wide := names[logs][(factors > 10) & np.isfinite(reach[logs])].tolist():
        sentences.append(f"The data does not give {listed(wide)} within a factor of ten.")
    figures = values, errors, intervals, correlations, rank, singular
    return Identifiability(
        " ".join(sentences), tuple(names.tolist()), *figures, groups, fix, at_bound
    )


def at_bounds(model: Fitted) -> Array:
    """For each free physical parameter, whether it sits on a bound."""
    physical, p = model.signature.physical, model.values
    lower, upper = model.signature.bounds(len(p))
    return (np.minimum(p - lower, upper - p) <= 1e-12 * np.abs(p))[physical]


def _entanglement(
    names: Array, null: Array, loose: Array, n_physical: int
) -> tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]:
    """The groups that move together unseen, and a choice of unknowns that pins them all."""
    if not len(null):
        return (), ()
    _, labels = connected_components(np.abs(null.T @ null) > _INVOLVED**2, directed=False)
    groups = [
        tuple(names[loose & (labels == label)].tolist()) for label in np.unique(labels[loose])
    ]
    # A parameter is easier to look up than an initial state is to know.
    preference = np.where(np.arange(len(names)) < n_physical, 1.0, 1e-3)
    pivots = qr(null * preference, mode="r", pivoting=True)[1][: len(null)]
    return tuple(groups), tuple(names[np.sort(pivots)].tolist())


def _sentences(
    rank: int,
    size: int,
    groups: tuple[tuple[str, ...], ...],
    fix: tuple[str, ...],
    at_bound: tuple[str, ...],
    by_residual: bool,
) -> list[str]:
    sentences = [
        f"Rank {rank} of {size}" + ("." if groups else ": the data determines every unknown.")
    ]
    for group in groups:
        verb = "separate" if len(group) > 1 else "determine"
        sentences.append(f"The data cannot {verb} {listed(group)}.")
    if by_residual:
        sentences.append("The residual's terms can stand in for some of them.")
    if fix:
        sentences.append(f"Fix {listed(fix)} at a known value (fixed=True), and the rest follow.")
    if at_bound:
        sentences.append(
            f"Stuck at a bound, so with no error bar: {listed(at_bound)}. "
            "Check the bound, and the physics that it belongs to."
        )
    return sentences
