"""Checks of the physics before a fit, and of the integration step after it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, PhysidWarning, listed
from physid.model.fitted import escape
from physid.model.signature import Signature
from physid.rollout.equations import evaluate, slopes
from physid.rollout.scheme import MOST_SUBSTEPS
from physid.training.objective import Objective
from physid.training.problem import Cut, Estimate, Problem

# The largest |eigenvalue|·step at which a decaying mode still decays.
_STABLE_STEP = {"euler": 2.0, "rk4": 2.78}
_SAMPLES = 5000


def check_physics(problem: Problem, guess: Estimate) -> None:
    """Refuse what no optimiser can mend, and warn of a step that is too coarse."""
    signature, equations = problem.signature, problem.equations
    if equations.traced:
        used = equations.dynamics.used("p") | equations.outputs.used("p")  # type: ignore[union-attr]
        unused = [
            p.name for p in signature.parameters if not p.fixed and used.isdisjoint(p.indices)
        ]
        if unused:
            raise PhysidError(
                f"{signature.name} never uses {listed(unused)}, so no data can determine it. "
                "Use it in dynamics or observe, remove it, or declare it with fixed=True."
            )
    firsts = problem.drive.bounds[:-1]
    x, u = guess.states[firsts], problem.drive.u[firsts]
    variables = [*signature.states, *signature.inputs]
    columns = dict(enumerate(signature.states))
    columns |= {len(variables) + i: signature.labels[i] for i in signature.physical}
    for method, names, function in (
        ("dynamics", signature.states, equations.dynamics),
        ("observe", signature.outputs, equations.outputs),
    ):
        values = evaluate(function, x, u, guess.p)[:, : len(names), None]
        table = np.dstack([values, slopes(function, x, u, guess.p)[:, : len(names), list(columns)]])
        for record, row, column in np.argwhere(~np.isfinite(table))[:1]:
            point = zip(variables, np.append(x[record], u[record]), strict=True)
            what = f"derivative by {list(columns.values())[column - 1]}" if column else "value"
            raise PhysidError(
                f"{signature.name}.{method} has no finite {what} for {names[row]!r} at the first "
                f"guess ({', '.join(f'{n} = {v:.4g}' for n, v in point)}). Guard roots, logarithms "
                "and divisions, as in torch.sqrt(x.clamp(min=1e-9)), or start elsewhere with x0=."
            )
    if advice := _stiffness(problem, guess):
        warnings.warn(f"At the first guess, {advice}", PhysidWarning, stacklevel=4)


def divergence(problem: Problem, guess: Estimate) -> str:
    """Where the first guess diverges, in words; empty if it does not."""
    drive = problem.drive
    for record in range(len(drive.bounds) - 1):
        start, stop = drive.bounds[record : record + 2]
        run = problem.engine.rollout(guess.p, guess.states[start], drive.window(start, stop))
        run = run._replace(outputs=run.outputs[:, : problem.y.shape[1]])
        if where := escape(run, problem.signature):
            return where + f" of record {record + 1}" * (len(drive.bounds) > 2)
    return ""


def failure(problem: Problem, guess: Estimate, horizon: str) -> PhysidError:
    """The error for a fit that found no finite model at all."""
    where = divergence(problem, guess) or "the states stay finite, but the cost overflows"
    shorter = ', fit on short horizons (optimizer="lm" with horizon="auto")' * (horizon != "auto")
    return PhysidError(
        f"{problem.signature.name} diverges from the first guess: {where}. Try a guess that is "
        f"stable, bound the parameters, set the initial state with x0={shorter}, or check the "
        f"signs in dynamics. {_stiffness(problem, guess).capitalize()}".strip()
    )


def _stiffness(problem: Problem, estimate: Estimate) -> str:
    equations, scheme = problem.equations, problem.equations.scheme
    if not scheme.continuous:
        return ""
    x, u = estimate.states[:1], problem.drive.u[:1]
    matrix = slopes(equations.dynamics, x, u, estimate.p)[0, :, : equations.n_states]
    rates = np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))
    fastest = np.abs(rates[rates.real <= 0]).max(initial=0)
    dt = np.delete(problem.drive.steps, problem.drive.bounds[1:] - 1).max()
    if fastest * dt / scheme.substeps <= _STABLE_STEP[scheme.integrator]:
        return ""
    return (
        f"the integration step of {dt / scheme.substeps:.3g} s is too coarse for a time constant "
        f"of {1 / fastest:.3g} s. Set substeps = {int(np.ceil(fastest * dt))} in the physics."
    )


def integration_warning(problem: Problem, estimate: Estimate) -> str:
    """Whether halving the integration step would move the outputs by much of their error."""
    scheme = problem.equations.scheme
    if not scheme.continuous or 2 * scheme.substeps > MOST_SUBSTEPS:
        return ""

    def outputs(substeps: int) -> Array:
        equations = replace(problem.equations, scheme=replace(scheme, substeps=substeps))
        objective = Objective(
            replace(problem, equations=equations), estimate, Cut(_SAMPLES, estimate.cut.length)
        )
        at = objective.evaluate(objective.v0)
        return at.run.outputs[:, : problem.y.shape[1]] - problem.y[objective.rows]

    with np.errstate(all="ignore"):
        errors, finer = outputs(scheme.substeps), outputs(2 * scheme.substeps)
        change, error = (
            np.sqrt(np.nanmean(e**2 / problem.variance)) for e in (errors - finer, errors)
        )
    if change <= max(error / 2, 1e-4):
        return ""
    other = ' or integrator = "rk4"' * (scheme.integrator == "euler")
    return (
        f"The integration step is too coarse: halving it moves the outputs by {change:.1%} of "
        f"their spread, against a fit error of {error:.1%}, so the parameters make up for the "
        f"integrator. Set substeps = {4 * scheme.substeps}{other} in the physics."
    )


def penalty_notes(problem: Problem, estimate: Estimate) -> list[str]:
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


def pairing_notes(signature: Signature, records: Sequence[Record]) -> list[str]:
    """Where several columns were matched by their order alone, say how."""
    notes = []
    for record in records:
        for given, wanted in (
            (record.inputs, signature.inputs),
            (record.outputs, signature.outputs),
        ):
            if given and len(wanted) > 1 and not set(wanted) <= set(given):
                pairs = ", ".join(f"{a} as {b}" for a, b in zip(given, wanted, strict=True))
                notes.append(
                    f"The data's names differ from the physics', so their order decides: {pairs}."
                )
    return list(dict.fromkeys(notes))
