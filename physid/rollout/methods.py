"""The Runge-Kutta methods: their coefficients, and one step of each on any type with + and *.

The terms are those of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I (1993),
and of Hairer and Wanner's volume II (1996). A stage's slope is the value of dx/dt there.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

# The node c and the weight b of each stage of an explicit Runge-Kutta method. A stage starts from
# the slope of the one before, so the Butcher matrix has the nodes below its diagonal and no more.
Stages = tuple[tuple[float, float], ...]

EULER: Stages = ((0.0, 1.0),)  # Euler (1768), of order 1
RK4: Stages = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # Kutta (1901), of order 4
# The methods for fixed steps, by the name that `Physics.integrator` takes.
EXPLICIT: dict[str, Stages] = {"rk4": RK4, "euler": EULER}

# Defect control (Enright, 1989): RK4's error is the defect of its cubic interpolant at three
# quarters of the step. Unlike the usual embedded pairs, that sees a jump anywhere in the step, and
# is blind at no step size.
DEFECT_POSITION = 0.75
DEFECT_STATE = (3 / 16, 9 / 32, 9 / 32, 0.0)
DEFECT_SLOPE = (-1 / 8, 3 / 8, 3 / 8, 3 / 8)

# The implicit method: the ESDIRK part of ARK4(3)6L[2]SA (Kennedy and Carpenter, 2003). It is of
# order 4, L-stable and stiffly accurate: its last stage is the step's result.
ESDIRK = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, 1 / 4, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, 1 / 4, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4, 0, 0],
        [
            *(15267082809 / 155376265600, -71443401 / 120774400),
            *(730878875 / 902184768, 2285395 / 8070912, 1 / 4, 0),
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ]
)
ESDIRK_POSITIONS = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
ESDIRK_ERROR = ESDIRK[-1] - [
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
]

# For exports, which cannot iterate: the Rosenbrock method RODAS (Hairer and Wanner, 1996), also
# L-stable and of order 4. For each stage, the earlier increments' weights in its state and in its
# right side.
ROSENBROCK_DIAGONAL = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_ROSENBROCK = (
    ((), ()),
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (
        (*_LAST, 1.0),
        (
            *(8.083246795921522, -7.981132988064893, -31.52159432874371),
            *(16.31930543123136, -6.058818238834054),
        ),
    ),
)


class Vector(Protocol):
    """What a step needs of a state: a tensor, an array, or nodes of a program."""

    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, factor: Self | float, /) -> Self: ...


V = TypeVar("V", bound=Vector)
# The right-hand side dx/dt, at a state and a position in the step.
Slope = Callable[[V, float], V]


def explicit_step(stages: Stages, field: Slope[V], x: V, h: V | float) -> V:
    """The state after one step of length h from x."""
    start, slope = x, None
    for position, weight in stages:
        slope = field(start if slope is None else start + slope * (h * position), position)
        x = x + slope * (h * weight)
    return x


def implicit_step(
    field: Slope["Tensor"],
    solve: Callable[["Tensor", float, float, "Tensor"], "Tensor"],
    x: "Tensor",
    h: float,
) -> "Tensor":
    """`solve(known, factor, position, guess)` gives the y with y = known + factor·field(y)."""
    state, slopes = x, [field(x, 0.0)]
    for row, position in zip(ESDIRK[1:].tolist(), ESDIRK_POSITIONS[1:], strict=True):
        known, factor = _combined(x, slopes, row, h), h * row[len(slopes)]
        state = solve(known, factor, position, state)
        slopes.append((state - known) / factor)
    return state


def rosenbrock_step(field: Slope[V], solve: Callable[[V], V], x: V, h: V | float) -> V:
    """`solve(b)` gives the y with (I - h·ROSENBROCK_DIAGONAL·∂field/∂x)·y = b, at x."""
    increments: list[V] = []
    for in_state, in_side in _ROSENBROCK:
        state = _combined(x, increments, in_state)
        side = _combined(field(state, 0.0) * h, increments, in_side)
        increments.append(solve(side * ROSENBROCK_DIAGONAL))
    return state + increments[-1]


def _combined(total: V, parts: Sequence[V], weights: Sequence[float], scale: float = 1) -> V:
    for part, weight in zip(parts, weights, strict=False):
        total = total + part * (scale * weight)
    return total
