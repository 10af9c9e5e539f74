"""The first guess of each record's initial state."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from physid.arrays import Array
from physid.errors import PhysidError
from physid.model.initial_state import SETTLING_STEPS, no_rest
from physid.rollout.engine import MANY_STATES
from physid.solve.objective import Objective
from physid.solve.problem import Estimate, Problem, Segmentation
from physid.symbolic.evaluation import evaluate, slopes

_RANKING_SAMPLES = 30
_MOST_WORK = 1e10  # About a minute for each step of the fit.
_BISECTIONS, _MARGIN = 40, 1e-9
# Of so many samples, this share must lie inside the physics' domain. Else noise is not the cause.
_SAMPLES, _INSIDE = 200, 0.25
# Nor is it if the state lies further out than this many of its usual steps, and share of its range.
_STEPS, _RANGE = 5, 0.02


@np.errstate(all="ignore")
def first_estimate(problem: Problem, given: Array, names: Sequence[str]) -> tuple[Estimate, Array]:
    """Measured states from the first outputs; hidden ones from whichever guess starts best.

    With it come the bounds of x0, which now fix the states of equations and keep to the domain.
    """
    bounds, n = problem.drive.bounds, problem.equations.n_states
    _require_tractable(problem)

    def constant(states: Array) -> Estimate:
        return Estimate(problem.guess, np.repeat(states, np.diff(bounds), axis=0))

    def completed(hidden: Array | float) -> Array:
        states = given
        if np.isnan(given).any():
            states = problem.states_at(
                bounds[:-1], constant(np.where(np.isnan(given), hidden, given))
            )
        return np.clip(np.where(np.isnan(given), states, given), *problem.x0_bounds)

    def rank(states: Array) -> tuple[bool, bool, float]:
        objective = Objective(problem, constant(states), Segmentation(head=_RANKING_SAMPLES))
        at = objective.evaluate(objective.v0)
        inputs = problem.equations.inputs_at(problem.drive, problem.guess, bounds[:-1])
        on_edge = not _inside(problem, states, inputs, np.isnan(given)).all()
        return not np.isfinite(objective.normal(at).diagonal()).all(), on_edge, at.cost

    candidates = [completed(0.0), completed(1.0)]
    if problem.suggest is None and not np.array_equal(candidates[0], candidates[1]):
        # Hidden states are often of a kind with measured ones, or near their rest.
        typical = np.abs(candidates[0][:, : len(problem.signature.states)]).max(1, keepdims=True)
        candidates.append(completed(np.repeat(typical, n, axis=1)))
        drive = problem.drive.held(min(problem.longest, SETTLING_STEPS))
        rests = [problem.engine.rollout(problem.guess, each, drive).ends for each in candidates]
        candidates += [completed(rest) for rest in rests if np.isfinite(rest).all()]
    candidates = list({each.tobytes(): each for each in candidates}.values())
    states = min(candidates, key=rank) if len(candidates) > 1 else candidates[0]
    limits = problem.x0_bounds.copy()
    if np.isnan(given).any():
        _into_domain(problem, constant(states), np.isnan(given), states, limits)
    _tie_down(problem, states, limits, names)
    return constant(states), limits


def _require_tractable(problem: Problem) -> None:
    """Every step of a fit carries each unknown's effect on each state through all samples."""
    signature, samples, n = problem.signature, len(problem.drive), problem.equations.n_states
    free = (problem.x0_bounds[0] < problem.x0_bounds[1]).any(axis=0)
    free[[i for x0_equation in problem.equations.x0_equations for i in x0_equation.states]] = False
    unknowns = len(signature.physical) + int(free.sum())
    if n > MANY_STATES and (work := samples * n * unknowns) > _MOST_WORK:
        start = (
            f'give the {free.sum():,} free initial states (x0=Param(..., fixed=True) or "rest"), '
        )
        start = start if free.any() else ""
        raise PhysidError(
            f"{signature.name} is too large to fit: {samples:,} samples × {n:,} states × "
            f"{unknowns:,} unknowns is {work:.2g}, and the limit is {_MOST_WORK:.0g}. To reduce "
            f"it, {start}use fewer states, or fit on a part of the record."
        )


