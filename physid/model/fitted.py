"""A fitted model: equations and values, with no need of the class that they came from."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from physid.arrays import Array, as_floats
from physid.data.record import Record, require_even
from physid.errors import PhysidError, require_number, warn
from physid.model.escape import CHATTER, escape
from physid.model.signature import Signature
from physid.model.start import filled, fit_state, matching_states
from physid.rollout.drive import Drive, Plan
from physid.rollout.engine import Engine, Rollout
from physid.rollout.equations import Equations
from physid.rollout.native.planner import MOST_STEPS, STEPS_A_SAMPLE
from physid.rollout.scheme import Scheme

# A fixed scheme with no step of its own is kept while it is this close, as a share of the spread.
_CLOSE = 1e-3


@dataclass(frozen=True, eq=False)
class Start:
    """The fitted states of one training record: one, or one for each segment that it was cut in."""

    fingerprint: str
    samples: Array  # (segments,)
    states: Array  # (segments, n_states)
    fixed: Array  # (n_states,) which entries of the first state were given, or ended on a bound


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """All that a `Model` holds. The parts of physid work on this, and users on the `Model`."""

    signature: Signature
    equations: Equations
    values: Array
    dt: float | None
    starts: tuple[Start, ...]
    ranges: Array  # (2, n_states + n_inputs) least and greatest values in training
    weights: Array  # (n_outputs,) of the squared errors in the fit
    # The arguments of `read` that suited the training data, as defaults for the command line.
    source: Mapping[str, Any] = field(default_factory=dict)
    # The same model with the dictionary terms that the fit left at zero, for certificates.
    unpruned: "Fitted | None" = None
    # Shared by models of the same equations.
    engines: dict[tuple[int, ...], Engine] = field(default_factory=dict)

    @property
    def states(self) -> tuple[str, ...]:
        return self.signature.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.signature.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signature.outputs

    @property
    def units(self) -> dict[str, str]:
        """Units of the signals and parameters, where they were given."""
        own = {p.name: p.unit for p in self.signature.parameters if p.unit}
        return {**self.signature.units, **own}

    @property
    def parameters(self) -> dict[str, float | Array]:
        return {p.name: p.of(self.values) for p in self.signature.parameters}

    @property
    def x0(self) -> Array:
        """The fitted initial state of the first training record."""
        return self.starts[0].states[0].copy()

    def substeps(self, steps: Array) -> Array:
        """For a fixed scheme, so many that none is longer than those of the fit."""
        own = self.equations.scheme.substeps or 1
        longer = steps / (self.dt or np.inf)
        return np.where(longer > 1.001, np.ceil(own * longer / 1.001), own)

    def engine(self, free: Any = ()) -> Engine:
        key = tuple(free)
        if key not in self.engines:
            self.engines[key] = self.equations.engine(key)
        return self.engines[key]

    def keeping(self, kept: Sequence[int]) -> "Fitted":
        """With the listed residual terms alone."""
        signature, equations = self.signature.keeping(kept), self.equations.keeping(kept)
        return replace(self, signature=signature, equations=equations, unpruned=None, engines={})

    def pruned(self) -> "Fitted":
        """Without the terms whose coefficient is zero, so that they cost nothing to simulate."""
        active = np.flatnonzero(self.values[self.signature.coefficients]).tolist()
        return replace(self.keeping(active), unpruned=self)

    def drive(self, record: Record) -> Drive:
        if not isinstance(record, Record):
            raise PhysidError(
                f"Expected a Record, got {type(record).__name__}. For a bare input, pass "
                "physid.Record(u=u, dt=dt)."
            )
        scheme = self.equations.scheme
        drive = drive_of(self.signature, scheme, record, self.dt)
        if not scheme.fixed or self.dt is None:
            return drive
        counts = self.substeps(drive.steps)
        if (counts == scheme.substeps).all():
            return drive
        if counts.sum() > (limit := MOST_STEPS + STEPS_A_SAMPLE * len(drive)):
            raise PhysidError(
                f"{record.name!r} would take over {limit:,} steps of the model's fixed size. Check "
                "the unit of its time, or fit with integrator and substeps left out."
            )
        return replace(drive, plan=Plan.even(counts.astype(int), scheme.integrator == "implicit"))

    def under_control(self) -> "Fitted":
        """The same equations, with error control in place of a fixed scheme."""
        equations = replace(self.equations, scheme=self.equations.scheme.under_control())
        return replace(self, equations=equations, engines={})

    def start_of(self, record: Record) -> Start | None:
        """The states fitted on this very record, if it was one of the training records."""
        if not record.y.shape[1]:
            return None
        fingerprint = fingerprint_of(self.signature, record)
        return next((start for start in self.starts if start.fingerprint == fingerprint), None)

    @cached_property
    def digits(self) -> int:
        offset = np.abs(self.ranges).min(axis=0) / spread_of(self.ranges)
        return 6 + int(np.log10(max(offset.max(), 1)))

    @cached_property
    def spread(self) -> Array:
        return spread_of(self.ranges)[: len(self.states)]

    def vector(self, value: Any, what: str, names: tuple[str, ...]) -> Array:
        if isinstance(value, Mapping) and set(value) == set(names):
            value = [value[name] for name in names]
        vector = np.full(len(names) + 1, np.nan)
        if not isinstance(value, Mapping):
            vector = np.atleast_1d(as_floats(value, what))
        if vector.shape != (len(names),) or not np.isfinite(vector).all():
            raise PhysidError(
                f"{what} must hold one finite value for each of {list(names)}, got {value!r}."
            )
        return vector

    def run(self, record: Record, x0: Any, warmup: int | None) -> Rollout:
        drive = self.drive(record)
        if x0 is not None and warmup is not None:
            raise PhysidError("Give x0= or warmup=, not both: each sets the initial state.")
        if warmup is not None:
            state = self._warm_state(record, drive, warmup)
        elif x0 is not None:
            state = self.vector(x0, "x0", self.states)
        else:
            own = self.start_of(record) if len(self.starts) > 1 else None
            state = (own or self.starts[0]).states[0]
        run = self.engine().rollout(self.values, state[None], drive)
        if self._lacks_step(record):
            finer = self.under_control()
            exact = finer.engine().rollout(self.values, state[None], finer.drive(record))
            if not (
                exact.failure or (np.abs(exact.states - run.states) < _CLOSE * self.spread).all()
            ):
                return finer.run(record, x0, warmup)
        if run.failure and run.failure.limit:
            raise PhysidError(
                f"{record.name!r} cannot be simulated: {escape(run, self.signature)}."
            )
        if where := escape(run, self.signature):
            raise PhysidError(
                f"The simulation of {record.name!r} diverges: {where}. Set a fitting initial state "
                "with x0= or warmup=, and keep the input within the range of the training data."
            )
        if run.drive.plan and run.drive.plan.chatters:
            warn(CHATTER)
        return run

    def _lacks_step(self, record: Record) -> bool:
        """Whether this is a fixed scheme, fitted on uneven times other than the record's."""
        return self.dt is None and self.equations.scheme.fixed and self.start_of(record) is None

    def _warm_state(self, record: Record, drive: Drive, warmup: int) -> Array:
        require_number("warmup", warmup, 1, whole=True)
        y = self.signature.y(record)[:warmup]
        if warmup > len(record) or np.isnan(y).all():
            raise PhysidError(
                f"warmup={warmup} needs that many samples with some measured output, but "
                f"{record.name!r} has {len(record)} samples and {(~np.isnan(y)).sum()} such values."
            )
        middle = self.ranges.mean(axis=0)[: len(self.states)]
        rows = [np.repeat(a[:1], 2, axis=0) for a in (drive.u, filled(y))]
        guesses = matching_states(self.equations, self.values, np.array([self.x0, middle]), *rows)
        engine, best, least = self.engine(), guesses[0], math.inf
        for state in guesses:
            # A growing window, so that a fast or chaotic system does not lose its way.
            for size in sorted({min(warmup, 4 * len(state) * 4**i) for i in range(12)}):
                head = drive.window(0, size)
                state = fit_state(engine, self.values, state, self.spread, head, y[:size])
            outputs = engine.rollout(self.values, state[None], head).outputs
            error = root_mean_square(outputs - y) if np.isfinite(outputs).all() else math.inf
            if error < 0.999 * least:
                best, least = state, error
        return best


