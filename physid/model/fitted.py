"""A fitted model: equations and values, with no need of the class that they came from."""

import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from physid.arrays import Array, as_floats
from physid.data.record import Record
from physid.errors import PhysidError, PhysidWarning, require_number
from physid.export.linear import Linearization, linearize
from physid.export.step import Step, exported_step
from physid.files import StrPath
from physid.model.escape import CHATTER, escape
from physid.model.signature import Signature
from physid.model.start import filled, fit_state, matching_states
from physid.rollout.drive import Drive, Plan
from physid.rollout.engine import Engine, Rollout
from physid.rollout.equations import Equations
from physid.rollout.native.planner import MOST_STEPS, STEPS_A_SAMPLE
from physid.rollout.scheme import MOST_SUBSTEPS, Scheme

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
class Model:
    """What `fit` and `load` return. It simulates, prints, saves and exports itself."""

    _signature: Signature
    _equations: Equations
    _values: Array
    dt: float | None
    _starts: tuple[Start, ...]
    _ranges: Array  # (2, n_states + n_inputs) least and greatest values in training
    _weights: Array  # (n_outputs,) of the squared errors in the fit
    # The arguments of `read` that suited the training data, as defaults for the command line.
    _source: Mapping[str, Any] = field(default_factory=dict)
    # The same model with the dictionary terms that the fit left at zero, for certificates.
    _unpruned: "Model | None" = None
    # Shared by models of the same equations.
    _engines: dict[tuple[int, ...], Engine] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Model({self._signature.name}, {len(self._signature.terms)} residual terms)"

    @property
    def states(self) -> tuple[str, ...]:
        return self._signature.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._signature.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._signature.outputs

    @property
    def units(self) -> dict[str, str]:
        """Units of the signals and parameters, where they were given."""
        own = {p.name: p.unit for p in self._signature.parameters if p.unit}
        return {**self._signature.units, **own}

    @property
    def parameters(self) -> dict[str, float | Array]:
        return {p.name: p.of(self._values) for p in self._signature.parameters}

    @property
    def x0(self) -> Array:
        """The fitted initial state of the first training record."""
        return self._starts[0].states[0].copy()

    def simulate(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> Array:
        """The outputs (T, n_outputs) of a free run on the record's input.

        The run starts from `x0`, or from the state that best explains the first `warmup` samples.
        With neither, it starts from the state fitted on this record or else on the first one.
        """
        return self._run(record, x0, warmup).outputs

    def simulate_states(
        self, record: Record, *, x0: Any = None, warmup: int | None = None
    ) -> Array:
        """The states (T, n_states) of the same run."""
        return self._run(record, x0, warmup).states

    def rmse(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> float:
        """The free run's error over all outputs, leaving out missing and warm-up samples."""
        errors = self.simulate(record, x0=x0, warmup=warmup) - self._signature.y(record)
        return root_mean_square(errors[warmup:])

    def equations(self, digits: int | None = None) -> str:
        """The equations that `simulate` runs, in physical units.

        Numbers get six digits, and more where a signal's offset would swallow some of them.
        """
        from physid.model.text import equations_text

        digits = self._digits if digits is None else digits
        require_number("digits", digits, 1, whole=True)
        return equations_text(self._signature, self._equations, self._values, self.dt, digits)

    def save(self, path: StrPath) -> None:
        from physid.model.file import save

        save(self, path)

    def linearize(
        self, x: Any, u: Any = (), *, continuous: bool = False, dt: float | None = None
    ) -> Linearization:
        """A, B, C, D at (x, u): of one sample step with the input held, or else of dx/dt."""
        x, u = self._vector(x, "x", self.states), self._vector(u, "u", self.inputs)
        if continuous and not self._equations.scheme.continuous:
            raise PhysidError("A discrete-time model has no dx/dt. Leave continuous= out.")
        if continuous:
            return linearize(self._equations, self._values, x, u, None)
        dt = self._sample_time(dt)
        return linearize(self._stepping(dt), self._values, x, u, dt)

    def to_casadi(self, *, dt: float | None = None) -> Any:
        """A CasADi function from (x, u) to (x_next, y)."""
        from physid.export.casadi import to_casadi

        return to_casadi(self._exported(dt))

    def to_c(self, path: StrPath, *, prefix: str = "model", dt: float | None = None) -> None:
        """Write a C99 file with the step, the output and their Jacobians."""
        from physid.export.c_file import write_c

        names = self.states, self.inputs, self.outputs
        write_c(self._exported(dt), names, self.x0, path, prefix)

    def _sample_time(self, dt: float | None) -> float:
        if dt is None and self.dt is not None:
            return self.dt
        if not self._equations.scheme.continuous:
            raise PhysidError(
                f"A discrete-time model keeps its step of {self.dt:g} s. Leave dt= out."
            )
        if dt is None:
            raise PhysidError(
                "The model was fitted on uneven or differing sample times. Choose a step with dt=."
            )
        require_number("dt", dt, strict=True)
        return dt

    def _stepping(self, dt: float) -> Equations:
        """For one step of dt with the input held."""
        scheme = replace(self._equations.scheme, interpolation="hold")
        if scheme.fixed:
            count = int(self._substeps(np.array([dt]))[0])
            fixed = self.dt is not None and count <= MOST_SUBSTEPS
            scheme = replace(scheme, substeps=count) if fixed else scheme.under_control()
        return replace(self._equations, scheme=scheme)

    def _substeps(self, steps: Array) -> Array:
        """For a fixed scheme, so many that none is longer than those of the fit."""
        own = self._equations.scheme.substeps or 1
        longer = steps / (self.dt or np.inf)
        return np.where(longer > 1.001, np.ceil(own * longer / 1.001), own)

    def _exported(self, dt: float | None) -> Step:
        dt, scheme = self._sample_time(dt), self._equations.scheme
        if scheme.degree and self.inputs:
            warnings.warn(
                f"The model was fitted with {scheme.interpolation} interpolation of the "
                "input. The export holds the input over each step, as a controller does, so it "
                "differs from simulate() where the input changes.",
                PhysidWarning,
                stacklevel=3,
            )
        spread = spread_of(self._ranges)
        return exported_step(self._stepping(dt), self._values, dt, self._ranges, spread, self.x0)

    def _engine(self, free: Any = ()) -> Engine:
        key = tuple(free)
        if key not in self._engines:
            self._engines[key] = self._equations.engine(key)
        return self._engines[key]

    def _keeping(self, kept: Sequence[int]) -> "Model":
        """With the listed residual terms alone."""
        signature, equations = self._signature.keeping(kept), self._equations.keeping(kept)
        return replace(
            self, _signature=signature, _equations=equations, _unpruned=None, _engines={}
        )

    def _pruned(self) -> "Model":
        """Without the terms whose coefficient is zero, so that they cost nothing to simulate."""
        active = np.flatnonzero(self._values[self._signature.coefficients]).tolist()
        return replace(self._keeping(active), _unpruned=self)

    def _drive(self, record: Record) -> Drive:
        if not isinstance(record, Record):
            raise PhysidError(
                f"Expected a Record, got {type(record).__name__}. For a bare input, pass "
                "physid.Record(u=u, dt=dt)."
            )
        scheme = self._equations.scheme
        drive = drive_of(self._signature, scheme, record, self.dt)
        if not scheme.fixed or self.dt is None:
            return drive
        counts = self._substeps(drive.steps)
        if (counts == scheme.substeps).all():
            return drive
        if counts.sum() > (limit := MOST_STEPS + STEPS_A_SAMPLE * len(drive)):
            raise PhysidError(
                f"{record.name!r} would take over {limit:,} steps of the model's fixed size. Check "
                "the unit of its time, or fit with integrator and substeps left out."
            )
        return replace(drive, plan=Plan.even(counts.astype(int), scheme.integrator == "implicit"))

    def _under_control(self) -> "Model":
        """The same equations, with error control in place of a fixed scheme."""
        equations = replace(self._equations, scheme=self._equations.scheme.under_control())
        return replace(self, _equations=equations, _engines={})

    def _start_of(self, record: Record) -> Start | None:
        """The states fitted on this very record, if it was one of the training records."""
        if not record.y.shape[1]:
            return None
        fingerprint = fingerprint_of(self._signature, record)
        return next((start for start in self._starts if start.fingerprint == fingerprint), None)

    @cached_property
    def _digits(self) -> int:
        offset = np.abs(self._ranges).min(axis=0) / spread_of(self._ranges)
        return 6 + int(np.log10(max(offset.max(), 1)))

    @cached_property
    def _spread(self) -> Array:
        return spread_of(self._ranges)[: len(self.states)]

    def _vector(self, value: Any, what: str, names: tuple[str, ...]) -> Array:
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

    def _run(self, record: Record, x0: Any, warmup: int | None) -> Rollout:
        drive = self._drive(record)
        if x0 is not None and warmup is not None:
            raise PhysidError("Give x0= or warmup=, not both: each sets the initial state.")
        if warmup is not None:
            state = self._warm_state(record, drive, warmup)
        elif x0 is not None:
            state = self._vector(x0, "x0", self.states)
        else:
            own = self._start_of(record) if len(self._starts) > 1 else None
            state = (own or self._starts[0]).states[0]
        run = self._engine().rollout(self._values, state[None], drive)
        if self._lacks_step(record):
            finer = self._under_control()
            exact = finer._engine().rollout(self._values, state[None], finer._drive(record))
            if not (
                exact.failure or (np.abs(exact.states - run.states) < _CLOSE * self._spread).all()
            ):
                return finer._run(record, x0, warmup)
        if run.failure and run.failure.limit:
            raise PhysidError(
                f"{record.name!r} cannot be simulated: {escape(run, self._signature)}."
            )
        if where := escape(run, self._signature):
            raise PhysidError(
                f"The simulation of {record.name!r} diverges: {where}. Set a fitting initial state "
                "with x0= or warmup=, and keep the input within the range of the training data."
            )
        if run.drive.plan and run.drive.plan.chatters:
            warnings.warn(CHATTER, PhysidWarning, stacklevel=3)
        return run

    def _lacks_step(self, record: Record) -> bool:
        """Whether this is a fixed scheme, fitted on uneven times other than the record's."""
        return self.dt is None and self._equations.scheme.fixed and self._start_of(record) is None

    def _warm_state(self, record: Record, drive: Drive, warmup: int) -> Array:
        require_number("warmup", warmup, 1, whole=True)
        y = self._signature.y(record)[:warmup]
        if warmup > len(record) or np.isnan(y).all():
            raise PhysidError(
                f"warmup={warmup} needs that many samples with some measured output, but "
                f"{record.name!r} has {len(record)} samples and {(~np.isnan(y)).sum()} such values."
            )
        middle = self._ranges.mean(axis=0)[: len(self.states)]
        rows = [np.repeat(a[:1], 2, axis=0) for a in (drive.u, filled(y))]
        guesses = matching_states(self._equations, self._values, np.array([self.x0, middle]), *rows)
        engine, best, least = self._engine(), guesses[0], math.inf
        for state in guesses:
            # A growing window, so that a fast or chaotic system does not lose its way.
            for size in sorted({min(warmup, 4 * len(state) * 4**i) for i in range(12)}):
                head = drive.window(0, size)
                state = fit_state(engine, self._values, state, self._spread, head, y[:size])
            outputs = engine.rollout(self._values, state[None], head).outputs
            error = root_mean_square(outputs - y) if np.isfinite(outputs).all() else math.inf
            if error < 0.999 * least:
                best, least = state, error
        return best


def root_mean_square(errors: Array) -> float:
    """Over all entries but the missing ones."""
    known = errors[~np.isnan(errors)]
    if not known.size:
        raise PhysidError("No measured output is left to score. Use a shorter warmup.")
    size = float(np.abs(known).max()) or 1.0
    return size * math.sqrt(np.mean(np.square(known / size)))


def scores_by_output(model: Model, errors: Array) -> dict[str, float | None]:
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
        record._require_even(f"{signature.name} is a discrete-time model")
        if dt and record.dt and not math.isclose(dt, record.dt, rel_tol=1e-3):
            raise PhysidError(
                f"{signature.name} is a discrete-time model with a step of {dt:g} s, but "
                f"{record.name!r} is sampled every {record.dt:g} s. Resample the record, or write "
                "the physics in continuous time."
            )
    return scheme.drive(signature.u(record), steps_of(record))
