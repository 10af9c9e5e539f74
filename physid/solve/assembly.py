"""The normal equations of a rollout, summed block by block so that the Jacobian is never whole."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.cost.residuals import weighted_rows
from physid.rollout.engine import Engine, Rollout
from physid.solve.normal import Chain, Normal


class Point(NamedTuple):
    p: Array
    run: Rollout
    gradient: Array  # of the cost by the outputs, summed rather than averaged over the samples
    hessian: Array


class Continuity(NamedTuple):
    """The continuity defects of multiple shooting (Bock and Plitt, 1984)."""

    joined: Array  # (segments - 1,) whether they are of one record
    weights: Array  # (n_states,) of a squared defect
    defects: Array  # (segments - 1, n_states)


class Assembly:
    """By the free entries of p, then each segment's first state. Only `moving` ones get columns."""

    def __init__(self, engine: Engine, moving: Array) -> None:
        self._engine, self._moving, self._n_free = engine, moving, len(engine.free)

    def normal(self, at: Point, continuity: Continuity | None) -> Normal:
        return self._single(at) if len(at.run.drive.bounds) == 2 else self._several(at, continuity)

    def _single(self, at: Point) -> Normal:
        size, (p, run, gradient, hessian) = self._n_free + len(self._moving), at
        blocks = self._engine.jacobian_blocks(p, run.states, run.drive, None, self._moving)
        total, matrix, alike = np.zeros(size), np.zeros((size, size)), hessian.size == 1
        roots = np.sqrt(hessian)
        for rows, block in blocks:
            flat = block.reshape(len(block) * block.shape[1], size)
            total += gradient[rows].ravel() @ flat
            if not alike:
                flat = weighted_rows(block, roots, rows).reshape(flat.shape)
            matrix += flat.T @ flat
        total /= len(gradient)
        matrix *= (hessian.item() if alike else 1.0) / len(gradient)
        every = self._engine.n_columns
        return Normal(self._whole(total, every), self._whole(matrix, every, every))

    def _whole(self, part: Array, *shape: int) -> Array:
        """With zeros for the states that have no column, so that its last axes have this shape."""
        if (skipped := self._engine.n_states - len(self._moving)) == 0:
            return part
        firsts = [size - skipped - len(self._moving) for size in shape]
        whole = np.zeros((*part.shape[: -len(shape)], *shape))
        whole[..., *np.ix_(*(np.r_[:first, first + self._moving] for first in firsts))] = part
        return whole

    def _several(self, at: Point, continuity: Continuity | None) -> Normal:
        size, n, bounds = self._n_free, len(self._moving), at.run.drive.bounds
        segments, total = len(bounds) - 1, len(at.run.drive)
        run = at.p, at.run.states, at.run.drive
        memory = self._engine.initial_sensitivity(*run, self._moving)
        by_p, dense = np.zeros(size), np.zeros((size, size))
        by_x0, state_rows = np.zeros((segments, n)), np.zeros((segments, n, size + n))
        roots = np.sqrt(at.hessian) / math.sqrt(total)
        for rows, block in self._engine.jacobian_blocks(*run, memory, self._moving):
            first = bounds.searchsorted(rows.start, "right") - 1
            firsts = np.maximum(bounds[first : bounds.searchsorted(rows.stop)] - rows.start, 0)
            touched = slice(first, first + len(firsts))
            shares = (
                np.add.reduceat(np.einsum("ko,koc->kc", at.gradient[rows], block), firsts) / total
            )
            by_p += shares[:, :size].sum(axis=0)
            by_x0[touched] += shares[:, size:]
            block = weighted_rows(block, roots, rows)
            flat = block.reshape(len(block) * block.shape[1], size + n)[:, :size]
            dense += flat.T @ flat
            state_rows[touched] += _state_products(block, firsts, n) if n else 0
        n = self._engine.n_states
        by_x0, state_rows = self._whole(by_x0, n), self._whole(state_rows, n, size + n)
        onward = np.zeros((segments - 1, n, n))
        if continuity:
            hessian = 2 * continuity.weights * continuity.joined[:, None]
            gradient = hessian * continuity.defects
            ends = np.where(continuity.joined[:, None, None], memory[:-1, :, : size + n], 0)
            weighted = hessian[:, :, None] * ends
            shares = np.einsum("si,sic->sc", gradient, ends)
            by_p += shares[:, :size].sum(axis=0)
            by_x0[:-1] += shares[:, size:]
            by_x0[1:] -= gradient
            dense += np.tensordot(ends[:, :, :size], weighted[:, :, :size], ([0, 1], [0, 1]))
            state_rows[:-1] += ends[:, :, size:].swapaxes(1, 2) @ weighted
            state_rows[1:, :, :size] -= weighted[:, :, :size]
            state_rows[1:, :, size:] += hessian[:, :, None] * np.eye(n)
            onward = -weighted[:, :, size:]
        chain = Chain(state_rows[:, :, :size], state_rows[:, :, size:], onward)
        return Normal.of(np.append(by_p, by_x0), dense, chain)


def _state_products(block: Array, firsts: Array, n: int) -> Array:
    """For each segment that starts at one of `firsts`, the last n rows of its JᵀJ."""
    lengths = np.diff(firsts, append=len(block))
    products = np.empty((len(firsts), n, block.shape[2]))
    # Runs of equally long segments are one batched product.
    edges = [0, *np.flatnonzero(np.diff(lengths)) + 1, len(firsts)]
    for first, stop in pairwise(edges):
        rows = block[firsts[first] : firsts[first] + (stop - first) * lengths[first]]
        rows = rows.reshape(stop - first, -1, block.shape[2])
        products[first:stop] = rows[:, :, -n:].swapaxes(1, 2) @ rows
    return products
