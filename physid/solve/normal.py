"""Gauss-Newton's normal equations, solved in time linear in the number of segments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, lapack, solveh_banded

from physid.arrays import Array

_MOST_DENSE_STATES = 48


class Chain(NamedTuple):
    """The rows of the segments' initial states. A segment touches only its neighbours."""

    cross: Array  # (segments, n, parameters)
    own: Array  # (segments, n, n)
    onward: Array  # (segments - 1, n, n): rows of the next segment, columns of this one


@dataclass
class Normal:
    """The gradient and Hessian by all unknowns: `dense` for the first, `chain` for the rest."""

    gradient: Array
    dense: Array
    chain: Chain | None = None

    @classmethod
    def of(cls, gradient: Array, dense: Array, chain: Chain) -> "Normal":
        segments, n, size = chain.cross.shape
        if segments * n > _MOST_DENSE_STATES:
            return cls(gradient, dense, chain)
        blocks = np.zeros((segments, n, segments, n))
        index = np.arange(segments)
        blocks[index, :, index] = chain.own
        blocks[index[1:], :, index[:-1]] = chain.onward
        blocks[index[:-1], :, index[1:]] = chain.onward.swapaxes(1, 2)
        cross = chain.cross.reshape(segments * n, size)
        return cls(gradient, np.block([[dense, cross.T], [cross, blocks.reshape(len(cross), -1)]]))

    def scaled(self, by: Array) -> "Normal":
        """For new unknowns, by which the present ones have these derivatives."""
        head, chain = by[: len(self.dense)], self.chain
        if chain is not None:
            tail = by[len(head) :].reshape(len(chain.own), -1, 1)
            across = tail.swapaxes(1, 2)
            own, onward = chain.own * tail * across, chain.onward * tail[1:] * across[:-1]
            chain = Chain(chain.cross * tail * head, own, onward)
        return Normal(self.gradient * by, self.dense * np.outer(head, head), chain)

    def diagonal(self) -> Array:
        if self.chain is None:
            return self.dense.diagonal()
        return np.append(self.dense.diagonal(), self.chain.own.diagonal(axis1=1, axis2=2))

    def add_to_diagonal(self, values: Array) -> None:
        size = len(self.dense)
        np.einsum("ii->i", self.dense)[:] += values[:size]
        if self.chain is not None:
            np.einsum("sii->si", self.chain.own)[:] += values[size:].reshape(
                len(self.chain.own), -1
            )

    def times(self, step: Array) -> Array:
        if self.chain is None:
            return self.dense @ step
        cross, own, onward = self.chain
        head, tail = step[: len(self.dense)], step[len(self.dense) :].reshape(len(own), -1, 1)
        product = own @ tail + cross @ head[:, None]
        product[1:] += onward @ tail[:-1]
        product[:-1] += onward.swapaxes(1, 2) @ tail[1:]
        return np.append(self.dense @ head + np.tensordot(tail[:, :, 0], cross), product)

    def condensed(
        self, right: Array, damping: Array, movable: Array
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The system of the dense unknowns alone, and the way from its solution to the whole."""
        size = len(self.dense)
        matrix = self.dense.copy()
        matrix.ravel()[:: size + 1] += damping[:size]
        if self.chain is None:
            return matrix, right, lambda head: head
        cross, own, onward = self.chain
        segments, n, _ = cross.shape
        keep = movable[size:].reshape(segments, n)
        columns = np.zeros((segments, 3 * n, n))
        columns[:, :n] = own * keep[:, :, None] * keep[:, None]
        columns[:-1, n : 2 * n] = onward * keep[1:, :, None] * keep[:-1, None]
        band = columns[:, np.arange(2 * n)[:, None] + np.arange(n), np.arange(n)]
        band = band.swapaxes(0, 1).reshape(2 * n, -1)
        band[0] += np.where(movable[size:], damping[size:], 1.0)
        sides = np.column_stack([cross.reshape(segments * n, size), right[size:]])
        sides *= movable[size:, None]
        solved = solveh_banded(band, sides, lower=True, check_finite=False)
        shares = sides[:, :size].T @ solved

        def recover(head: Array) -> Array:
            return np.append(head, solved[:, -1] - solved[:, :size] @ head)

        return matrix - shares[:, :size], right[:size] - shares[:, -1], recover

    def solve(self, right: Array, damping: Array, movable: Array) -> Array:
        """(Hessian + damping)⁻¹·right over the movable unknowns; the others get zero."""
        matrix, right, recover = self.condensed(right, damping, movable)
        head, chosen = np.zeros(len(matrix)), movable[: len(matrix)].nonzero()[0]
        if len(chosen) < len(matrix):
            matrix, right = matrix.take(chosen, 0).take(chosen, 1), right[chosen]
        if len(chosen):
            _, head[chosen], failed = lapack.dposv(matrix.T, right, lower=True, overwrite_a=True)
            if failed:
                raise LinAlgError
        return recover(head)
