"""What a user should know before relying on a fitted model, in plain words."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from physid.analysis.findings.after_fit import CHECK_THE_PHYSICS, FAILED, INTERRUPTED
from physid.analysis.findings.discretisation import DiscretisationCheck, coarse_steps
from physid.analysis.findings.pitfalls import without_gradient, wrapping
from physid.analysis.linearized import Check, Linearized
from physid.analysis.residual_covariance import ResidualCovariance
from physid.analysis.sparsity.terms import takeovers
from physid.analysis.uncertainty import Identifiability
from physid.arrays import Array
from physid.errors import listed
from physid.findings import Finding
from physid.model.divergence import escape, integration_notices
from physid.model.fitted.core import Fitted
from physid.model.noise.base import Noise
from physid.model.noise.models import CONSTANT, POISSON, PROPORTIONAL, is_counted, variances
from physid.solve.correlation import correlation

SIMULATED = Finding(
    "simulated_data",
    "The data is simulated, not measured.",
    "Fit measured data before you draw conclusions about the real system.",
)
WITHHELD = "Withheld, because the fit failed."
_EXACT = 1e-4  # errors under this share of the spread are the integration's
_SLOW = 0.4  # correlation of neighbouring errors


def model_findings(
    line: Linearized,
    stop_reason: str,
    found: Check,
    finer: DiscretisationCheck,
    noise: tuple[Noise, ...],
) -> Iterator[Finding]:
    """`found` is the identifiability check, or its refusal, and `noise` what that saw."""
    model, failed = line.model, stop_reason == FAILED
    known = found if isinstance(found, Identifiability) else None
    if stop_reason == INTERRUPTED:
        yield Finding(
            "interrupted",
            "The fit was interrupted. This is the best model so far, not pruned.",
            "Fit again, with resume=True if the fit had a folder.",
        )
    if known and known.undetermined:
        yield _undetermined(model, known)
    elif not (failed or known):
        yield Finding("no_error_bars", found.verdict, f"{CHECK_THE_PHYSICS}.")
    if where := escape(line.run, model.signature):
        if failed:
            yield Finding("fit_failed", f"The fit failed: {where}.", f"{CHECK_THE_PHYSICS}.")
        return
    bars = known.std_errors[: len(model.signature.physical)] if known else None
    yield from coarse_steps(model, finer, bars)
    yield from integration_notices(line.drive)
    alike = (
        line.errors
        / np.sqrt(variances(noise, line.run.outputs, model.signature.sigma(line.records)) + 1e-300)
        if noise
        else line.errors
    )
    if model.signature.has_process_noise:
        alike = line.errors * np.sqrt(line.weights)
    for name, errors, y, own in zip(model.outputs, line.errors.T, line.y.T, alike.T, strict=True):
        yield from wrapping(name, errors, y) or ([] if failed else _outliers(name, errors, y, own))
    rows = np.linspace(0, len(line.y) - 1, 500 if model.equations.traced else 30).astype(int)
    # A failed fit has no check that could have ruled any parameter out.
    alone = [group[0] for group in known.entangled if len(group) == 1] if known else []
    yield from without_gradient(line, rows, [*model.signature.labels.values()] if failed else alone)
    if not failed and (shared := takeovers(model, line.run.states[rows], line.inputs(rows))):
        pairs = listed([f"{name} (by {term})" for name, term in shared.items()])
        yield Finding(
            "residual_overlaps_physics",
            f"The residual is taking over the job of {pairs}.",
            "Compare the physics-only values, and bound or fix such a parameter, or narrow what "
            "the residual may see.",
        )


def _undetermined(model: Fitted, found: Identifiability) -> Finding:
    if not (faulty := undetermined_parameters(model, found)):
        remedy = f"If you know {abridged(found.undetermined)}, give it in x0=."
        return Finding("x0_undetermined", found.verdict, remedy)
    if found.fix:
        remedy = f"Fix {abridged(found.fix)} at a known value (fixed=True)."
    elif found.at_bound:
        remedy = (
            f"Check the bound of {abridged(found.at_bound)}, and the physics that it belongs to."
        )
    else:
        names = abridged(faulty)
        remedy = f"Record data in which {names} matters more, or fix it, or give it a prior_sd."
    return Finding("undetermined", found.verdict, remedy)


def parameter_names(model: Fitted, found: Identifiability) -> list[str]:
    states = tuple(f"{name}(0)" for name in model.states)
    return [name for name in found.names if not name.startswith(states)]


def undetermined_parameters(model: Fitted, found: Identifiability) -> list[str]:
    return [name for name in parameter_names(model, found) if name in found.undetermined]


def abridged(names: Sequence[str]) -> str:
    return listed(names if len(names) < 6 else [*names[:4], f"{len(names) - 4} more"])


def noise_findings(line: Linearized, scatter: ResidualCovariance) -> list[Finding]:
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
            Finding(
                "noise_grows",
                f"The noise of {listed(list(better))} grows with the signal. The error bars count "
                "that.",
                f"For closer estimates, fit with noise={choice}.",
            )
        )
    if scatter.excess > 1:
        notes.append(
            Finding(
                "excess_noise",
                f"The errors are {scatter.excess:.2g} times what sigma or Poisson noise allows, so "
                "the "
                "error bars follow the errors instead.",
                "Check the stated deviations, and the physics.",
            )
        )
    return notes


def _outliers(name: str, errors: Array, y: Array, alike: Array) -> list[Finding]:
    """`alike` are the errors, each as a share of its own noise level."""
    missed, spread = np.sqrt(np.nanmean(errors**2)), np.nanstd(y)
    # Without the largest twentieth of the errors, so that spikes are told from a poor fit.
    spiky = all(np.nanmean(e**2) > 4 * np.nanquantile(e**2, 0.95) for e in (errors, alike))
    if not (spiky and missed > 0.01 * spread > 0):
        return []
    return [
        Finding(
            "outliers",
            f"A few errors of {name} dwarf the rest, the largest at sample "
            f"{np.nanargmax(np.abs(errors))}, and they inflate the RMSE and the error bars.",
            "If they are outliers, set them to NaN.",
        )
    ]
