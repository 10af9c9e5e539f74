"""Whether a solve that can go no further has reached a minimum, or has stalled on a slope."""

import numpy as np
from scipy.linalg import LinAlgError

from physid.solve.normal import Normal
from physid.solve.objective import Evaluation, Objective
from physid.solve.optimizers.solver import CONVERGED

STALLED = "stalled: the cost still slopes, but no step lowers it"
# It keeps the test to directions that the data determines, where the linear model is to be trusted.
_DAMPING = 1e-2
# As a share of the outputs' variance. Errors this small are the integration's, or rounding.
_NEGLIGIBLE = 1e-10
# A solve to a loose tolerance may leave this many steps' gain.
_STEPS_LEFT = 100


def final_reason(objective: Objective, at: Evaluation, normal: Normal, tolerance: float) -> str:
    """It has converged if a Gauss-Newton step would move it by less than a standard error.

    That is the relative offset criterion of Bates and Watts, Technometrics 23 (1981). Short steps
    alone prove nothing: a jump in the cost, or the edge of the physics' domain, causes them too.
    """
    gradient, diagonal = normal.gradient, normal.diagonal()
    damping = _DAMPING * np.maximum(diagonal, objective.least_damping(at))
    movable = (objective.lower < objective.upper) & (diagonal > 0)
    try:
        # An unknown that the step takes beyond a bound stays where it is.
        while True:
            step = -normal.solve(gradient, damping, movable)
            beyond = movable & ((at.v + step < objective.lower) | (at.v + step > objective.upper))
            if not beyond.any():
                break
            movable &= ~beyond
    except LinAlgError:
        return CONVERGED
    predicted = -float(step @ gradient + step @ normal.times(step) / 2)
    # A loss of the user's borrows the squared loss's Hessian, which is too flat if it is larger.
    errors = at.run.outputs[:, : objective.y.shape[1]] - objective.y
    if abs(at.cost) > (squares := float(np.sum(objective.weights * errors**2)) / len(errors)):
        predicted *= squares / abs(at.cost)
    problem = objective.problem
    least = _NEGLIGIBLE * float(problem.weights_under(objective.start.noise) @ problem.variance)
    allowed = abs(at.cost) * max(1 / objective.y.size, _STEPS_LEFT * tolerance) + least
    return STALLED if predicted > allowed else CONVERGED
