"""What a user should know before relying on a fitted model, in plain words."""

import json

import numpy as np

from physid.analysis.after_fit import FAILED, INTERRUPTED, POOR
from physid.analysis.correlation import correlation
from physid.analysis.integration import FinerSteps, coarse_steps
from physid.analysis.linearized import Check, Linearized
from physid.analysis.pitfalls import without_gradient, wrapping
from physid.analysis.scatter import Scatter
from physid.analysis.terms import takeovers
from physid.analysis.uncertainty import Identifiability
from physid.arrays import Array
from physid.cost.likelihood import is_counted
from physid.errors import listed
from physid.model.escape import CHATTER, escape
from physid.model.noise import CONSTANT, POISSON, PROPORTIONAL, Noise, variances

SIMULATED = "The data is simulated, not measured."
WITHHELD = "Withheld, because the fit failed."
_EXACT = 1e-4  # errors under this share of the spread are the integration's
_SLOW = 0.4  # correlation of neighbouring errors


def model_notes(
    line: Linearized,
    stop_reason: str,
    found: Check,
    finer: FinerSteps,
    noise: tuple[Noise, ...],
    drift: str,
) -> list[str]:
    """`found` is the identifiability check, or its refusal, and `noise` what that saw.

    `drift` is the note of a fit on short horizons, which then explains a poor free run.
    """
    model, failed, notes = line.model, stop_reason == FAILED, []
    known = found if isinstance(found, Identifiability) else None
    if stop_reason == INTERRUPTED:
        notes.append("The fit was interrupted. This is the best model so far, not pruned.")
    if not failed and (known is None or known.undetermined):
        notes.append(found.verdict)
    if where := escape(line.run, model.signature):
        return notes + [f"The fit failed: {where}."] * failed
    bars = known.std_errors[: len(model.signature.physical)] if known else None
    notes += filter(None, [coarse_steps(model, finer, bars)])
    notes += [CHATTER] * line.drive.chatters
    alike = (
        line.errors
        / np.sqrt(variances(noise, line.run.outputs, model.signature.sigma(line.records)) + 1e-300)
        if noise
        else line.errors
    )
    if model.signature.levels:
        alike = line.errors * np.sqrt(line.weights)
    for name, errors, y, own in zip(model.outputs, line.errors.T, line.y.T, alike.T, strict=True):
        quality = [] if failed else _quality(name, errors, y, own, bool(drift))
        notes += wrapping(name, errors, y) or quality
    notes += filter(None, [drift])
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


def noise_notes(line: Linearized, scatter: Scatter) -> list[str]:
    """Where the errors are not what the fit took them for."""
    model = line.model
    better: dict[str, str] = {}
    for i, (name, noise) in enumerate(zip(model.outputs, scatter.noise, strict=True)):
        if noise.kind in (PROPORTIONAL, POISSON) and (
            not model.noise or model.noise[i].kind == CONSTANT
        ):
            y, errors = (each[line.seen[:, i], i] for each in (line.y, line.errors))
            sizes = np.sqrt(noise.variance(line.run.outputs[line.seen[:, i], i]))
            # A slow misfit is no noise, and a level that hardly varies gains nothing.
            memory = np.abs(correlation(errors / sizes, errors / sizes, 3)[1:]).max()
            if memory < max(_SLOW, 3 / np.sqrt(len(y))) and sizes.max() > _EXACT * y.std():
                counts = noise.kind == POISSON and is_counted(y) and 0.5 < noise.level < 2
                better |= (
                    {name: POISSON if counts else PROPORTIONAL}
                    if sizes.max() > 2 * sizes.min()
                    else {}
                )
    notes = []
    if better:
        same = len(better) == len(model.outputs) and len(set(better.values())) == 1
        choice = json.dumps(next(iter(better.values())) if same else better)
        notes.append(
            f"The noise of {listed(list(better))} grows with the signal. The error bars count "
            f"that. For closer estimates, fit with noise={choice}."
        )
    if scatter.excess > 1:
        notes.append(
            f"The errors are {scatter.excess:.2g} times what sigma or Poisson noise allows, so the "
            "error bars follow the errors instead. Check the deviations, and the physics."
        )
    return notes


def _quality(name: str, errors: Array, y: Array, alike: Array, drifts: bool) -> list[str]:
    """`alike` are the errors, each as a share of its own noise level."""
    missed, spread = np.sqrt(np.nanmean(errors**2)), np.nanstd(y)
    # Without the largest twentieth of the errors, so that spikes are told from a poor fit.
    spiky = all(np.nanmean(e**2) > 4 * np.nanquantile(e**2, 0.95) for e in (errors, alike))
    if spiky and missed > 0.01 * spread > 0:
        return [
            f"A few errors of {name} dwarf the rest, the largest at sample "
            f"{np.nanargmax(np.abs(errors))}, and they inflate the RMSE and the error bars. "
            "If they are outliers, set them to NaN."
        ]
    if missed > POOR * spread > 0 and not drifts:
        return [
            f"The fit of {name} is poor: its error is {missed / spread:.0%} of its spread. "
            "Check the physics, the units and the first guesses."
        ]
    return []
