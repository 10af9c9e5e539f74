"""The effects that a fitted run leaves room for, each with first guesses of its constants."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from physid.arrays import Array
from physid.model.fitted.core import ranges_of, spread_of
from physid.model.residual.effects import ON_INPUTS, ON_STATES, Constant, Effect, Wanted
from physid.solve.problem import Problem
from physid.symbolic.program import Graph, Program

# Of a signal's samples, and of its range: where a knee is tried.
_QUANTILES, _SHARES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98), (0.15, 0.3, 0.5, 0.7, 0.85)
_TIMES = 8  # that are tried for a lag or a dead time
_FEW_STATES = 4  # among which any may act on any other


def effect_candidates(
    problem: Problem, wanted: Wanted, present: Sequence[Effect], x: Array, u: Array, y: Array
) -> Iterator[list[Effect]]:
    """Each list has one shape. x, u and y are the run of the physics with the `present` effects."""
    names, n = problem.signature, len(problem.signature.states)
    variables = np.hstack([x[:, :n], u[:, : len(names.inputs)]])
    for kind in wanted.kinds:
        signals = u if kind in ON_INPUTS else x[:, :n] if kind in ON_STATES else y
        own = (
            names.inputs
            if kind in ON_INPUTS
            else names.states
            if kind in ON_STATES
            else names.outputs
        )
        for at, name in enumerate(own):
            if wanted.signals is None or name in wanted.signals:
                there = [e for e in present if (e.kind, e.at) == (kind, at)]
                shapes = filter(None, _shapes(problem, kind, at, signals[:, at], variables))
                yield from filter(None, (_beside(shape, there) for shape in shapes))


def _beside(shape: list[Effect], there: list[Effect]) -> list[Effect]:
    """What is left to try, given these effects of the same kind on the same signal."""
    new = shape[0]
    if not there or new.kind == "hinge":
        return shape
    if new.kind == "power":
        return [] if any(e.shape == new.shape for e in there) else shape
    # A limit may gain its spill, and a saturation its other side.
    known = {constant.name: constant for constant in there[0].constants}
    if len(new.constants) <= len(known):
        return []
    kept = (replace(e, constants=tuple(known.get(c.name, c) for c in e.constants)) for e in shape)
    return list(dict.fromkeys(kept))


def _shapes(
    problem: Problem, kind: str, at: int, v: Array, variables: Array
) -> Iterator[list[Effect]]:
    v = v[np.isfinite(v)]
    spread, size = float(spread_of(ranges_of(v[:, None]))[0]), float(np.abs(v).max()) or 1.0
    knees, spreads = _knees(v), spread_of(ranges_of(variables))
    step, scheme = float(np.median(problem.drive.steps)), problem.equations.scheme
    longest = max(step * problem.longest / 8, 2 * step)

    def grid(*constants: Sequence[Constant], other: int = -1, form: float = 0) -> list[Effect]:
        return [Effect(kind, at, own, other, form) for own in product(*constants)]

    def linear(
        name: str, value: float, lower: float = -math.inf, neutral: float = 0.0
    ) -> list[Constant]:
        return [Constant(name, neutral + value, lower, neutral=neutral)]

    match kind:
        case "input offset" | "sensor offset":
            yield grid(linear("offset", 1e-3 * spread))
        case "sensor gain":
            yield grid(linear("gain", 1e-3, neutral=1.0))
        case "exponent":
            yield grid([Constant("exponent", 1.001, 0.1, 5.0, neutral=1.0)])
        case "dead zone":
            widths = [*_knees(np.abs(v)), 0.03 * size]
            yield grid([Constant("dead_zone", w, 0.0) for w in widths if w < 0.7 * size])
        case "input saturation" | "sensor saturation":
            lows, highs = ([Constant(name, knee) for knee in knees] for name in ("min", "max"))
            yield from (grid(lows), grid(highs))
            yield [e for e in grid(lows[:5], highs[-5:]) if e.values[0] < e.values[1]]
        case "dead time" if at not in dict(problem.signature.delays) and np.ptp(v):
            times = np.geomspace(step / 2, longest, 2 * _TIMES)
            yield grid([Constant("dead_time", time, 0.0) for time in times])
        case "input lag" | "sensor lag" if np.ptp(v):
            least = step / 20
            if scheme.fixed and not scheme.planned:
                least = problem.drive.steps.max() / (scheme.substeps or 1)
            times = np.geomspace(max(step / 2, least), max(longest, 2 * least), _TIMES)
            yield grid([Constant("lag", time, least, 4 * times[-1], log=True) for time in times])
        case "dry friction" if v.min() < 0.02 * size and v.max() > -0.02 * size:
            ends = 1e-3 * size, 0.1 * size
            rounding = [Constant("friction_width", s * size, *ends, log=True) for s in (0.01, 0.05)]
            yield grid(linear("friction", 1.0, 0.0), rounding)
        case "drag":
            yield grid(linear("drag", 1.0, 0.0))
        case "ceiling" | "floor":
            limits = [Constant(kind, knee) for knee in knees]
            yield grid(limits)
            for j in set(_neighbours(problem, at)) - {at}:
                if j < len(problem.signature.states):
                    shares = sorted({1.0, *(spreads[j] / spread * np.array([0.3, 1]))})
                    yield grid(limits, [Constant("spill", s, 0.0) for s in shares], other=j)
        case "hinge":
            for j, side in product(_neighbours(problem, at, read=True), (1, -1)):
                own = [Constant("knee", knee) for knee in _knees(variables[:, j])]
                if j >= len(problem.signature.states):  # An input that is off does nothing.
                    low, high = sorted((0.0, side * math.inf))
                    own = [c._replace(lower=low, upper=high) for c in own if low < c.value < high]
                yield grid(linear("slope", 1.0), own, other=j, form=side)
        case "power":
            yield grid(linear("coefficient", 1.0), other=at, form=0)
            for j, exponent in product(_neighbours(problem, at), (1, 2, 3, 0.5)):
                if exponent != 0.5 or variables[:, j].min() >= 0:
                    yield grid(linear("coefficient", 1.0), other=j, form=exponent)
            for j, k in combinations(_neighbours(problem, at, read=True), 2):
                yield [
                    replace(e, second=k) for e in grid(linear("coefficient", 1.0), other=j, form=1)
                ]


def _knees(v: Array) -> list[float]:
    """Apart from each other and from both ends of the range."""
    low, width = v.min(), np.ptp(v)
    if not width > 1e-9 * abs(low):
        return []
    shares = np.append((np.quantile(v, _QUANTILES) - low) / width, _SHARES)
    # Off any level that the signal rests on, where a knee would have no derivative.
    return [low + width * (s + 0.003) for s in np.unique((shares * 25).round() / 25) if 0 < s < 1]


def _neighbours(problem: Problem, state: int, read: bool = False) -> list[int]:
    """The states that are coupled to this one, or only those that it reads; and all inputs."""
    n, field = len(problem.signature.states), problem.equations.field
    assert isinstance(field, Program)
    near = list(range(n))
    if read or n > _FEW_STATES:
        reads = _reads(field)
        near = [
            j for j in near if j == state or j in reads[state] or (state in reads[j] and not read)
        ]
    return near + list(range(n, n + len(problem.signature.inputs)))


@lru_cache(maxsize=4)
def _reads(field: Program) -> list[set[int]]:
    g = Graph()
    return [g.program([root]).used("x") for root in g.splice(field)]
