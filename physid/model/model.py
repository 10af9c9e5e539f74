"""The fitted model as users hold it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, require_number, warn
from physid.export.linear import Linearization, linearize
from physid.export.step import Step, exported_step
from physid.files import StrPath
from physid.model.file import read_model, write_model
from physid.model.fitted import Fitted, root_mean_square, spread_of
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
    def dt(self) -> float | None:
        return self._fitted.dt

    def simulate(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> Array:
        """The outputs (T, n_outputs) of a free run on the record's input.

        The run starts from `x0`, or from the state that best explains the first `warmup` samples.
        With neither, it starts from the state fitted on this record or else on the first one.
        """
        return self._fitted.run(record, x0, warmup).outputs

    def simulate_states(
        self, record: Record, *, x0: Any = None, warmup: int | None = None
    ) -> Array:
        """The states (T, n_states) of the same run."""
        return self._fitted.run(record, x0, warmup).states

    def rmse(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> float:
        """The free run's error over all outputs, leaving out missing and warm-up samples."""
        errors = self.simulate(record, x0=x0, warmup=warmup) - self._fitted.signature.y(record)
        return root_mean_square(errors[warmup:])

    def equations(self, digits: int | None = None) -> str:
        """The equations that `simulate` runs, in physical units.

        Numbers get six digits, and more where a signal's offset would swallow some of them.
        """
        digits = self._fitted.digits if digits is None else digits
        require_number("digits", digits, 1, whole=True)
        return equations_text(
            self._fitted.signature, self._fitted.equations, self._fitted.values, self.dt, digits
        )

    def save(self, path: StrPath) -> None:
        write_model(self._fitted, path)

    def linearize(
        self, x: Any, u: Any = (), *, continuous: bool = False, dt: float | None = None
    ) -> Linearization:
        """A, B, C, D at (x, u): of one sample step with the input held, or else of dx/dt."""
        x, u = self._fitted.vector(x, "x", self.states), self._fitted.vector(u, "u", self.inputs)
        if continuous and not self._fitted.equations.scheme.continuous:
            raise PhysidError("A discrete-time model has no dx/dt. Leave continuous= out.")
        if continuous:
            return linearize(self._fitted.equations, self._fitted.values, x, u, None)
        dt = self._sample_time(dt)
        return linearize(self._stepping(dt), self._fitted.values, x, u, dt)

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

    def _exported(self, dt: float | None) -> Step:
        dt, scheme = self._sample_time(dt), self._fitted.equations.scheme
        if scheme.degree and self.inputs:
            warn(
                f"The model was fitted with {scheme.interpolation} interpolation of the "
                "input. The export holds the input over each step, as a controller does, so it "
                "differs from simulate() where the input changes."
            )
        spread = spread_of(self._fitted.ranges)
        return exported_step(
            self._stepping(dt), self._fitted.values, dt, self._fitted.ranges, spread, self.x0
        )


def load(path: StrPath, physics: "Physics | type[Physics] | None" = None) -> Model:
    """Open a saved model. `physics` is needed only by one whose physics could not be traced."""
    return Model(read_model(path, physics))


def fitted_of(model: Model | Fitted) -> Fitted:
    """What is inside a model that a user has passed."""
    if not isinstance(model, Model | Fitted):
        raise PhysidError(f"Expected a Model, such as result.model, got {type(model).__name__}.")
    return model._fitted if isinstance(model, Model) else model
