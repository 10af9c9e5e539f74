"""The fitted model as users hold it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, require_number, warn
from physid.export.linear import Linearization, linearize
from physid.export.plain import Line, plain
from physid.files import StrPath
from physid.model.fitted.band import band_of
from physid.model.fitted.core import Fitted, root_mean_square
from physid.model.fitted.estimator import Estimator
from physid.model.fitted.exports import Export, carried_values, sample_time, stepping, unit_of
from physid.model.fitted.file import read_model, write_model
from physid.model.fitted.simulation import simulation
from physid.model.fitted.text import equations_text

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
        dt = math.inf if continuous else sample_time(fitted, dt)
        line, carried = Line.of(equations, fitted.values, dt), carried_values(fitted, parameters)
        equations = plain(equations if continuous else stepping(fitted, dt), carried, dt)
        step = None if continuous else dt
        return linearize(equations, fitted.values, x, u, step, line, len(self.states))

    def to_casadi(self, *, dt: float | None = None, parameters: Any = None) -> Any:
        """A CasADi function from (x, u) to (x_next, y), with the initial state as its `x0`.

        `dt` is the step, and `parameters` gives values of those that are `per_record`.
        """
        from physid.export.casadi import to_casadi

        export = Export(self._fitted, dt, parameters)
        function = to_casadi(export.step())
        function.x0 = export.x0
        return function

    def to_c(
        self,
        path: StrPath,
        *,
        prefix: str = "model",
        dt: float | None = None,
        parameters: Any = None,
        jacobian: bool = True,
    ) -> None:
        """Write a C99 file with the step, the output, their Jacobians and any fitted filter.

        Every name starts with `prefix`, and `dt` is the step. `parameters` gives values of those
        that are `per_record`. `jacobian=False` leaves the Jacobians out, and most of the code.
        """
        from physid.export.c_file import write_c

        if not isinstance(jacobian, bool | np.bool_):
            raise PhysidError(f"jacobian must be True or False, got {jacobian!r}.")
        export = Export(self._fitted, dt, parameters)
        names = export.states, self.inputs, self.outputs
        write_c(export.step(), names, export.x0, path, prefix, export.filter(), jacobian)

    def to_fmu(self, path: StrPath, *, parameters: Any = None) -> None:
        """Write an FMI 2.0 co-simulation unit: C sources, and a binary if a compiler is found."""
        from physid.export.fmu.archive import write_fmu

        write_fmu(unit_of(self._fitted, parameters), path)


def load(path: StrPath, physics: "Physics | type[Physics] | None" = None) -> Model:
    """Open a saved model. `physics` is needed only by one whose physics could not be traced."""
    return Model(read_model(path, physics))


def fitted_of(model: Model | Fitted) -> Fitted:
    """What is inside a model that a user has passed."""
    if not isinstance(model, Model | Fitted):
        raise PhysidError(f"Expected a Model, such as result.model, got {type(model).__name__}.")
    return model._fitted if isinstance(model, Model) else model
