"""Identify the simulated tanks, then drive them to a set-point by predictive control.

python examples/tanks_mpc.py        (needs the "casadi" extra)
"""

import casadi
import numpy as np

import physid
from physid.systems import Tanks, simulate_cts, step_rig

SET_POINT, HORIZON = 7.0, 40


def controller(model):
    """A function from the state and the model's present error to the next pump voltage."""
    step, problem = model.to_casadi(), casadi.Opti()
    pump, start, error = problem.variable(1, HORIZON), problem.parameter(2), problem.parameter()
    _, levels = step.mapaccum(HORIZON)(start, pump)
    problem.minimize(
        casadi.sumsqr(levels + error - SET_POINT) + 5 * casadi.sumsqr(casadi.diff(pump))
    )
    problem.subject_to(problem.bounded(0.5, pump, 4.0))
    problem.set_initial(pump, 3.0)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return problem.to_function("control", [start, error], [pump[0]])


def control(model, steps=200):
    """The rig's level at each step. Only that level is measured, so the model runs alongside."""
    choose, step, rng = controller(model), model.to_casadi(), np.random.default_rng(0)
    rig, state, error, levels = (5.0, 5.0), model.x0, 0.0, []
    for _ in range(steps):
        measured = rig[1] + 0.02 * rng.normal()
        # Feeding the smoothed error back removes the offset that an imperfect model would leave.
        error += 0.1 * (measured - float(step(state, 0)[1]) - error)
        pump = float(choose(state, error))
        rig, state = step_rig(*rig, pump), step(state, pump)[0]
        levels.append(rig[1])
    return np.array(levels)


def identify():
    residual = physid.SparseResidual(["softplus", "tanh"], variables={"upper": ["upper", "pump"]})
    return physid.fit(
        Tanks(), simulate_cts()["train"], residual, sparsity_weight=1e-4, starts=8
    ).model


if __name__ == "__main__":
    levels = control(identify())
    print(f"Simulated tanks, set-point {SET_POINT} V. Every 100 s: {levels[24::25].round(2)}")
