"""What `x0=` says of each record's initial state, and the guesses of its own parameters."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.data.record import Record, from_start
from physid.errors import PhysidError, unknown_name
from physid.model.binding import Binding
from physid.model.initial_state import is_rest
from physid.model.physics import Param, Physics, arrays_of, declared_in, prior_of
from physid.model.signature import Signature
from physid.rollout.conserved import Balance
from physid.rollout.equations import Equations
from physid.rollout.x0_equations import X0Equation
from physid.symbolic.program import Program

# The states that each function gives, and those at rest.
_Rules = tuple[tuple[tuple[tuple[int, ...], Callable[[Physics], object]], ...], tuple[int, ...]]


def starts_of(
    binding: Binding, x0: object, count: int, p: Array
) -> tuple[Array, tuple[X0Equation, ...], list[int]]:
    """`_given` as (5, records, states), the initial-state equations, and each record's number."""
    rows, rules = zip(
        *(_given(binding.names.states, one) for one in _listed(x0, count)), strict=True
    )
    distinct = [each for each in dict.fromkeys(rules) if any(each)]
    numbers = [distinct.index(each) if any(each) else -1 for each in rules]
    given = np.dstack([np.stack(rows, 1), *_by_record(binding, count, p)])
    return given, tuple(_x0_equation(binding, each, p) for each in distinct), numbers


def with_free_totals(
    signature: Signature,
    equations: Equations,
    records: Sequence[Record],
    x0_equations: Sequence[X0Equation],
    numbers: Sequence[int],
    p: Array,
) -> tuple[tuple[X0Equation, ...], list[int]]:
    """The equations and each record's number, with a state left free for each conserved total."""
    # A first guess may conserve by chance what the physics does not, as a leak of zero does.
    free, p = signature.physical, p.copy()
    factors = np.random.default_rng(0).uniform(0.9, 1.1, len(free))
    p[free] = np.where(p[free] == 0, 0.1, p[free]) * factors
    own: list[X0Equation | None] = []
    for record, number in zip(map(from_start, records), numbers, strict=True):
        if x0_equation := x0_equations[number] if number >= 0 else None:
            u = np.append(signature.u(record)[0], record.t[0])[None]
            pivots = Balance(equations, np.ones(equations.n_states), u, p).pivots(
                x0_equation.resting
            )
            x0_equation = x0_equation._replace(
                resting=tuple(i for i in x0_equation.resting if i not in pivots)
            )
        own.append(x0_equation if x0_equation and x0_equation.states else None)
    distinct = tuple(x0_equation for x0_equation in dict.fromkeys(own) if x0_equation)
    return distinct, [distinct.index(x0_equation) if x0_equation else -1 for x0_equation in own]


def _listed(x0: object, count: int) -> list[object]:
    """One entry for each record: a list of states, or one state for all."""
    listed = isinstance(x0, list | tuple) or getattr(x0, "ndim", 0) == 2
    entries = list(x0) if listed and isinstance(x0, Iterable) else []
    if all(_is_number(entry) for entry in entries):
        return [x0] * count
    if len(entries) != count:
        raise PhysidError(
            f"x0 lists {len(entries)} initial states, but there are {count} record(s). To treat "
            "the states of one record differently, give them by name in a dict."
        )
    return entries


def _is_number(entry: object) -> bool:
    other = entry is None or isinstance(entry, Mapping | Param | str) or callable(entry)
    return not (other or isinstance(entry, Sequence)) and getattr(entry, "ndim", 0) == 0


def _given(names: tuple[str, ...], x0: Any) -> tuple[Array, _Rules]:
    """Rows of guesses (NaN for none), both bounds, and the priors' means and deviations."""
    rows = np.array([[math.nan], [-math.inf], [math.inf], [0], [math.inf]]).repeat(
        len(names), axis=1
    )
    entries = x0.items() if isinstance(x0, Mapping) else [] if x0 is None else [(None, x0)]
    functions, resting = [], []
    for name, value in entries:
        if name is not None and name not in names:
            raise unknown_name("state in x0", name, names)
        columns = list(range(len(names))) if name is None else [names.index(name)]
        if is_rest(value):
            resting += columns
        elif callable(value):
            functions.append((tuple(columns), value))
        else:
            param = value if isinstance(value, Param) else Param(value)
            if param.log or param.delays:
                raise PhysidError(
                    "x0 takes no log= or delays=. Declare the Param in the physics, and pass "
                    "x0={name: lambda physics: physics.that_parameter}."
                )
            guess, lower, upper = (array.ravel() for array in arrays_of(param, "x0"))
            if len(guess) != len(columns):
                raise PhysidError(
                    f"x0 must hold one value for each of {[names[i] for i in columns]}, "
                    f"got {guess}."
                )
            rows[:3, columns] = [guess] * 3 if param.fixed else [guess, lower, upper]
            rows[3:, columns] = prior_of(param, "x0")
    return rows, (tuple(functions), tuple(resting))


def _x0_equation(binding: Binding, rules: _Rules, p: Array) -> X0Equation:
    (functions, resting), names = rules, binding.names
    given = tuple(i for columns, _ in functions for i in columns)
    if not given:
        return X0Equation((), Program(), resting)

    def call(physics: Physics, x: Tensor, u: Tensor) -> Tensor:
        values = [function(physics) for _, function in functions]
        flat = [v for each in values for v in (each if isinstance(each, list | tuple) else [each])]
        return torch.cat([torch.as_tensor(value, dtype=x.dtype).reshape(-1) for value in flat])

    code = binding.code(call, "x0", [names.states[i] for i in given])
    return X0Equation(given, code.function(len(names.states), len(names.inputs), p), resting)


def _by_record(binding: Binding, count: int, p: Array) -> list[Array]:
    """For each parameter by record, the same rows, with a column for each record."""
    tables = []
    for parameter in binding.names.carried:
        declared = (declared_in(binding.physics) or {})[parameter.name]
        guesses = arrays_of(declared, parameter.name)[0]
        if guesses.shape not in ((), (count,)):
            raise PhysidError(
                f"{parameter.name} has {len(guesses)} first guesses, but there are {count} "
                "record(s). Give one number, or one for each record."
            )
        guesses = guesses if guesses.ndim else np.full(count, p[parameter.start])
        bounds = [guesses] * 2 if parameter.fixed else [parameter.lower, parameter.upper]
        prior = prior_of(declared, parameter.name)
        tables.append(np.array(np.broadcast_arrays(guesses, *bounds, *prior)))
    return tables
