"""From what the user passed to a problem and a first estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from physid.arrays import Array, as_floats
from physid.cost.losses import loss_of
from physid.cost.penalties import Penalty, penalised
from physid.cost.total import Cost
from physid.data.record import Record
from physid.errors import PhysidError, unknown_name
from physid.model.binding import Binding
from physid.model.fitted import drive_of
from physid.model.physics import Param, Physics, arrays_of
from physid.model.signature import Signature
from physid.rollout.drive import Drive
from physid.rollout.equations import Equations, evaluate
from physid.solve.objective import Objective
from physid.solve.problem import Cut, Estimate, Problem, variance_of
from physid.solve.refinement import COARSEST

_TRIAL_SAMPLES = 30
_LARGEST = 1e100  # Its square must not overflow.


def pose(
    binding: Binding, records: Sequence[Record], x0: Any, loss: Any, weights: Any, penalties: Any
) -> tuple[Problem, Estimate]:
    signature, equations = binding.signature(), binding.announce()
    drives = [drive_of(signature, equations.scheme, record, records[0].dt) for record in records]
    outputs = [signature.y(record) for record in records]
    y = outputs[0] if len(outputs) == 1 else np.concatenate(outputs)
    for name, column in zip(signature.outputs, y.T, strict=True):
        if np.isnan(column).all():
            raise PhysidError(f"The output {name!r} has no measured sample. Check its column.")
        if np.nanmax(np.abs(column)) > _LARGEST:
            raise PhysidError(
                f"The output {name!r} is beyond {_LARGEST:g} at sample "
                f"{np.nanargmax(np.abs(column))}. If that marks a missing sample, set it to NaN."
            )
    for record, measured in zip(records, outputs, strict=True):
        if np.isnan(measured).all():
            raise PhysidError(f"{record.name!r} has no measured sample. Leave that record out.")
    if callable(loss) and (weights is not None or np.isnan(y).any(axis=1).all()):
        raise PhysidError(
            "A loss of your own takes no weights=, and needs samples at which every output is "
            'measured. Weigh the outputs inside it, or use loss="huber".'
        )
    p = binding.values()
    p[signature.coefficients] = 0.0
    equations, priced = _with_penalties(binding, equations, penalties, p)
    given = np.stack([_given_state(signature, one) for one in _per_record(x0, len(records))], 1)
    problem = Problem(
        signature,
        equations,
        Cost(loss_of(loss, y), priced),
        replace(Drive.join(drives), accuracy=COARSEST),
        y,
        _weights(signature, weights, y),
        given[1:],
        p,
        _suggestion(binding, signature),
    )
    return problem, _first_estimate(problem.keeping(()), given[0])


def _with_penalties(
    binding: Binding, equations: Equations, penalties: Any, p: Array
) -> tuple[Equations, tuple[tuple[Penalty, int], ...]]:
    priced = []
    for penalty in penalties if isinstance(penalties, list | tuple) else [penalties]:
        if not isinstance(penalty, Penalty):
            raise PhysidError(
                f"A penalty must be a Barrier, an Inequality or an Equality, got {penalty!r}."
            )
        values = binding.code(
            lambda physics, x, u, penalty=penalty: penalised(penalty, physics, x),
            f"The {type(penalty).__name__}",
            None,
        ).function(equations.n_states, equations.n_inputs, p)
        count = evaluate(
            values, np.ones((1, equations.n_states)), np.ones((1, equations.n_inputs)), p
        ).size
        equations = equations.observing(values, count)
        priced.append((penalty, count))
    return equations, tuple(priced)


def _weights(signature: Signature, weights: Any, y: Array) -> Array:
    names, default = signature.outputs, 1 / variance_of(y)
    if weights is None:
        return default
    if isinstance(weights, Mapping) and set(weights) == set(names):
        weights = [weights[name] for name in names]
    values = np.zeros(0) if isinstance(weights, Mapping) else as_floats(weights, "weights")
    usable = np.isfinite(values).all() and (values >= 0).all() and values.any()
    if values.shape not in ((), (len(names),)) or not usable:
        raise PhysidError(
            f"weights must be one number, or one for each of {list(names)}: none negative and not "
            f"all zero. Got {weights!r}."
        )
    return np.broadcast_to(values, len(names)).copy()


def _per_record(x0: Any, count: int) -> list[Any]:
    """One entry for each record: a list of states, or one state for all."""
    listed = isinstance(x0, list | tuple) or getattr(x0, "ndim", 0) == 2
    if not listed or all(_is_number(entry) for entry in x0):
        return [x0] * count
    if len(x0) != count:
        raise PhysidError(f"x0 lists {len(x0)} initial states, but there are {count} record(s).")
    return list(x0)


def _is_number(entry: Any) -> bool:
    return not (entry is None or isinstance(entry, Mapping | Param)) and np.ndim(entry) == 0


def _given_state(signature: Signature, x0: Any) -> Array:
    """Rows of guesses (NaN where there is none), lower bounds and upper bounds."""
    names = signature.states
    rows = np.array([[math.nan], [-math.inf], [math.inf]]).repeat(len(names), axis=1)
    entries = x0.items() if isinstance(x0, Mapping) else [] if x0 is None else [(None, x0)]
    for name, value in entries:
        if name is not None and name not in names:
            raise unknown_name("state in x0", name, names)
        columns = list(range(len(names))) if name is None else [names.index(name)]
        param = value if isinstance(value, Param) else Param(value)
        guess, lower, upper = (array.ravel() for array in arrays_of(param, "x0"))
        if len(guess) != len(columns):
            raise PhysidError(
                f"x0 must hold one value for each of {[names[i] for i in columns]}, got {guess}."
            )
        rows[:, columns] = [guess] * 3 if param.fixed else [guess, lower, upper]
    return rows


def _suggestion(binding: Binding, signature: Signature) -> Any:
    method = type(binding.physics).initial_state
    if method is Physics.initial_state:
        return None
    guess = binding.code(method, f"{signature.name}.initial_state", signature.states)
    return lambda y, u: evaluate(lambda y, u, _: guess(y, u), y, u, np.empty(0))


def _first_estimate(problem: Problem, given: Array) -> Estimate:
    """Measured states from the first outputs; hidden ones from whichever guess starts best."""
    bounds, n = problem.drive.bounds, problem.equations.n_states

    def held(states: Array) -> Estimate:
        return Estimate(problem.guess, np.repeat(states, np.diff(bounds), axis=0))

    def completed(hidden: Array | float) -> Array:
        states = problem.states_at(bounds[:-1], held(np.where(np.isnan(given), hidden, given)))
        return np.clip(np.where(np.isnan(given), states, given), *problem.x0_bounds)

    def trial(states: Array) -> tuple[bool, float]:
        objective = Objective(problem, held(states), Cut(head=_TRIAL_SAMPLES))
        at = objective.evaluate(objective.v0)
        return not np.isfinite(objective.normal(at).diagonal()).all(), at.cost

    with np.errstate(all="ignore"):
        candidates = [completed(0.0), completed(1.0)]
        if problem.suggest is None and not np.array_equal(candidates[0], candidates[1]):
            # Hidden states are often of a kind with measured ones, or near their rest.
            typical = np.abs(candidates[0]).max(axis=1, keepdims=True)
            candidates.append(completed(np.repeat(typical, n, axis=1)))
            rests = [_at_rest(problem, states) for states in candidates]
            candidates += [completed(rest) for rest in rests if np.isfinite(rest).all()]
        return held(min(candidates, key=trial))


def _at_rest(problem: Problem, states: Array) -> Array:
    """Where each record's state goes while its first input is held."""
    drive, length = problem.drive, min(problem.longest, 500)
    rows = np.repeat(drive.bounds[:-1], length)
    coefficients = drive.coefficients[rows]
    coefficients[:, 1:] = 0
    held = replace(
        drive,
        steps=drive.steps[rows],
        coefficients=coefficients,
        bounds=np.arange(len(states) + 1) * length,
    )
    return problem.engine.rollout(problem.guess, states, held).ends