def _inside(problem: Problem, x: Array, u: Array, free: Array) -> Array:
    """For each row, whether the physics and its Jacobian are finite around the free states."""
    equations, p, n = problem.equations, problem.guess, x.shape[1]
    columns = np.append(np.arange(n), n + u.shape[-1] + np.array(problem.signature.physical, int))
    room, u = free * (1e-15 * np.abs(x) + 1e-100), np.broadcast_to(u, (len(x), u.shape[-1]))
    x, u = np.vstack([x - room, x + room]), np.vstack([u, u])
    parts = [
        np.dstack([evaluate(f, x, u, p), slopes(f, x, u, p)[:, :, columns]])
        for f in (equations.dynamics, equations.outputs)
    ]
    return np.isfinite(np.hstack(parts)).all(axis=(1, 2)).reshape(2, -1).all(axis=0)


def _into_domain(
    problem: Problem, guess: Estimate, free: Array, states: Array, limits: Array
) -> None:
    """Move a measured state that noise has pushed out towards the first sample that lies inside."""
    equations, p, bounds = problem.equations, problem.guess, problem.drive.bounds
    inputs = equations.inputs_at(problem.drive, p, bounds[:-1])
    for record in np.flatnonzero(~_inside(problem, states, inputs, free)):
        first = states[record].copy()
        inside = partial(_inside, problem, u=inputs[record], free=free[record])
        rows = np.arange(*bounds[record : record + 2])
        head = problem.states_at(rows[:_SAMPLES], guess)
        later = problem.states_at(rows[:: -(-len(rows) // _SAMPLES)], guess)
        reach = _STEPS * np.median(np.abs(np.diff(head, axis=0)), axis=0)
        reach = np.maximum(reach, _RANGE * np.ptp(later, axis=0))
        later = np.where(free[record], later, first)
        if (found := inside(later)).mean() < _INSIDE:
            _refuse_edge(problem, first, inputs[record], later, free[record])
            continue
        point = safe = later[found.argmax()]
        # Each state in turn goes back as far as the domain lets it.
        for i in np.flatnonzero(safe != first):
            good, bad = safe[i], first[i]
            for step in range(_BISECTIONS):
                point = point.copy()
                point[i] = (good + bad) / 2 if step else bad
                good, bad = (point[i], bad) if inside(point[None])[0] else (good, point[i])
                if good == bad:
                    break
            else:
                good += _MARGIN * (safe[i] - good)
                limits[int(good < first[i]), record, i] = good
            point[i] = good
        if (np.abs(point - first) <= reach).all():
            states[record] = np.clip(point, *limits[:, record])


def _refuse_edge(problem: Problem, first: Array, u: Array, later: Array, free: Array) -> None:
    """A start on the domain's very edge has a finite Jacobian, but the data goes on beyond it."""
    rows, names = np.vstack([first, later]), problem.signature.all_states
    values = evaluate(problem.equations.dynamics, rows, np.tile(u, (len(rows), 1)), problem.guess)
    defined = np.asarray(np.isfinite(values).all(axis=1))
    if not defined[0] or defined[1:].mean() >= _INSIDE:
        return
    for i in np.flatnonzero(free):
        if not _inside(problem, first[None], u, np.arange(len(first)) == i)[0]:
            raise PhysidError(
                f"{problem.signature.name} has no finite derivative by {names[i]} at the first "
                f"guess ({names[i]} = {first[i]:.4g}), and no value at most later samples. Guard "
                "roots and logarithms, as in torch.sqrt(x.clamp(min=0)), or check the units."
            )


def _tie_down(problem: Problem, states: Array, limits: Array, names: Sequence[str]) -> None:
    """A state that an equation sets is no unknown. Its bounds are where the solve sets out."""
    equations, drive, signature = problem.equations, problem.drive, problem.signature
    for number, x0_equation in enumerate(equations.x0_equations):
        assert drive.source is not None
        records = np.flatnonzero(drive.source.x0_equations[drive.bounds[:-1]] == number)
        firsts, before = drive.bounds[records], states[records]
        u = np.column_stack([drive.u[firsts], drive.times[firsts]])
        if x0_equation.given:
            before[:, x0_equation.given] = evaluate(x0_equation.function, before, u, problem.guess)
            if not np.isfinite(before).all():
                raise PhysidError("x0 is not finite at the first guess. Check what it divides by.")
        tied = equations.x0_solver(x0_equation)
        states[records] = tied.newton(before, u, problem.guess)
        # A rest that takes a search is searched for once, and later runs start from it.
        if (hard := np.isnan(states[records]).any(axis=1)).any():
            states[records[hard]] = before[hard] = tied.solved(before[hard], u[hard], problem.guess)
        for record in records[~np.isfinite(states[records]).all(axis=1)]:
            raise no_rest(
                signature.name, names[record], [signature.states[i] for i in x0_equation.resting]
            )
        limits[:, records[:, None], x0_equation.states] = before[:, x0_equation.states]
