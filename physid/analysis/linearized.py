"""A model along its records: the errors and the Jacobian that every check starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy.linalg import orth

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError
from physid.model.escape import escape
from physid.model.fitted import Fitted
from physid.model.model import Model, fitted_of
from physid.model.signature import as_records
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
        self.model, self.records, signature = model, as_records(records), model.signature
        self.free = {"states": [], "physical": signature.physical}.get(by, signature.free)
        self.engine = model.engine(self.free)
        default = model.starts[0]
        default = replace(default, samples=default.samples[:1], states=default.states[:1])
        starts = [model.start_of(record) or default for record in self.records]
        joined = Drive.join([model.drive(record) for record in self.records])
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

        # (segment, state) of each initial-state column.
        segments = self.drive.bounds.searchsorted(joined.bounds[:-1])
        self.state_columns = [
            (int(segment), int(i))
            for segment, start in zip(segments, starts, strict=True)
            for i in np.flatnonzero(~start.fixed)
        ]
        self.state_labels = [
            f"{model.states[i]}(0)" + f" of record {record + 1}" * (len(starts) > 1)
            for record, start in enumerate(starts)
            for i in np.flatnonzero(~start.fixed)
        ]
        self.n_projected = self.x0.size - len(starts) * len(model.states)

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
        self.require_finite()
        size, p = len(self.free), self.model.values
        for segment, (start, stop) in enumerate(pairwise(self.drive.bounds)):
            arguments = p, self.run.states[start:stop], self.drive.window(start, stop)
            later = start not in self.record_bounds
            parts = (
                [(slice(0, stop - start), self.engine.jacobian(*arguments))]
                if later
                else self.engine.jacobian_blocks(*arguments)
            )
            for rows, jacobian in parts:
                rows = slice(start + rows.start, start + rows.stop)
                block = np.zeros((*jacobian.shape[:2], size + len(self.state_columns) + 1))
                block[:, :, :size], block[:, :, -1] = (
                    jacobian[:, :, :size],
                    np.nan_to_num(self.errors[rows]),
                )
                for column, (owner, state) in enumerate(self.state_columns, size):
                    if owner == segment:
                        block[:, :, column] = jacobian[:, :, size + state]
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
                yield rows, block

    def factor(self, weights: Array) -> Array:
        """The square triangular factor of [J, errors]: all that least squares needs of them."""
        width = len(self.free) + len(self.state_columns) + 1
        factor: Any = np.zeros((width, width))
        for _, block in self.blocks(weights):
            factor = np.linalg.qr(np.vstack([factor, block.reshape(-1, width)]), mode="r")
        return factor

    def apart(self, values: Array, gap: int) -> Array:
        """Rows of samples with `gap` missing ones between records, so that no lag spans two."""
        return np.insert(values, np.repeat(self.record_bounds[1:-1], gap), np.nan, axis=0)


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of length one, and their former lengths (one for a zero column)."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    largest[largest == 0] = 1
    lengths = largest * np.linalg.norm(matrix / largest, axis=0)
    lengths[lengths == 0] = 1
    return matrix / lengths, lengths
