"""The fitted model as users hold it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, require_number, warn
from physid.export.linear import Linearization, linearize
from physid.export.plain import Line, plain
from physid.export.step import Step, exported_step
from physid.files import StrPath
from physid.model.band import band_of
from physid.model.estimator import Estimator
from physid.model.file import read_model, write_model
from physid.model.fitted import Fitted, root_mean_square, spread_of
from physid.model.simulation import borrowed, simulation, with_parameters
from physid.model.text import equations_text
from physid.rollout.equations import Equations
from physid.rollout.scheme import MOST_SUBSTEPS

if TYPE_CHECKING:
    from physid.model.physics import Physics


class Model:
    """What `fit` and `load` return. It simulates, prints, saves and exports itself."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        signature = self._fitted.signature
        return f"Model({signature.name}, {len(signature.terms)} residual terms)"

    @property
    def states(self) -> tuple[str, ...]:
        return self._fitted.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._fitted.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._fitted.outputs

    @property
    def units(self) -> dict[str, str]:
        """Units of the signals and parameters, where they were given."""
        return self._fitted.units

    @property
    def parameters(self) -> dict[str, float | Array]:
        return self._fitted.parameters

    @property
    def x0(self) -> Array:
        """The fitted initial state of the first training record."""
        return self._fitted.x0

    @property
    def initial_states(self) -> Array:
        """A row for each training record."""
        return self._fitted.initial_states[:, : len(self.states)]

    @property
    def dt(self) -> float | None:
        return self._fitted.dt

    @property
    def process_noise(self) -> dict[str, float]:
        """Of each disturbed state: how far it is pushed in a second or, if discrete, in a step."""
        return self._fitted.process_noise

    def simulate(
        self, record: Record, *, x0: Any = None, warmup: int | None = None, parameters: Any = None
    ) -> Array:
        """The outputs (T, n_outputs) of a free run on the record's input.

        The run starts from `x0`, or from the state that best explains the first `warmup` samples.
        With neither, it starts from the state fitted on this record or else as the first one did.
        `parameters` gives this record's values of those that are `per_record`.
        """
        return simulation(self._fitted, record, x0, warmup, parameters).announced().outputs

    def simulate_states(
        self, record: Record, *, x0: Any = None, warmup: int | None = None, parameters: Any = None
    ) -> Array:
        """The states (T, n_states) of the same run."""
        run = simulation(self._fitted, record, x0, warmup, parameters).announced()
        return run.states[:, : len(self.states)]

    def rmse(
        self, record: Record, *, x0: Any = None, warmup: int | None = None, parameters: Any = None
    ) -> float:
        """The free run's error over all outputs, leaving out missing and warm-up samples."""
        outputs = self.simulate(record, x0=x0, warmup=warmup, parameters=parameters)
        return root_mean_square((outputs - self._fitted.signature.y(record))[warmup:])

    def predict(
        self, record: Record, steps: int = 1, *, x0: Any = None, parameters: Any = None
    ) -> Array:
        """The outputs (T, n_outputs), each row k from the measured outputs up to k - steps."""
        return Estimator(self._fitted, record, x0, parameters).predicted(steps)

    def estimate_states(
        self, record: Record, *, smooth: bool = False, x0: Any = None, parameters: Any = None
    ) -> Array:
        """The states (T, n_states), each row from the outputs up to it or, if `smooth`, all."""
        estimator = Estimator(self._fitted, record, x0, parameters)
        return (estimator.smoothed() if smooth else estimator.filtered())[:, : len(self.states)]

    def band(
        self,
        record: Record,
        *,
        x0: Any = None,
        warmup: int | None = None,
        parameters: Any = None,
        level: float = 0.95,
    ) -> tuple[Array, Array]:
        """The limits (T, n_outputs) between which each new measurement of this run should lie."""
        run = simulation(self._fitted, record, x0, warmup, parameters).announced()
        return band_of(self._fitted, record, run, level, warmup)

    def equations(self, digits: int | None = None) -> str:
        """The equations that `simulate` runs, in physical units.

        Numbers get six digits, and more where a signal's offset would swallow some of them.
        """
        digits = self._fitted.digits if digits is None else digits
        require_number("digits", digits, 1, whole=True)
        return equations_text(self._fitted, digits)

    def save(self, path: StrPath) -> None:
        write_model(self._fitted, path)

    def linearize(
        self,
        x: Any,
        u: Any = (),
        *,
        continuous: bool = False,
        dt: float | None = None,
        t: float | None = None,
        parameters: Any = None,
    ) -> Linearization:
        """A, B, C, D at (x, u, t): of one sample step with the input held, or else of dx/dt."""
        fitted, equations = self._fitted, self._fitted.equations
        x, u = fitted.vector(x, "x", self.states), fitted.vector(u, "u", self.inputs)
        if equations.timed:
            if t is None:
                raise PhysidError("The model reads the time. Say when to linearize it, with t=.")
            x = np.append(x, fitted.vector(t, "t", ("t",)))
        if continuous and not equations.scheme.continuous:
            raise PhysidError("A discrete-time model has no dx/dt. Leave continuous= out.")
        if continuous and equations.delays:
            warn("The matrices of dx/dt leave the dead time out. Those of a step include it.")
        dt = math.inf if continuous else self._sample_time(dt)
        line, carried = Line.of(equations, fitted.values, dt), self._carried(parameters)
        equations = plain(equations if continuous else self._stepping(dt), carried, dt)
        step = None if continuous else dt
        return linearize(equations, fitted.values, x, u, step, line, len(self.states))

    def to_casadi(self, *, dt: float | None = None, parameters: Any = None) -> Any:
        """A CasADi function from (x, u) to (x_next, y)."""
        from physid.export.casadi import to_casadi

        return to_casadi(self._exported(dt, parameters)[0])

    def to_c(
        self,
        path: StrPath,
        *,
        prefix: str = "model",
        dt: float | None = None,
        parameters: Any = None,
    ) -> None:
        """Write a C99 file with the step, the output and their Jacobians."""
        from physid.export.c_file import write_c

        step, states, x0 = self._exported(dt, parameters)
        write_c(step, (states, self.inputs, self.outputs), x0, path, prefix)

    def _carried(self, parameters: Any) -> Array:
        state, open_ = with_parameters(self._fitted, self._fitted.starts[0], parameters)
        for notice in borrowed(self._fitted, open_ & (len(self._fitted.starts) > 1), "The export"):
            warn(notice)
        return state[len(self.states) :]

    def _sample_time(self, dt: float | None) -> float:
        if dt is None and self.dt is not None:
            return self.dt
        if not self._fitted.equations.scheme.continuous:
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
        scheme = replace(self._fitted.equations.scheme, interpolation="hold")
        if scheme.fixed:
            count = int(self._fitted.substeps(np.array([dt]))[0])
            fixed = self.dt is not None and count <= MOST_SUBSTEPS
            scheme = replace(scheme, substeps=count) if fixed else scheme.under_control()
        return replace(self._fitted.equations, scheme=scheme)

    def _exported(self, dt: float | None, parameters: Any) -> tuple[Step, list[str], Array]:
        """The step, and the names and first values of its states."""
        dt, scheme = self._sample_time(dt), self._fitted.equations.scheme
        if scheme.degree and self.inputs:
            warn(
                f"The model was fitted with {scheme.interpolation} interpolation of the "
                "input. The export holds the input over each step, as a controller does, so it "
                "differs from simulate() where the input changes."
            )
        fitted, start, timed = self._fitted, self._fitted.starts[0], self._fitted.equations.timed
        inputs = fitted.equations.n_states + np.arange(len(self.inputs))
        ranges = fitted.ranges[:, [*range(len(self.states)), *[-1] * timed, *inputs]]
        x0 = np.append(self.x0, [start.time] * timed)
        equations = plain(self._stepping(dt), self._carried(parameters), dt)
        step = exported_step(equations, fitted.values, dt, ranges, spread_of(ranges), x0)
        line = Line.of(fitted.equations, fitted.values, dt)
        earlier = [f"{self.inputs[i]} {k} back" for i, k in line.entries]
        x0 = np.append(x0, [start.inputs[i] for i, _ in line.entries])
        return step.delayed(line), [*self.states, *["t"] * timed, *earlier], x0


def load(path: StrPath, physics: "Physics | type[Physics] | None" = None) -> Model:
    """Open a saved model. `physics` is needed only by one whose physics could not be traced."""
    return Model(read_model(path, physics))


def fitted_of(model: Model | Fitted) -> Fitted:
    """What is inside a model that a user has passed."""
    if not isinstance(model, Model | Fitted):
        raise PhysidError(f"Expected a Model, such as result.model, got {type(model).__name__}.")
    return model._fitted if isinstance(model, Model) else model
