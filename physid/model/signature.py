"""The names of a model's signals and the layout of its parameter vector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError
from physid.rollout.kalman import Places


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
    held: bool = False  # whether a fit is to hold its variables within their training range
    spare: bool = False  # whether it is only a rival of the terms that the user asked for


@dataclass(frozen=True)
class Levels:
    """With process noise, the levels of all noise close p, as the filter's `Places` say."""

    start: int
    free: tuple[int, ...]  # the entries that a fit estimates
    least: tuple[float, ...]  # of each of those


@dataclass(frozen=True)
class Signature:
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    parameters: tuple[Parameter, ...] = ()
    terms: tuple[Term, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    levels: Levels | None = None
    lags: int = 0  # how many of the last states are those of effects, not of the user's physics
    watched: tuple[str, ...] = ()  # the variables whose training range an effect holds for

    @property
    def places(self) -> Places:
        assert self.levels is not None
        return Places.at(self.levels.start, len(self.all_states), len(self.outputs))

    @property
    def noise_levels(self) -> list[int]:
        return list(self.levels.free) if self.levels else []

    @property
    def labels(self) -> dict[int, str]:
        """The name of each physical entry of p."""
        return {
            index: label
            for parameter in self.parameters
            for index, label in zip(parameter.indices, parameter.labels, strict=True)
        }

    @property
    def physical(self) -> list[int]:
        """The entries of p that hold θ, less the fixed ones and those by record."""
        return [i for p in self.parameters if not (p.fixed or p.per_record) for i in p.indices]

    @property
    def carried(self) -> list[Parameter]:
        """The parameters by record. Equations hold them as further states that never move."""
        return [parameter for parameter in self.parameters if parameter.per_record]

    @property
    def all_states(self) -> tuple[str, ...]:
        return (*self.states, *(parameter.name for parameter in self.carried))

    @property
    def delays(self) -> tuple[tuple[int, int], ...]:
        """Each delayed input's position, and that of its dead time in p."""
        return tuple((self.inputs.index(u), p.start) for p in self.parameters for u in p.delays)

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
    def free(self) -> list[int]:
        """Every entry of p that a fit estimates: θ, then Ω, then W and B, then noise levels."""
        return self.physical + self.coefficients + self.inner + self.noise_levels

    def shaped(self, support: Sequence[int]) -> bool:
        """Whether any of these terms has weights of its own."""
        return any(self.terms[j].inner for j in support)

    def idle(self, support: Sequence[int]) -> list[int]:
        """The entries of p that belong to the other terms."""
        others = (term for j, term in enumerate(self.terms) if j not in support)
        return [i for term in others for i in (term.coefficient, *term.inner)]

    def keeping(self, kept: Sequence[int]) -> "Signature":
        return replace(self, terms=tuple(self.terms[j] for j in kept))

    def room_in(self, p: Array) -> int:
        """Where further entries go, so that any noise levels still close p."""
        return self.levels.start if self.levels else len(p)

    def with_room(self, count: int, states: int = 0) -> "Signature":
        """For `count` further entries, and further states after its own."""
        if (levels := self.levels) is None:
            return self
        free = tuple(
            i + count + states * (i >= levels.start + len(self.states)) for i in levels.free
        )
        return replace(self, levels=Levels(levels.start + count, free, levels.least))

    def bounds(self, size: int) -> tuple[Array, Array]:
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        for parameter in self.parameters:
            own = slice(parameter.start, parameter.start + len(parameter.lower))
            lower[own], upper[own] = parameter.lower, parameter.upper
        if self.levels:
            lower[self.noise_levels] = self.levels.least
        return lower, upper

    def priors(self, size: int) -> Array:
        """Rows of means and standard deviations, which are infinite where there is no prior."""
        priors = np.array([np.zeros(size), np.full(size, np.inf)])
        for parameter in self.parameters:
            if parameter.prior and not parameter.fixed:
                priors[:, parameter.indices] = np.transpose(parameter.prior)
        return priors

    def sigma(self, records: Sequence[Record]) -> Array | None:
        """The outputs' known deviations, end to end, with NaN where there is none."""
        if all(record.sigma is None for record in records):
            return None
        return np.concatenate(
            [
                self._columns(
                    r,
                    "output",
                    r.y * np.nan if r.sigma is None else r.sigma,
                    r.outputs,
                    self.outputs,
                )
                for r in records
            ]
        )

    def u(self, record: Record) -> Array:
        """The record's inputs in the model's order."""
        return self._columns(record, "input", record.u, record.inputs, self.inputs)

    def y(self, record: Record) -> Array:
        """The record's outputs in the model's order."""
        return self._columns(record, "output", record.y, record.outputs, self.outputs)

    def fits(self, record: Record) -> bool:
        """Whether the record has the model's outputs."""
        try:
            self.y(record)
        except PhysidError:
            return False
        return True

    def _columns(
        self,
        record: Record,
        kind: str,
        values: Array,
        given: Sequence[str] | None,
        wanted: Sequence[str],
    ) -> Array:
        """Match by name where the record uses the model's names, else by position."""
        if given and set(wanted) <= set(given) and tuple(given) != tuple(wanted):
            return np.ascontiguousarray(values[:, [given.index(name) for name in wanted]])
        misplaced = [
            name for i, name in enumerate(given or ()) if name in wanted and wanted.index(name) != i
        ]
        if values.shape[1] != len(wanted) or misplaced:
            raise PhysidError(
                f"{self.name} has the {kind}s {list(wanted)}, but {record.name!r} has "
                f"{list(given) if given else values.shape[1]}. Give the record one column for "
                f"each {kind}: under the same names, or under other names in the same order."
            )
        return values


def as_records(records: Record | Sequence[Record]) -> list[Record]:
    listed = list(records) if isinstance(records, list | tuple) else [records]
    if not listed or not all(isinstance(record, Record) for record in listed):
        raise PhysidError(
            f"Expected a Record or a list of them, got {type(records).__name__}. Make one with "
            "physid.read(path, ...) or physid.Record(u=u, y=y, dt=dt)."
        )
    return listed  # type: ignore[return-value]
