"""How a model steps from one sample to the next, and the inputs that drive those steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError, require_number, unknown_name

# (position in the step, weight) of each stage. A stage starts from the slope of the one before.
STAGES = {
    "euler": ((0.0, 1.0),),
    "rk4": ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)),
}
DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
MOST_SUBSTEPS = 10_000


@dataclass(frozen=True)
class Scheme:
    """A discrete map, or an integrator with its substeps and its view of the input."""

    continuous: bool = False
    integrator: str = "euler"
    substeps: int = 1
    interpolation: str = "hold"

    def __post_init__(self) -> None:
        if self.integrator not in STAGES:
            raise unknown_name("integrator", self.integrator, STAGES)
        if self.interpolation not in DEGREES:
            raise unknown_name("interpolation", self.interpolation, DEGREES)
        require_number("substeps", self.substeps, 1, whole=True)
        if self.substeps > MOST_SUBSTEPS:
            raise PhysidError(f"substeps must be at most {MOST_SUBSTEPS}, got {self.substeps}.")
        object.__setattr__(self, "substeps", int(self.substeps))

    @property
    def stages(self) -> tuple[tuple[float, float], ...]:
        return STAGES[self.integrator]

    @property
    def degree(self) -> int:
        return DEGREES[self.interpolation]

    def step(
        self, field: Callable[[Any, Any], Any], x: Any, coefficients: Sequence[Any], dt: Any
    ) -> Any:
        """The next state, for any type with + and *. `coefficients` is a row of a Drive's."""
        if not self.continuous:
            return field(x, coefficients[0])
        h = dt / self.substeps
        for substep in range(self.substeps):
            start, slope = x, None
            for position, weight in self.stages:
                stage = start if slope is None else start + slope * (h * position)
                slope = field(stage, horner(coefficients, (substep + position) / self.substeps))
                x = x + slope * (h * weight)
        return x


def horner(coefficients: Sequence[Any], at: Any) -> Any:
    value = coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        value = value * at + coefficients[power]
    return value


@dataclass(frozen=True)
class Drive:
    """The inputs of a rollout, which is cut into segments that each start from their own state."""

    steps: Array  # (T,) time to the next sample
    coefficients: Array  # (T, degree + 1, n_inputs) the input as a polynomial over [0, 1]
    bounds: Array  # (segments + 1,) first sample of each segment, then T

    @classmethod
    def of(cls, u: Array, steps: Array | float, degree: int) -> "Drive":
        """One segment. `steps` is the sample time, or the T - 1 gaps between samples."""
        gaps = np.empty(len(u))
        gaps[:-1] = steps
        # The step past the last sample is never used, but an overlong one could overflow.
        gaps[-1] = gaps[-2] if len(u) > 1 else 0.0
        return cls(gaps, interpolate(u, steps, degree), np.array([0, len(u)]))

    @classmethod
    def join(cls, drives: Sequence["Drive"]) -> "Drive":
        if len(drives) == 1:
            return drives[0]
        offsets = np.cumsum([0, *map(len, drives)])
        firsts = [
            drive.bounds[:-1] + offset for drive, offset in zip(drives, offsets, strict=False)
        ]
        return cls(
            np.concatenate([drive.steps for drive in drives]),
            np.concatenate([drive.coefficients for drive in drives]),
            np.concatenate([*firsts, offsets[-1:]]),
        )

    def __len__(self) -> int:
        return len(self.steps)

    def window(self, start: int, stop: int) -> "Drive":
        """These samples, as one segment."""
        steps = self.steps[start:stop]
        return Drive(steps, self.coefficients[start:stop], np.array([0, len(steps)]))

    @property
    def u(self) -> Array:
        return self.coefficients[:, 0]


def interpolate(u: Array, steps: Array | float, degree: int) -> Array:
    """The polynomial through the nearest degree + 1 samples of every interval."""
    if degree == 0:
        return u[:, None, :].copy()
    coefficients = np.zeros((len(u), degree + 1, u.shape[1]))
    for rows, shift, weights in _stencils(len(u), steps, degree):
        samples = u[rows.start + shift : rows.stop + shift]
        for power in range(1, weights.shape[-1]):
            coefficients[rows, power] += weights[..., power, None] * samples
    coefficients[:, 0] = u
    return coefficients


def interpolate_transposed(cotangent: Array, steps: Array | float) -> Array:
    """Carry a gradient by the coefficients of `interpolate` back to the samples."""
    gradient = cotangent[:, 0].copy()
    for rows, shift, weights in _stencils(len(cotangent), steps, cotangent.shape[1] - 1):
        share = weights[..., 1:, None] * cotangent[rows, 1 : weights.shape[-1]]
        gradient[rows.start + shift : rows.stop + shift] += share.sum(axis=1)
    return gradient


def _stencils(length: int, steps: Array | float, degree: int) -> list[tuple[slice, int, Array]]:
    """Intervals, the offset of a sample that they use, and its Lagrange polynomial."""
    size = min(degree + 1, length)
    times = None if np.ndim(steps) == 0 else np.concatenate([[0.0], np.cumsum(steps)])
    stencils = []
    # The stencil is centred, and slides inward at both ends of the record.
    for behind in range(size - 1):
        centred = behind == (size - 2) // 2
        last = length - size + behind
        first = behind if behind <= (size - 2) // 2 else last
        rows = slice(first, last + 1 if centred else first + 1)
        shifts = np.arange(size) - behind
        knots = shifts.astype(float)
        if times is not None:
            k = np.arange(rows.start, rows.stop)[:, None]
            knots = (times[k + shifts] - times[k]) / (times[k + 1] - times[k])
        lagrange = np.linalg.inv(knots[..., None] ** np.arange(size))
        stencils += [(rows, int(shift), lagrange[..., j]) for j, shift in enumerate(shifts)]
    return stencils
