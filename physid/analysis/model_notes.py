"""What a user should know before relying on a fitted model, in plain words."""

import numpy as np

from physid.analysis.after_fit import FAILED, INTERRUPTED, POOR
from physid.analysis.integration import FinerSteps, coarse_steps
from physid.analysis.linearized import Check, Linearized
from physid.analysis.pitfalls import without_gradient, wrapping
from physid.analysis.terms import takeovers
from physid.analysis.uncertainty import Identifiability
from physid.arrays import Array
from physid.errors import listed
from physid.model.escape import CHATTER, escape

SIMULATED = "The data is simulated, not measured."
WITHHELD = "Withheld, because the fit failed."


def model_notes(line: Linearized, stop_reason: str, found: Check, finer: FinerSteps) -> list[str]:
    """`found` is the identifiability check, or its refusal."""
    model, failed, notes = line.model, stop_reason == FAILED, []
    known = found if isinstance(found, Identifiability) else None
    if stop_reason == INTERRUPTED:
        notes.append("The fit was interrupted. This is the best model so far, not pruned.")
    if not failed and (known is None or known.entangled or known.at_bound):
        notes.append(found.verdict)
    if where := escape(line.run, model.signature):
        return notes + [f"The fit failed: {where}."] * failed
    bars = known.std_errors[: len(model.signature.physical)] if known else None
    notes += filter(None, [coarse_steps(model, finer, bars)])
    notes += [CHATTER] * line.drive.chatters
    for name, errors, y in zip(model.outputs, line.errors.T, line.y.T, strict=True):
        notes += wrapping(name, errors, y) or ([] if failed else _quality(name, errors, y))
    rows = np.linspace(0, len(line.y) - 1, 500 if model.equations.traced else 30).astype(int)
    # A failed fit has no check that could have ruled any parameter out.
    alone = [group[0] for group in known.entangled if len(group) == 1] if known else []
    notes += without_gradient(line, rows, [*model.signature.labels.values()] if failed else alone)
    if not failed and (shared := takeovers(model, line.run.states[rows], line.inputs(rows))):
        pairs = listed([f"{name} (by {term})" for name, term in shared.items()])
        notes.append(
            f"The residual is taking over the job of {pairs}. Compare the physics-only values, "
            "and bound or fix such a parameter, or narrow what the residual may see."
        )
    return notes


def _quality(name: str, errors: Array, y: Array) -> list[str]:
    missed, spread = np.sqrt(np.nanmean(errors**2)), np.nanstd(y)
    # Without the largest twentieth of the errors, so that spikes are told from a poor fit.
    usual = np.nanquantile(np.abs(errors), 0.95)
    if missed > max(2 * usual, 0.01 * spread) and spread > 0:
        return [
            f"A few errors of {name} dwarf the rest, the largest at sample "
            f"{np.nanargmax(np.abs(errors))}, and they inflate the RMSE and the error bars. "
            "If they are outliers, set them to NaN."
        ]
    if missed > POOR * spread > 0:
        return [
            f"The fit of {name} is poor: its error is {missed / spread:.0%} of its spread. "
            "Check the physics, the units and the first guesses."
        ]
    return []
