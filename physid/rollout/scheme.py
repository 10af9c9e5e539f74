"""How a model steps from one sample to the next."""

from dataclasses import dataclass, replace
from functools import cached_property

from physid.arrays import Array
from physid.errors import PhysidError, require_number, unknown_name
from physid.rollout.drive import Drive
from physid.rollout.methods import EXPLICIT, RK4, Stages

# These go through the planner, whose explicit step is RK4.
_PLANNED = {"auto": RK4, "implicit": RK4}
_STAGES = _PLANNED | EXPLICIT
INTEGRATORS = tuple(_STAGES)
# Of the polynomial that the input follows between samples. "hold" is the zero-order hold.
DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
MOST_SUBSTEPS = 10_000


@dataclass(frozen=True)
class Scheme:
    """A discrete map, or an integrator with its substeps and its interpolation of the input.

    With no `substeps`, error control chooses the steps.
    """

    continuous: bool = False
    integrator: str = "euler"
    substeps: int | None = 1
    interpolation: str = "hold"

    def __post_init__(self) -> None:
        if self.integrator not in INTEGRATORS:
            raise unknown_name("integrator", self.integrator, INTEGRATORS)
        if self.interpolation not in DEGREES:
            raise unknown_name("interpolation", self.interpolation, DEGREES)
        if self.substeps is None and self.integrator in _PLANNED:
            return
        require_number("substeps", self.substeps, 1, whole=True)
        assert self.substeps is not None
        if self.substeps > MOST_SUBSTEPS:
            raise PhysidError(f"substeps must be at most {MOST_SUBSTEPS}, got {self.substeps}.")
        whole = None if self.integrator == "auto" else int(self.substeps)
        object.__setattr__(self, "substeps", whole)

    def __str__(self) -> str:
        if self.controlled:
            steps = "implicit steps" if self.integrator == "implicit" else "steps"
            return f"{steps} under error control"
        return f"{self.integrator} with {self.substeps} step(s) a sample"

    @property
    def controlled(self) -> bool:
        return self.substeps is None

    @property
    def fixed(self) -> bool:
        """Whether it integrates, and on steps that the user chose."""
        return self.continuous and not self.controlled

    @cached_property
    def planned(self) -> bool:
        """Whether every rollout goes through the planner, and leaves a plan."""
        return self.integrator in _PLANNED

    @property
    def stages(self) -> Stages:
        """Of an explicit step. An integrator that has none never gets another's."""
        if self.integrator not in _STAGES:
            raise PhysidError(
                f"There is no step for the integrator {self.integrator!r}. "
                f"Choose one of {', '.join(_STAGES)}."
            )
        return _STAGES[self.integrator]

    @cached_property
    def degree(self) -> int:
        return DEGREES[self.interpolation]

    def under_control(self) -> "Scheme":
        return replace(self, integrator="auto", substeps=None)

    def drive(self, u: Array, steps: Array | float) -> Drive:
        # A step past the last sample costs a fixed scheme nothing, but could fail error control.
        return Drive.of(u, steps, self.degree, not self.planned)
