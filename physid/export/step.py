"""A model as a controller sees it: one sample step of fixed cost, with the input held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError, warn
from physid.export.plain import Line
from physid.export.substeps import substep, with_values
from physid.rollout.drive import Drive
from physid.rollout.engine import Engine
from physid.rollout.equations import Equations
from physid.rollout.evaluation import slopes
from physid.rollout.program import Graph, Program
from physid.rollout.scheme import Scheme

_POINTS = 200
_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# In RK4 substeps.
_COSTS = {"rk4": 1, "rosenbrock": 3}
# The error that a step may have for each unit of its cost, and the one that earns a warning.
_ERROR_A_COST, _POOR = 1e-7, 2e-4
_STABLE = 2.5


@dataclass(frozen=True)
class Step:
    """`substep` is a program of (x, u) whose p[0] takes each of `lengths` in turn.

    p[1] counts the substeps. A delay line follows the states that they move, and its entries take
    their next values from the places `shifts` of x and u together.
    """

    method: str
    substep: Program
    lengths: tuple[float, ...]
    outputs: Program
    n_inputs: int
    dt: float
    shifts: tuple[int, ...] = ()

    def delayed(self, line: Line) -> "Step":
        if not line.entries:
            return self
        n = len(self.substep)
        return replace(
            self,
            substep=line.tapped(self.substep, n, len(self.lengths)),
            lengths=tuple(np.outer(line.shares, self.lengths).ravel()),
            outputs=line.tapped(self.outputs, n),
            shifts=tuple(n + place for place in line.sources),
        )

    def __str__(self) -> str:
        return f"{len(self.lengths)} {self.method} substep(s)"


def programs_of(equations: Equations) -> tuple[Program, Program]:
    """The field and the outputs."""
    field, outputs = equations.field, equations.outputs
    if not (isinstance(field, Program) and isinstance(outputs, Program)):
        raise PhysidError(
            "This model could not be traced, so it has no equations to export. Mend the line that "
            "the fit's warning names, and fit again."
        )
    return field, outputs


def exported_step(
    equations: Equations,
    p: Array,
    dt: float,
    ranges: Array,
    spread: Array,
    x0: Array,
    what: str = "step",
) -> Step:
    """The scheme's own step if it is explicit and fixed; else the cheapest that is accurate.

    `ranges` and `spread` are those of the states and inputs in training.
    """
    scheme = equations.scheme
    field, outputs = (with_values(program, p) for program in programs_of(equations))
    step = Step("discrete", field, (dt,), outputs, equations.n_inputs, dt)
    if not scheme.continuous:
        return step
    if scheme.planned:
        method, lengths = _Trials(equations, field, p, dt, ranges, spread, x0).cheapest(what)
    else:
        count = scheme.substeps or 1
        method, lengths = scheme.integrator, np.full(count, dt / count)
    return replace(step, method=method, substep=substep(field, method), lengths=tuple(lengths))


class _Trials:
    """Steps from points all over the training range, against those under error control."""

    def __init__(
        self,
        equations: Equations,
        field: Program,
        p: Array,
        dt: float,
        ranges: Array,
        spread: Array,
        x0: Array,
    ) -> None:
        n, rng = len(x0), np.random.default_rng(0)
        shares = rng.uniform(size=(_POINTS, len(spread)))
        # Half lie at corners, where the model is at its fastest or its most bent.
        shares[::2] = shares[::2].round()
        points = ranges[0] + shares * (ranges[1] - ranges[0])
        points[:4, :n] = x0
        exact = replace(equations, scheme=equations.scheme.under_control()).engine()
        drives = [exact.scheme.drive(np.array([point[n:]] * 2), dt) for point in points]
        runs = zip(points[:, :n], drives, strict=True)
        ends = np.array([exact.rollout(p, x, drive).states[1] for x, drive in runs])
        usable = np.isfinite(ends).all(axis=1)
        if not usable.any():
            raise PhysidError(f"The model diverges within {dt:g} s. Choose a shorter dt=.")
        self._x, self._u, self._ends = points[usable, :n], points[usable, n:], ends[usable]
        # A step that leaves the range is judged by how far it goes.
        self._spread = np.maximum(spread[:n], np.abs(self._ends - self._x))
        self._field, self._dt = field, dt
        self._engines: dict[str, Engine] = {}
        matrices = slopes(field, np.vstack([self._x, self._ends]), np.vstack([self._u] * 2), p[:0])
        rates = np.linalg.eigvals(np.nan_to_num(matrices[:, :, :n], posinf=0, neginf=0))
        self._rate = float(np.abs(rates).max())

    def cheapest(self, what: str) -> tuple[str, Array]:
        tried = []
        for cost, method, lengths in sorted(self._candidates(), key=lambda each: each[0]):
            error = self._error(method, lengths)
            if error <= cost * _ERROR_A_COST:
                return method, lengths
            tried.append((error, method, lengths))
        least = min(error for error, _, _ in tried)
        if least == np.inf:
            raise PhysidError(
                f"No step of fixed cost stays finite over {self._dt:g} s. Choose a shorter dt=."
            )
        error, method, lengths = next(each for each in tried if each[0] <= 2 * least)
        if error > _POOR:
            warn(
                f"The exported {what} of {len(lengths)} {method} substeps misses by up to "
                f"{error:.2g} of a state's spread within the training range. A shorter dt=, or a "
                "smooth form of any jump in the physics, would mend that."
            )
        return method, lengths

    def _candidates(self) -> Iterator[tuple[int, str, Array]]:
        dt, stiffness = self._dt, self._dt * self._rate
        for count in _COUNTS:
            if stiffness <= _STABLE * count:
                yield count * _COSTS["rk4"], "rk4", np.full(count, dt / count)
            # A jump of the input sets off a fast transient, which short first substeps follow.
            for growth in (1, stiffness**0.5, stiffness, 30 * stiffness) if stiffness > 10 else ():
                lengths = np.geomspace(1, growth, count)
                yield count * _COSTS["rosenbrock"], "rosenbrock", lengths * (dt / lengths.sum())

    def _error(self, method: str, lengths: Array) -> float:
        """The worst, as a share of the spread. The substep runs as a map, its length an input."""
        (points, n), m, count = self._x.shape, self._u.shape[1], len(lengths)
        if method not in self._engines:
            g = Graph()
            program = g.program(g.splice(substep(self._field, method), p=g.leaves("u", m + 1)[m:]))
            self._engines[method] = Equations(Scheme(), n, m + 1, 0, program, Program()).engine()
        u = np.column_stack([self._u.repeat(count, axis=0), np.tile(lengths, points)])
        drive = replace(Drive.of(u, 1.0, 0), bounds=np.arange(points + 1) * count)
        ends = self._engines[method].rollout(np.empty(0), self._x, drive).ends
        error = float(np.max(np.abs(ends - self._ends) / self._spread))
        return error if error < np.inf else np.inf
