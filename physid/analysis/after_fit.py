"""What a user should know of how a fit went."""

import math

import numpy as np

from physid.analysis.before_fit import divergence
from physid.analysis.integration import MEND
from physid.errors import listed
from physid.solve.measures import errors_of, growth_of
from physid.solve.objective import Objective
from physid.solve.problem import Cut, Estimate, Problem
from physid.solve.solver import CONVERGED, DIVERGED, OUT_OF_ITERATIONS
from physid.solve.stall import STALLED

FAILED, INTERRUPTED = "failed", "interrupted"
# Errors against the outputs' spread. Their means alone would give 1.
POOR, _FAILED = 0.5, 1.2
# Of an error in the state, over a typical segment.
_GROWING = 1.5


@np.errstate(all="ignore")
def judged(problem: Problem, guess: Estimate, best: Estimate) -> tuple[str, list[str]]:
    """Why the fit stopped, and notes on it. If it failed, the first says so."""
    reason, notes = best.stop_reason, []
    narrow = problem.narrowed(best) if problem.signature.terms else (problem, best)
    missed = problem.share(errors_of(*narrow)) if best.cost < math.inf else math.inf
    if missed > _FAILED and reason in (CONVERGED, DIVERGED, STALLED):
        reason = FAILED
        notes.append(
            f"The fit failed: its error is {missed:.3g} times the outputs' spread, so their means "
            "would do better. The parameters mean nothing, and get no error bars. Check the "
            "physics, the units, the first guesses and x0"
            + ("." if problem.signature.levels else "; with disturbances, fit with process_noise=.")
        )
    if (
        missed < POOR
        and len(best.history) > 1
        and not (problem.signature.levels or best.cut.loose)
        and (where := divergence(problem.keeping(()), guess))
    ):
        notes.append(
            f"The first guess diverges: {where}. The fit recovered by way of short horizons."
        )
    if best.cut.length and not best.cut.loose:
        notes.append(_segments_note(*narrow))
    if problem.cost.penalties and best.cost < math.inf:
        notes += _penalty_notes(*narrow)
    return reason, notes + _solver_notes(problem, best, reason)


def _solver_notes(problem: Problem, best: Estimate, reason: str) -> list[str]:
    notes = []
    lower, upper = problem.x0_bounds
    x0 = best.states[problem.drive.bounds[:-1]]
    if (stuck := (((x0 == lower) | (x0 == upper)) & (lower < upper)).any(axis=0)).any():
        names, n = np.array(problem.signature.all_states), len(problem.signature.states)
        if states := listed(names[:n][stuck[:n]].tolist()):
            notes.append(
                f"The initial state of {states} is stuck at a bound, or at the edge of the "
                "physics' domain, and is taken as known."
            )
        if carried := listed(names[n:][stuck[n:]].tolist()):
            notes.append(f"In some records {carried} is stuck at a bound, with no error bar.")
    if reason == OUT_OF_ITERATIONS and not best.sparsity.weight:
        notes.append(
            "The fit stopped at its iteration limit. Raise the optimiser's max_iterations."
        )
    if reason == DIVERGED:
        notes.append(
            "The fit stopped where the derivatives are not finite. Guard roots, logarithms and "
            "divisions, as in torch.sqrt(x.clamp(min=1e-9))."
        )
    if taken_back := sum(int(np.isinf(history[:, 0]).sum()) for history in best.history):
        notes.append(
            f"{taken_back} step(s) made the rollout non-finite, and were taken back. "
            "A lower learning rate, clipping or a Barrier would avoid that."
        )
    return notes


def _segments_note(problem: Problem, estimate: Estimate) -> str:
    """Why a fit ended in segments. Only the equations themselves can be chaotic."""
    scheme = problem.equations.scheme
    exact = problem.under_control() if scheme.fixed else problem
    cause = "The model is chaotic or unstable, so no free run can follow the whole record."
    if not growth_of(exact, estimate) > _GROWING:
        cause = "The equations are stable, and yet no free run follows the whole record."
        # On uneven times, the integration may be unstable in the longest intervals alone.
        if growth_of(problem, estimate, 1.0) > _GROWING * max(growth_of(exact, estimate, 1.0), 1):
            cause = f"The equations are stable, but their integration is not ({scheme}). {MEND}"
    return (
        f"{cause} It was fitted on segments of {estimate.cut.length} samples, and the training "
        "error is theirs. If disturbances push it, as in a closed loop, fit with process_noise=."
    )


def _penalty_notes(problem: Problem, estimate: Estimate) -> list[str]:
    objective = Objective(problem, estimate, Cut(length=estimate.cut.length))
    terms = objective.evaluate(objective.v0).terms
    price = sum(terms.get(kind, 0.0) for kind in ("barrier", "inequality", "equality"))
    if price <= max(0.1 * abs(terms["loss"]), 1e-6 * (problem.weights @ problem.variance)):
        return []
    return [
        f"The penalties cost {price:.2g} beside a loss of {terms['loss']:.2g}, so they pull the "
        "parameters away from the data. A barrier reaches about 5 / sharpness inside its bound, in "
        "the value's own units; Param(min=, max=) bounds a parameter with no bias."
    ]
