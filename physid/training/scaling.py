"""Scaling the residual to the data, so that its unknowns are all of order one."""

from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.model.fitted import spread_of
from physid.rollout.equations import evaluate
from physid.training.problem import Estimate, Problem

_SAMPLES = 2000


def scaled(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate with the residual's buffers set from the states that it visits.

    Variables are mapped to [-1, 1]. A term with Ω = 1 then moves its state about as fast as that
    state moves anyway.
    """
    equations, terms, drive = problem.equations, problem.signature.terms, problem.drive
    rows = np.unique(np.linspace(0, len(drive) - 1, _SAMPLES).astype(int))
    x, u = problem.states_at(rows, estimate), drive.u[rows]
    ranges = np.array([f(np.hstack([x, u]), axis=0) for f in (np.min, np.max)])
    spread = spread_of(ranges)

    # The buffers close p, in the order in which ResidualTerms registers them.
    p = estimate.p.copy()
    center, inverse_spread, gain = np.split(
        p[-2 * len(spread) - len(terms) :], [len(spread), 2 * len(spread)]
    )
    center[:], inverse_spread[:], gain[:] = ranges.mean(axis=0), 1 / spread, 1.0
    p[problem.signature.coefficients] = 1.0
    sizes = np.where(
        [bool(term.inner) for term in terms], 1.0, _rms(evaluate(equations.terms, x, u, p))
    )

    motion = evaluate(equations.dynamics, x, u, p)
    step = float(np.median(drive.steps)) if equations.scheme.continuous else 1.0
    speed = _rms(motion if equations.scheme.continuous else motion - x)
    # Physics that hardly moves a state must still leave the residual room to.
    speed = np.maximum(speed, spread[: equations.n_states] / (step * problem.longest))
    gain[:] = speed[list(equations.term_states)] / np.where(sizes > 0, sizes, 1.0)
    p[problem.signature.coefficients] = 0.0
    return replace(estimate, p=p)


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(np.where(np.isfinite(values), values, 0) ** 2, axis=0))
