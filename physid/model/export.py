"""A fitted model as a controller sees it: one sample step, with the input held."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError, PhysidWarning, require_number
from physid.model.fitted import Linearization, Model
from physid.rollout.equations import slopes
from physid.rollout.program import Graph, Program
from physid.rollout.scheme import Drive


def linearize(
    model: Model, x: Array, u: Array, continuous: bool, dt: float | None
) -> Linearization:
    equations, p, n = model._equations, model._values, len(x)
    if continuous and not equations.scheme.continuous:
        raise PhysidError("A discrete-time model has no dx/dt. Leave continuous= out.")
    if continuous:
        top = slopes(equations.field, x[None], u[None], p)[0, :, : n + len(u)]
    else:
        engine = replace(equations, scheme=replace(equations.scheme, interpolation="hold")).engine()
        drive = Drive.of(np.array([u, u]), sample_time(model, dt), degree=0)
        run = engine.rollout(p, x[None], drive)
        sweeps = [
            engine.sweep(p, run.states, drive, np.array([0 * row, row]), np.zeros_like(run.outputs))
            for row in np.eye(n)
        ]
        top = np.array([np.append(sweep.costates[0], sweep.coefficients[0]) for sweep in sweeps])
    bottom = slopes(equations.outputs, x[None], u[None], p)[0, :, : n + len(u)]
    if not (np.isfinite(top).all() and np.isfinite(bottom).all()):
        raise PhysidError(
            f"The model has no finite derivative at x = {x}, u = {u}. Choose another point."
        )
    return Linearization(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:])


def step_programs(model: Model, dt: float | None) -> tuple[Program, Program]:
    """The next state and the outputs as programs of (x, u), with every value filled in."""
    equations = model._equations
    field, outputs = equations.field, equations.outputs
    if not (isinstance(field, Program) and isinstance(outputs, Program)):
        raise PhysidError(
            "This model could not be traced, so it has no equations to export. Mend the line that "
            "the fit's warning names, and fit again."
        )
    if equations.scheme.degree and model.inputs:
        warnings.warn(
            f"The model was fitted with {equations.scheme.interpolation} interpolation of the "
            "input. The export holds the input over each step, as a controller does, so it "
            "differs from simulate() where the input changes.",
            PhysidWarning,
            stacklevel=4,
        )
    graph = Graph()
    p = [graph.constant(value) for value in model._values]
    following = equations.scheme.step(
        lambda x, u: _Vector(graph, graph.splice(field, x=x.nodes, p=p)),
        _Vector(graph, graph.leaves("x", equations.n_states)),
        [None],
        sample_time(model, dt),
    )
    return graph.program(following.nodes), graph.program(graph.splice(outputs, p=p))


def to_casadi(model: Model, dt: float | None) -> Any:
    try:
        import casadi
    except ImportError as error:
        raise PhysidError(
            'The CasADi export needs CasADi: pip install casadi, or the "casadi" extra.'
        ) from error

    def size(a: Any) -> Any:
        # |a| with a slope at zero, where softplus is smooth and must keep its derivatives.
        return casadi.if_else(a > 0, a, -a)

    special: dict[str, Any] = {
        "neg": lambda a: -a,
        "abs": casadi.fabs,
        "add": casadi.plus,
        "sub": casadi.minus,
        "mul": casadi.times,
        "div": casadi.rdivide,
        "pow": casadi.power,
        "min": casadi.fmin,
        "max": casadi.fmax,
        "atleast": lambda a, b: casadi.if_else(a < b, b, a),
        "atmost": lambda a, b: casadi.if_else(a > b, b, a),
        "trunc": lambda a: casadi.sign(a) * casadi.floor(casadi.fabs(a)),
        "rint": lambda a: a - casadi.remainder(a, 1),
        "sigmoid": lambda a: 0.5 + 0.5 * casadi.tanh(a / 2),
        "softplus": lambda a: casadi.if_else(a > 0, a, 0) + casadi.log1p(casadi.exp(-size(a))),
        "where": casadi.if_else,
    }

    def apply(operation: str, *values: Any) -> Any:
        return (special.get(operation) or getattr(casadi, operation))(*values)

    x, u = casadi.SX.sym("x", len(model.states)), casadi.SX.sym("u", len(model.inputs))
    results = [
        casadi.vertcat(*program.interpret(apply, casadi.SX, x=x, u=u))
        for program in step_programs(model, dt)
    ]
    return casadi.Function("step", [x, u], results, ["x", "u"], ["x_next", "y"])


def sample_time(model: Model, dt: float | None) -> float:
    if dt is None and model.dt is not None:
        return model.dt
    if not model._equations.scheme.continuous:
        raise PhysidError(f"A discrete-time model keeps its step of {model.dt:g} s. Leave dt= out.")
    if dt is None:
        raise PhysidError(
            "The model was fitted on uneven or differing sample times. Choose a step with dt=."
        )
    require_number("dt", dt, strict=True)
    return dt


@dataclass
class _Vector:
    """Nodes with the arithmetic that an integrator needs."""

    graph: Graph
    nodes: list[int]

    def __add__(self, other: "_Vector") -> "_Vector":
        pairs = zip(self.nodes, other.nodes, strict=True)
        return _Vector(self.graph, [self.graph("add", *pair) for pair in pairs])

    def __mul__(self, factor: float) -> "_Vector":
        number = self.graph.constant(factor)
        return _Vector(self.graph, [self.graph("mul", node, number) for node in self.nodes])
