"""Where each unknown lies in the vector p and in the state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.kalman import NoiseIndices


@dataclass(frozen=True)
class Parameter:
    """A physical parameter's place in the vector p."""

    name: str
    start: int
    shape: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    unit: str = ""
    fixed: bool = False
    # Checkpoints are matched by the repr, which these must leave as it is.
    log: bool = field(default=False, repr=False)
    per_record: bool = field(default=False, repr=False)
    delays: tuple[str, ...] = field(default=(), repr=False)
    # The mean and standard deviation of each entry; empty if it has no prior, or is by record.
    prior: tuple[tuple[float, float], ...] = field(default=(), repr=False)

    @property
    def indices(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    @property
    def labels(self) -> list[str]:
        """A name for each entry."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, at))}]" for at in np.ndindex(self.shape)]

    def of(self, vector: Array) -> float | Array:
        entries = vector[self.indices.start : self.indices.stop]
        return entries.reshape(self.shape).copy() if self.shape else float(entries[0])


@dataclass(frozen=True)
class Term:
    """A residual term's unknowns in the vector p."""

    label: str
    coefficient: int  # its entry of Ω
    inner: tuple[int, ...] = ()  # its entries of W and B
    clamped: bool = False  # whether a fit is to clamp its variables to their training range
    spare: bool = False  # whether it is only a rival of the terms that the user asked for


@dataclass(frozen=True)
class NoiseBlock:
    """The parameters of the process and measurement noise, in the order of `NoiseIndices`."""

    start: int
    free: tuple[int, ...]  # the entries that a fit estimates
    least: tuple[float, ...]  # of each of those


class FreeBlocks(NamedTuple):
    """The parts of `Layout.free`."""

    physical: slice
    coefficients: slice
    inner: slice
    noise: slice


class Layout:
    """The blocks of p and of the state. `Signature` is one, and holds the fields.

    p:      physical parameters | residual terms | effect constants | clamp limits | noise block
    state:  the physics' states | lags of effects | parameters by record

    Effect constants count among `parameters`, and lags among `states`. Only a model with process
    noise has a noise block.
    """

    states: tuple[str, ...]
    outputs: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    terms: tuple[Term, ...]
    noise_block: NoiseBlock | None
    lags: int

    # The state

    @property
    def carried(self) -> list[Parameter]:
        """The parameters by record. Equations hold them as further states that never move."""
        return [parameter for parameter in self.parameters if parameter.per_record]

    @property
    def all_states(self) -> tuple[str, ...]:
        return (*self.states, *(parameter.name for parameter in self.carried))

    @property
    def lag_states(self) -> slice:
        return slice(len(self.states) - self.lags, len(self.states))

    def with_lags(self, states: Array, fill: float) -> Array:
        """An array whose last axis is the state without its lags, with `fill` for those."""
        return np.insert(states, [self.lag_states.start] * self.lags, fill, axis=-1)

    def without_lags(self, states: Array) -> Array:
        return np.delete(states, self.lag_states, axis=-1)

    # The entries of p

    @property
    def physical(self) -> list[int]:
        """The entries of p that hold θ, less the fixed ones and those by record."""
        return [i for p in self.parameters if not (p.fixed or p.per_record) for i in p.indices]

    @property
    def logs(self) -> list[int]:
        """The entries of p that are on a log scale."""
        return [i for parameter in self.parameters if parameter.log for i in parameter.indices]

    @property
    def coefficients(self) -> list[int]:
        return [term.coefficient for term in self.terms]

    @property
    def inner(self) -> list[int]:
        return sorted(i for term in self.terms for i in term.inner)

    @property
    def has_process_noise(self) -> bool:
        """Whether the model is fitted and checked through a Kalman filter."""
        return self.noise_block is not None

    @property
    def noise_places(self) -> NoiseIndices:
        assert self.noise_block is not None
        return NoiseIndices.at(self.noise_block.start, len(self.all_states), len(self.outputs))

    @property
    def noise_parameters(self) -> list[int]:
        """The entries of the noise block that a fit estimates."""
        return list(self.noise_block.free) if self.noise_block else []

    @property
    def free(self) -> list[int]:
        """Every entry of p that a fit estimates: θ, then Ω, then W and B, then those of noise."""
        return self.physical + self.coefficients + self.inner + self.noise_parameters

    @property
    def free_blocks(self) -> FreeBlocks:
        physical = len(self.physical)
        coefficients = physical + len(self.terms)
        inner = coefficients + sum(len(term.inner) for term in self.terms)
        edges = 0, physical, coefficients, inner, inner + len(self.noise_parameters)
        return FreeBlocks(*map(slice, edges, edges[1:]))

    def idle(self, support: Sequence[int]) -> list[int]:
        """The entries of p that belong to the terms outside `support`."""
        others = (term for j, term in enumerate(self.terms) if j not in support)
        return [i for term in others for i in (term.coefficient, *term.inner)]

    def bounds(self, size: int) -> tuple[Array, Array]:
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        for parameter in self.parameters:
            own = slice(parameter.start, parameter.start + len(parameter.lower))
            lower[own], upper[own] = parameter.lower, parameter.upper
        if self.noise_block:
            lower[self.noise_parameters] = self.noise_block.least
        return lower, upper

    def priors(self, size: int) -> Array:
        """Rows of means and standard deviations, which are infinite where there is no prior."""
        priors = np.array([np.zeros(size), np.full(size, np.inf)])
        for parameter in self.parameters:
            if parameter.prior and not parameter.fixed:
                priors[:, parameter.indices] = np.transpose(parameter.prior)
        return priors

    # Adding and removing blocks

    def next_block(self, p: Array) -> int:
        """Where effect constants or clamp limits go: last, but before any noise block."""
        return self.noise_block.start if self.noise_block else len(p)

    def with_block(self, p: Array, values: Array | Sequence[float], lags: int = 0) -> Array:
        """p with one more block, for a state with so many more lags."""
        if self.noise_block:  # A lag has process noise too, which stays at zero.
            p = np.insert(p, self.noise_block.start + len(self.states), np.zeros(lags))
        return np.insert(p, self.next_block(p), values)

    def without_blocks(self, p: Array, start: int) -> Array:
        """Undoes `with_block` for the blocks from `start` on, and for all lags."""
        p = np.delete(p, np.s_[start : self.next_block(p)])
        return np.delete(p, start + np.r_[self.lag_states]) if self.noise_block else p

    def _noise_block_after(self, count: int, lags: int) -> NoiseBlock | None:
        """Where `with_block` moves it, for `count` values."""
        if (own := self.noise_block) is None:
            return None
        free = tuple(i + count + lags * (i >= own.start + len(self.states)) for i in own.free)
        return NoiseBlock(own.start + count, free, own.least)
