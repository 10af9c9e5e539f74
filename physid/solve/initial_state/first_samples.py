"""The first samples on which a filter's likelihood is conditioned.

No disturbance has acted yet at a record's first sample, so its variance is the sensor's alone. If
the unknowns can match it exactly, a sensor without noise is infinitely likely. Such a sample's
variance gets no cost, as in the diffuse likelihood (Durbin and Koopman, 2012, section 7.2).
"""

import numpy as np

from physid.arrays import Array
from physid.solve.problem import Estimate, Problem
from physid.symbolic.evaluation import slopes


def matched_samples(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """The records and the outputs whose first sample the unknowns can match."""
    equations, drive, physical = problem.equations, problem.drive, problem.signature.physical
    starts, n = drive.bounds[:-1], equations.n_states
    u, measured = equations.inputs_at(drive, estimate.p, starts), ~np.isnan(problem.y[starts])
    reads = slopes(equations.outputs, estimate.states[starts], u, estimate.p) != 0
    reads = reads[:, : measured.shape[1]] & measured[:, :, None]

    # Each free state of a record, with or without a prior, can match one of its outputs.
    free = problem.x0_bounds[0] < problem.x0_bounds[1]
    moved = reads[:, :, :n] & free[:, None]
    matched = moved.any(axis=2)
    matched &= matched.cumsum(axis=1) <= moved.any(axis=1).sum(axis=1, keepdims=True)

    # Parameters act through the sensor or an initial-state equation, and the records share them.
    by_equation = np.zeros_like(free)
    for record, x0_equation in enumerate(
        drive.source.x0_equations[drive.rows][starts] if drive.source else ()
    ):
        by_equation[
            record, equations.x0_equations[x0_equation].states if x0_equation >= 0 else []
        ] = True
    by_parameters = (reads[:, :, :n] & by_equation[:, None]).any(axis=2)
    by_parameters |= reads[:, :, n + u.shape[1] :][:, :, physical].any(axis=2)
    unknowns = len(physical) + free[:, len(problem.signature.states) :].sum()
    # One sample that is left over keeps its sensor's noise above zero.
    enough = (by_parameters & ~matched).sum(axis=0) <= unknowns
    records, outputs = np.nonzero(matched | (by_parameters & enough))
    return records, outputs
