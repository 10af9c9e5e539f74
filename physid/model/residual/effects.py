"""The usual omissions of a physics, each with its own constants, written into its equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError, unknown_name
from physid.model.signature import Parameter, Signature
from physid.rollout.equations import Equations
from physid.symbolic.program import Graph, Program

# Each group in the order in which its effects act.
ON_INPUTS = ("dead time", "input offset", "dead zone", "input saturation", "exponent", "input lag")
ON_STATES = ("dry friction", "drag", "hinge", "power", "ceiling", "floor")
ON_SENSORS = ("sensor lag", "sensor gain", "sensor offset", "sensor saturation")
KINDS = (*ON_INPUTS, *ON_STATES, *ON_SENSORS)
LAGS, LIMITS = ("input lag", "sensor lag"), ("ceiling", "floor")
# These mimic anything, and so are held within the training range like residual terms.
GENERIC = ("hinge", "power")


class Wanted(NamedTuple):
    """The kinds to search, and the signals to search on; None is all."""

    kinds: tuple[str, ...]
    signals: tuple[str, ...] | None


def kinds_named(names: Sequence[str]) -> tuple[str, ...]:
    """A bare "lag", "offset", "saturation" or "gain" stands for every kind of that name."""
    kinds: set[str] = set()
    for name in names:
        own = str(name).replace("_", " ")
        if not (found := {own, f"input {own}", f"sensor {own}"} & set(KINDS)):
            raise unknown_name("effect", name, KINDS)
        kinds |= found
    if not kinds:
        raise PhysidError(f"Name at least one effect of {list(KINDS)}, or leave the list out.")
    return tuple(kind for kind in KINDS if kind in kinds)


class Constant(NamedTuple):
    name: str
    value: float
    lower: float = -math.inf
    upper: float = math.inf
    neutral: float | None = None  # if the effect is about linear in it: the value that undoes it
    log: bool = False
    fixed: bool = False


@dataclass(frozen=True)
class Effect:
    """`at` counts inputs, states or outputs. `other` is the state that a limit spills into, or the
    variable of a hinge or power, counted through the states and then the inputs.
    """

    kind: str
    at: int
    constants: tuple[Constant, ...]
    other: int = -1
    form: float = 0  # a power's exponent; the side on which a hinge acts
    second: int = -1  # a variable by which a power's own is multiplied

    @property
    def shape(self) -> tuple[object, ...]:
        """All but the values. Effects of one shape share their compiled code."""
        return (
            self.kind,
            self.at,
            self.other,
            self.form,
            self.second,
            *(c.name for c in self.constants),
        )

    @property
    def values(self) -> list[float]:
        return [constant.value for constant in self.constants]

    def valued(self, values: Sequence[float] | Array) -> "Effect":
        pairs = zip(self.constants, values, strict=True)
        return replace(self, constants=tuple(c._replace(value=float(v)) for c, v in pairs))

    def idle(self) -> "Effect":
        """Undone, if it is linear in a constant."""
        return self.valued([c.value if c.neutral is None else c.neutral for c in self.constants])

    def signal(self, names: Signature) -> str:
        """The name of what it is on."""
        group = ON_INPUTS, ON_STATES, ON_SENSORS
        own = next(i for i, kinds in enumerate(group) if self.kind in kinds)
        return (names.inputs, names.states, names.outputs)[own][self.at]

    def variables(self, names: Signature) -> list[str]:
        """The names of what it reads."""
        if self.kind not in GENERIC:
            return [self.signal(names)]
        return [(*names.states, *names.inputs)[i] for i in (self.other, self.second) if i >= 0]

    def variable(self, names: Signature) -> str:
        return "*".join(self.variables(names))


def in_order(effects: Sequence[Effect]) -> tuple[Effect, ...]:
    """As they act. A state spills before any limit of the state that it spills into."""
    return tuple(
        sorted(
            effects,
            key=lambda e: (e.kind in LIMITS, e.other < 0, KINDS.index(e.kind), str(e.shape)),
        )
    )


def memoryless(g: Graph, effect: Effect, v: int, c: dict[str, int]) -> int:
    """What becomes of the input or output v or, on a state, what v adds to the equation."""
    match effect.kind:
        case "input offset" | "sensor offset":
            return g("add", v, c["offset"])
        case "sensor gain":
            return g("mul", c["gain"], v)
        case "dead zone":
            return g(
                "sub", v, g("atmost", g("atleast", v, g("neg", c["dead_zone"])), c["dead_zone"])
            )
        case "input saturation" | "sensor saturation":
            v = g("atleast", v, c["min"]) if "min" in c else v
            return g("atmost", v, c["max"]) if "max" in c else v
        case "exponent":
            # The floor keeps the derivatives finite at zero.
            size = g("atleast", g("abs", v), g.constant(1e-30))
            return g("mul", g("sign", v), g("pow", size, c["exponent"]))
        case "dry friction":
            return g("neg", g("mul", c["friction"], g("tanh", g("div", v, c["friction_width"]))))
        case "drag":
            return g("neg", g("mul", c["drag"], g("mul", v, g("abs", v))))
        case "hinge":
            beyond = g("sub", *(v, c["knee"])[:: int(effect.form)])
            return g("mul", c["slope"], g("atleast", beyond, g.zero))
        case "power":
            factor = g("pow", v, g.constant(effect.form))
            if effect.form % 1:
                factor = g("sqrt", g("atleast", v, g.constant(1e-30)))
            return g("mul", c["coefficient"], factor)
    raise AssertionError(effect.kind)


def with_effects(
    signature: Signature, p: Array, effects: Sequence[Effect]
) -> tuple[Signature, Array]:
    """The constants become parameters, and each lag a state after the physics' own."""
    start = place = signature.room_in(p)
    parameters, states = list(signature.parameters), list(signature.states)
    taken = {*states, *signature.inputs, *signature.outputs, *(each.name for each in parameters)}

    def named(stem: str) -> str:
        name = next(n for i in range(1, 999) if (n := stem + f"_{i}" * (i > 1)) not in taken)
        taken.add(name)
        return name

    for effect in effects:
        signal = effect.signal(signature)
        states += [named(f"{signal}_lagged")] if effect.kind in LAGS else []
        for c in effect.constants:
            unit = signature.units.get(effect.variable(signature), "") * (
                c.name in _LIKE_THE_SIGNAL
            )
            unit = "s" if c.name in ("lag", "dead_time") else unit
            delays = (signal,) * (effect.kind == "dead time")
            own = (), (c.lower,), (c.upper,), unit, c.fixed, c.log
            parameters.append(Parameter(named(f"{signal}_{c.name}"), place, *own, delays=delays))
            place += 1
    lags = len(states) - len(signature.states)
    read = {n for e in effects if e.kind in GENERIC and e.form for n in e.variables(signature)}
    return replace(
        signature.with_room(place - start, lags),
        states=tuple(states),
        parameters=tuple(parameters),
        lags=lags,
        watched=tuple(sorted(read)),
    ), _inserted(signature, p, [value for effect in effects for value in effect.values], lags)