def usual_warmup(samples: int) -> int:
    """A fifth of a record, and at most 50 samples."""
    return max(1, min(50, samples // 5))


def root_mean_square(errors: Array) -> float:
    """Over all entries but the missing ones."""
    known = errors[~np.isnan(errors)]
    if not known.size:
        raise PhysidError("No measured output is left to score. Use a shorter warmup.")
    size = float(np.abs(known).max()) or 1.0
    return size * math.sqrt(np.mean(np.square(known / size)))


def scores_by_output(model: Fitted, errors: Array) -> dict[str, float | None]:
    """The RMSE of each output; None for one with no measured sample."""
    return {
        name: None if np.isnan(column).all() else root_mean_square(column)
        for name, column in zip(model.outputs, errors.T, strict=True)
    }


def ranges_of(*signals: Array) -> Array:
    """The least and the greatest value of every column."""
    return np.hstack([[values.min(axis=0), values.max(axis=0)] for values in signals])


def spread_of(ranges: Array) -> Array:
    """Half of each range; for a signal that does not move, its size or else one."""
    half, size = (ranges[1] - ranges[0]) / 2, np.abs(ranges).max(axis=0)
    return np.where(half > 1e-9 * size, half, np.where(size > 0, size, 1.0))


def fingerprint_of(signature: Signature, record: Record) -> str:
    digest = hashlib.sha256(signature.u(record).tobytes())
    digest.update(np.nan_to_num(signature.y(record)).tobytes())
    return digest.hexdigest()[:16]


def steps_of(record: Record) -> Array | float:
    return record.dt or np.diff(record.t)


def drive_of(signature: Signature, scheme: Scheme, record: Record, dt: float | None) -> Drive:
    """The record's inputs, for a model whose own sample time (if it is discrete) is `dt`."""
    if not scheme.continuous:
        require_even(record, f"{signature.name} is a discrete-time model")
        if dt and record.dt and not math.isclose(dt, record.dt, rel_tol=1e-3):
            raise PhysidError(
                f"{signature.name} is a discrete-time model with a step of {dt:g} s, but "
                f"{record.name!r} is sampled every {record.dt:g} s. Resample the record, or write "
                "the physics in continuous time."
            )
    return scheme.drive(signature.u(record), steps_of(record))
