"""Time in an export. A clock that adds up its steps drifts: by 0.007% at 1 kHz in Unix time."""

from typing import NamedTuple

import numpy as np

from physid.symbolic.program import Graph, Program

# As a share of a step: rounding of the time that error control would take for a jump.
_NOTICEABLE = 1e-9


def tick(origin: float, dt: float) -> Program:
    """The next sample's time from x[0], by counting steps. An offset from the grid is kept."""
    g = Graph()
    (time,), start, step = g.leaves("x", 1), g.constant(origin), g.constant(dt)
    count = g("rint", g("div", g("sub", time, start), step))
    now, then = (g("add", start, g("mul", k, step)) for k in (count, g("add", count, g.one)))
    return g.program([g("add", then, g("sub", time, now))])


class _Sum(NamedTuple):
    """A large part that is constant over a step, and a small one that moves."""

    base: int
    offset: int


def split_time(program: Program, clock: int, start: int, latest: float, dt: float) -> Program:
    """With the time x[clock] counted from the step's start, which is u[start].

    If times up to `latest` are coarse against dt, the two are kept apart for as long as that is
    exact, so that `t - t0` and `sin(w * t)` stay smooth within a step.
    """
    g = Graph()
    leaves = {kind: g.leaves(kind, max(program.used(kind), default=0) + 1) for kind in "xup"}
    time = _Sum(g.leaves("u", start + 1)[start], g.leaves("x", clock + 1)[clock])
    if np.spacing(latest) < _NOTICEABLE * dt:
        return g.program(g.splice(program, x={clock: g("add", time.offset, time.base)}))

    def whole(value: int | _Sum) -> int:
        return g("add", *value) if isinstance(value, _Sum) else value

    def apply(operation: str, *values: int | _Sum) -> int | _Sum:
        moves = [isinstance(value, _Sum) for value in values]
        if any(moves):
            parts = [v if isinstance(v, _Sum) else _Sum(v, g.zero) for v in values]
            bases, offsets = zip(*parts, strict=True)
            if operation in ("add", "sub", "neg"):
                return _Sum(g(operation, *bases), g(operation, *offsets))
            if (operation == "mul" and not all(moves)) or (operation == "div" and not moves[1]):
                scaled = [v.offset if isinstance(v, _Sum) else v for v in values]
                return _Sum(g(operation, *bases), g(operation, *scaled))
            if operation in ("lt", "le"):
                return g(operation, whole(apply("sub", *values)), g.zero)
            if operation in ("sin", "cos"):
                other, sign = ("cos", "add") if operation == "sin" else ("sin", "sub")
                first = g("mul", g(operation, *bases), g("cos", *offsets))
                return g(sign, first, g("mul", g(other, *bases), g("sin", *offsets)))
        return g(operation, *map(whole, values))

    x = {**dict(enumerate(leaves["x"])), clock: time}
    roots = program.interpret(apply, g.constant, x=x, u=leaves["u"], p=leaves["p"])
    return g.program([whole(root) for root in roots])