_LIKE_THE_SIGNAL = ("offset", "dead_zone", "min", "max", "friction_width", "knee", *LIMITS)


def _inserted(signature: Signature, p: Array, values: list[float], lags: int) -> Array:
    if signature.levels:  # A lag has a level of process noise too, which stays at zero.
        p = np.insert(p, signature.levels.start + len(signature.states), np.zeros(lags))
    return np.insert(p, signature.room_in(p), values)


def equations_with(
    equations: Equations,
    effects: Sequence[Effect],
    start: int,
    step: float,
    limits: Array | None = None,
) -> Equations:
    """With the constants in p from `start` on. `step` is the longest sample time.

    `limits` hold the variables of hinges and powers, in the columns of the new states and inputs.
    """
    assert isinstance(equations.field, Program)
    assert isinstance(equations.outputs, Program)
    g, continuous = Graph(printable=True), equations.scheme.continuous
    n, lags = equations.n_states - len(equations.carried), sum(e.kind in LAGS for e in effects)
    x, given = g.leaves("x", equations.n_states + lags), g.leaves("u", equations.n_inputs)
    own, u, moves, delays = x[:n] + x[n + lags :], list(given), {}, list(equations.delays)
    constants = iter(g.leaves("p", start + sum(len(e.constants) for e in effects))[start:])
    states = iter(x[n:])
    listed = [
        (e, {c.name: next(constants) for c in e.constants}, next(states) if e.kind in LAGS else 0)
        for e in effects
    ]

    def passed(kinds: Sequence[str], signals: list[int]) -> None:
        for effect, c, z in (each for each in listed if each[0].kind in kinds):
            v = signals[effect.at]
            if effect.kind == "dead time":
                delays.append((effect.at, g.nodes[c["dead_time"]][1]))
            elif effect.kind not in LAGS:
                signals[effect.at] = memoryless(g, effect, v, c)
            elif continuous:
                moves[z], signals[effect.at] = g("div", g("sub", v, z), c["lag"]), z
            else:
                kept = g("exp", g("div", g.constant(-step), c["lag"]))
                moves[z] = g("add", v, g("mul", kept, g("sub", z, v)))
                signals[effect.at] = moves[z] if effect.kind == "sensor lag" else z

    def held(variable: int) -> int:
        column = variable + (variable >= n) * (len(x) - n)
        if limits is None:
            return (x + given)[column]
        low, high = map(g.constant, limits[:, column])
        return g("atmost", g("atleast", (x + given)[column], low), high)

    passed(ON_INPUTS, u)
    field, outputs = (g.splice(f, x=own, u=u) for f in (equations.field, equations.outputs))
    passed(ON_SENSORS, outputs)
    for effect, c, _ in listed:
        i = effect.at
        if effect.kind in LIMITS:
            limited = _limited(g, effect, field[i], x[i], c[effect.kind], _pause(equations, step))
            if "spill" in c:
                spilt = g("mul", c["spill"], g("sub", field[i], limited))
                field[effect.other] = g("add", field[effect.other], spilt)
            field[i] = limited
        elif effect.kind in GENERIC:
            v = g.reduce("mul", [held(j) for j in (effect.other, effect.second) if j >= 0])
            field[i] = g("add", field[i], memoryless(g, effect, v, c))
        elif effect.kind in ON_STATES:
            field[i] = g("add", field[i], memoryless(g, effect, x[i], c))
    x0_equations = [
        x0_equation._replace(
            function=g.program(g.splice(x0_equation.function, x=own)),  # type: ignore[arg-type]
            resting=(*x0_equation.resting, *range(n, n + lags * bool(x0_equation.resting))),
        )
        for x0_equation in equations.x0_equations
    ]
    return replace(
        equations,
        n_states=len(x),
        dynamics=g.program(field[:n] + [moves[z] for z in x[n : n + lags]] + field[n:]),
        outputs=g.program(outputs),
        delays=tuple(delays),
        x0_equations=tuple(x0_equations),
    )


def _pause(equations: Equations, step: float) -> float | None:
    """The time in which a state closes in on its limit: as short as the steps can follow."""
    scheme = equations.scheme
    if not scheme.continuous:
        return None
    if scheme.integrator == "euler":
        return step / (scheme.substeps or 1)
    return float(f"{step / (2 * scheme.substeps if scheme.substeps else 16):.2g}")


def _limited(g: Graph, effect: Effect, rate: int, x: int, limit: int, pause: float | None) -> int:
    stop, keep = ("atmost", "atleast")[:: 1 if effect.kind == "ceiling" else -1]
    if pause is None:
        return g(stop, rate, g(keep, limit, x))
    return g(stop, rate, g("div", g(keep, g("sub", limit, x), g.zero), g.constant(pause)))
