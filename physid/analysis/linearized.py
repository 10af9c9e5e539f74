"""A model along its records: the errors and the Jacobian that every check starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy.linalg import orth

from physid.arrays import Array
from physid.data.record import Record, from_start
from physid.errors import PhysidError
from physid.model.escape import escape
from physid.model.fitted import Fitted
from physid.model.model import Model, fitted_of
from physid.model.signature import as_records
from physid.model.start import Start
from physid.rollout.drive import Drive

Records = Record | Sequence[Record]
# Besides the initial states: nothing, θ, the residual too, or also its unchosen dictionary terms.
Columns = Literal["states", "physical", "all", "candidates"]


@dataclass(frozen=True)
class Check:
    verdict: str

    def __str__(self) -> str:
        return self.verdict


class Linearized:
    """Columns are the entries `free` of p, then the fitted initial states of each record.

    A record that was fitted in segments runs in the same segments, and the later segments' states
    are projected out. Any other record starts from the model's own initial state.
    """

    def __init__(self, given: Model | Fitted, records: Records, by: Columns = "states") -> None:
        model = fitted_of(given)
        model = (model.unpruned or model) if by == "candidates" else model
        self.model, signature, listed = model, model.signature, as_records(records)
        self.free = {"states": [], "physical": signature.physical}.get(by, signature.free)
        self.engine = model.engine(self.free)
        starts = [model.start_of(record) or _borrowed(model, record) for record in listed]
        joined = Drive.join([model.drive(r, s.tie) for r, s in zip(listed, starts, strict=True)])
        self.records = [from_start(record) for record in listed]
        self.record_bounds = joined.bounds
        firsts = [
            start.samples + first for start, first in zip(starts, joined.bounds, strict=False)
        ]
        self.drive = replace(joined, bounds=np.append(np.concatenate(firsts), len(joined)))
        self.x0 = np.concatenate([start.states for start in starts])
        self.y = np.concatenate([signature.y(record) for record in self.records])
        self.seen = ~np.isnan(self.y)
        if not self.seen.any():
            raise PhysidError("The records have no measured output to check the model against.")
        self.run = self.engine.rollout(model.values, self.x0, self.drive)
        self.drive, self.errors = self.run.drive, self.run.outputs - self.y
        self.x0 = self.run.states[self.drive.bounds[:-1]]

        # (segment, state) of each initial-state column.
        segments = self.drive.bounds.searchsorted(joined.bounds[:-1])
        self.state_columns = [
            (int(segment), int(i))
            for segment, start in zip(segments, starts, strict=True)
            for i in np.flatnonzero(~start.fixed)
        ]
        # (record, state) of the same.
        self.origins = [(r, int(i)) for r, s in enumerate(starts) for i in np.flatnonzero(~s.fixed)]
        names = [f"{name}(0)" for name in model.states] + [p.name for p in signature.carried]
        self.state_labels = [
            names[i] + f" of record {record + 1}" * (len(starts) > 1) for record, i in self.origins
        ]
        self.n_projected = self.x0.size - len(starts) * len(names)

    def inputs(self, rows: Any = slice(None)) -> Array:
        """As the model's functions get them."""
        return self.model.equations.inputs_at(self.drive, self.model.values, rows)

    @property
    def values(self) -> Array:
        """Of the columns' unknowns."""
        return np.append(self.model.values[self.free], [self.x0[at] for at in self.state_columns])

    def require_finite(self) -> None:
        if where := escape(self.run, self.model.signature):
            raise PhysidError(
                f"The model diverges on these records, so it has no Jacobian: {where}."
            )

    def blocks(self, weights: Array) -> Iterator[tuple[slice, Array]]:
        """Samples and their (samples, outputs, columns + 1) block of [J, errors], times √weights.

        Missing samples have rows of zeros.
        """
        for rows, columns, own in self.own_blocks(weights):
            block = np.zeros((*own.shape[:2], len(self.free) + len(self.state_columns) + 1))
            block[:, :, columns] = own
            yield rows, block

    def own_blocks(self, weights: Array) -> Iterator[tuple[slice, Array, Array]]:
        """The same with only those columns, which it lists, that the samples' record has."""
        self.require_finite()
        size, p = len(self.free), self.model.values
        owners, states = np.array(self.origins, dtype=int).reshape(-1, 2).T
        for start, stop in pairwise(self.drive.bounds):
            arguments = p, self.run.states[start:stop], self.drive.window(start, stop)
            later = start not in self.record_bounds
            own = np.flatnonzero(owners == self.record_bounds.searchsorted(start, "right") - 1)
            columns = np.r_[:size, size + own, size + len(owners)]
            parts = (
                [(slice(0, stop - start), self.engine.jacobian(*arguments))]
                if later
                else self.engine.jacobian_blocks(*arguments)
            )
            for rows, jacobian in parts:
                rows = slice(start + rows.start, start + rows.stop)
                block = np.zeros((*jacobian.shape[:2], len(columns)))
                block[:, :, :size], block[:, :, -1] = (
                    jacobian[:, :, :size],
                    np.nan_to_num(self.errors[rows]),
                )
                if not later:
                    block[:, :, size:-1] = jacobian[:, :, size + states[own]]
                factor = (self.seen[rows] * np.sqrt(weights))[:, :, None]
                block *= factor
                if not np.isfinite(block).all():
                    raise PhysidError(
                        "The model's Jacobian is not finite on these records. "
                        "physid.analysis.gradient_stability says why."
                    )
                if later:
                    flat = block.reshape(-1, block.shape[2])
                    basis = orth(
                        unit_columns((jacobian[:, :, size:] * factor).reshape(len(flat), -1))[0]
                    )
                    flat -= basis @ (basis.T @ flat)
                yield rows, columns, block

    def factor(self, weights: Array) -> Array:
        """The square triangular factor of [J, errors]: all that least squares needs of them."""
        width = len(self.free) + len(self.state_columns) + 1
        parts: list[Any] = []
        own: Any = None
        for rows, columns, block in self.own_blocks(weights):
            own = np.zeros((len(columns), len(columns))) if own is None else own
            own = np.linalg.qr(np.vstack([own, block.reshape(-1, len(columns))]), mode="r")
            if rows.stop in self.record_bounds:
                parts.append(np.zeros((len(own), width)))
                parts[-1][:, columns], own = own, None
        factor: Any = parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r")
        return factor

    def apart(self, values: Array, gap: int) -> Array:
        """Rows of samples with `gap` missing ones between records, so that no lag spans two."""
        return np.insert(values, np.repeat(self.record_bounds[1:-1], gap), np.nan, axis=0)


def _borrowed(model: Fitted, record: Record) -> Start:
    start = model.beginning_of(record) or model.starts[0]
    return replace(start, samples=start.samples[:1], states=start.states[:1])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of length one, and their former lengths (one for a zero column)."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    largest[largest == 0] = 1
    lengths = largest * np.linalg.norm(matrix / largest, axis=0)
    lengths[lengths == 0] = 1
    return matrix / lengths, lengths
