"""One whole fit: pose the problem, run the LightningModule, and make models of what it found."""

import copy
import math
import time
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from physid.analysis.integration import FinerSteps
from physid.arrays import Array
from physid.cost.losses import squared
from physid.data.record import Record
from physid.errors import PhysidWarning, listed, require_number
from physid.model.binding import scheme_of, signature_of
from physid.model.cell import PhysicsCell
from physid.model.fitted import Model, Start, fingerprint_of, ranges_of
from physid.model.physics import Physics
from physid.model.residual import SparseResidual
from physid.training import checks
from physid.training.checkpoint import fingerprint, load_checkpoint
from physid.training.criterion import PathPoint
from physid.training.loop import run_trainer
from physid.training.module import Identification
from physid.training.objective import Objective
from physid.training.problem import WHOLE, Estimate, Problem
from physid.training.search import errors_of
from physid.training.settings import CHECKPOINT, Settings, available_cores
from physid.training.setup import pose
from physid.training.solver import CONVERGED, DIVERGED, OUT_OF_ITERATIONS

# Errors against the outputs' spread. Their means alone would give 1.
_RECOVERED, _FAILED = 0.5, 1.2
FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a fit found, before any analysis."""

    records: list[Record]
    model: Model
    physics_only: Model | None
    members: list[Model]
    path: list[PathPoint]
    sparsity_weight: float | None
    validation_rmse: float | None
    finer: FinerSteps
    history: Array  # see Solver.history
    stop_reason: str
    notes: list[str]
    signal: int | None  # that stopped the fit early
    seconds: float
    overhead_seconds: float  # of those, in Lightning, logging and checkpoints


def train(
    physics: Physics,
    records: list[Record],
    residual: SparseResidual | None,
    objective: dict[str, Any],
    settings: Settings,
    workers: int | None,
    folder: Path | None,
    progress: bool | None,
) -> Outcome:
    """`objective` holds x0, loss, weights and penalties. A checkpoint in `folder` is resumed."""
    if workers is not None:
        require_number("workers", workers, 1, whole=True)
    signature_of(physics)
    cell = PhysicsCell(copy.deepcopy(physics).cpu(), residual)
    resumed = folder is not None and (folder / CHECKPOINT).exists()
    stored = load_checkpoint(folder / CHECKPOINT) if folder and resumed else None
    # Version 1 took one RK4 step by default, and a run goes on as it began.
    if stored and stored.version == 1 and scheme_of(cell.physics).integrator == "auto":
        cell.physics.integrator = "rk4"
    # Several BLAS threads would fight the workers, and change results in the last digit.
    with threadpool_limits(1, user_api="blas"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PhysidWarning)
            problem, guess = pose(cell, records, **objective)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=3)
        notes = [str(w.message) for w in caught if w.category is PhysidWarning]
        notes += checks.pairing_notes(problem.signature, records)
        bare = problem.keeping(())
        checks.check_physics(bare, guess)
        run = fingerprint(problem, guess, settings) if folder else ""
        last_loss = None
        if callable(objective["loss"]) and settings.second_order:
            last_loss = problem.cost.loss
            problem = replace(problem, cost=replace(problem.cost, loss=squared))
        states = stored.states_for(run) if stored else {}

        # Eager code holds the GIL, and swaps tensors in and out of one shared module.
        workers = (workers or available_cores()) if problem.equations.traced else 1
        began = time.perf_counter()
        module = Identification(cell, problem, guess, settings, last_loss, workers, states)
        with closing(module.scheduler):
            stopped_by = run_trainer(module, folder, run, progress)
        seconds = time.perf_counter() - began

        best, reached = module.best_so_far(), module.progress
        if best.cost == math.inf and not stopped_by:
            raise checks.failure(bare, guess, settings.horizon if settings.second_order else "full")
        if not module.scheduler.done:
            best = replace(best, stop_reason="interrupted")
        with np.errstate(all="ignore"):
            finite = best.cost < math.inf
            missed = problem.share(errors_of(*problem.narrowed(best))) if finite else math.inf
            if missed > _FAILED and best.stop_reason in (CONVERGED, DIVERGED):
                best = replace(best, stop_reason=FAILED)
                notes.insert(0, _failure_note(missed))
                warnings.warn(notes[0], PhysidWarning, stacklevel=3)
            divergence = checks.divergence(bare, guess) if missed < _RECOVERED else ""
            notes += _notes(problem, best, divergence)
        if last_loss and best.cut.length:
            notes.append("A fit in segments cannot use your own loss, so it is on squared errors.")

    def model_of(estimate: Estimate) -> Model:
        return _model(cell, problem, records, estimate)

    model = model_of(best)
    members = []
    if reached.members:
        # Members may have seen only an excerpt, so they keep the first record's state alone.
        template = model_of(replace(best, support=reached.members[0].support, cut=WHOLE))
        for member in reached.members:
            start = replace(template._starts[0], states=member.states[:1].copy())
            members.append(replace(template, _values=member.p, _starts=(start,)))
    return Outcome(
        records,
        model._pruned(),
        model_of(reached.physics)._keeping(()) if reached.physics else None,
        members,
        reached.path,
        best.sparsity.weight or None,
        reached.validation_rmse,
        reached.finer,
        np.concatenate([np.zeros((0, 2 + len(problem.signature.physical))), *best.history]),
        best.stop_reason,
        notes,
        stopped_by,
        seconds,
        seconds - module.seconds,
    )


def _model(
    cell: PhysicsCell, problem: Problem, records: Sequence[Record], estimate: Estimate
) -> Model:
    """With the terms in use and the rest of the dictionary. An idle shaped term has no shape."""
    cell._assign(estimate.p)
    signature, bounds = cell._signature(), problem.drive.bounds
    objective = Objective(problem, estimate, estimate.cut._replace(head=None))
    segments, starts = objective.drive.bounds, []
    for i, (record, (start, stop)) in enumerate(zip(records, pairwise(bounds), strict=True)):
        firsts = segments[(start <= segments) & (segments < stop)]
        fixed = (problem.x0_bounds[:, i] == estimate.states[start]).any(axis=0)
        starts.append(
            Start(fingerprint_of(signature, record), firsts - start, estimate.states[firsts], fixed)
        )
    ranges = ranges_of(estimate.states, problem.drive.u)
    units: dict[str, str] = {}
    for record in records:
        for given, own in ((record.inputs, signature.inputs), (record.outputs, signature.outputs)):
            aliases = own if not given or set(own) <= set(given) else given
            units |= {
                name: record.units[a]
                for name, a in zip(own, aliases, strict=True)
                if a in record.units
            }
    dt = records[0].dt
    even = dt and all(record.dt and math.isclose(record.dt, dt, rel_tol=1e-3) for record in records)
    source = {
        key: list(names) for key in ("inputs", "outputs") if (names := getattr(records[0], key))
    }
    # Weight decay leaves weights such as 1e-50, which only clutter the equations.
    p, inner = objective.p, signature.inner
    p[inner] = np.where(np.abs(p[inner]) < 1e-12, 0.0, p[inner])
    named = replace(signature, units=units | dict(signature.units))
    model = Model(
        named,
        cell._equations(),
        p,
        dt if even else None,
        tuple(starts),
        ranges,
        problem.weights,
        source,
    )
    return model._keeping(
        [j for j, term in enumerate(signature.terms) if j in estimate.support or not term.inner]
    )


def _failure_note(missed: float) -> str:
    return (
        f"The fit failed: its error is {missed:.3g} times the outputs' spread, so their means "
        "would do better. The parameters mean nothing, and get no error bars. Check the "
        "physics, the units, the first guesses and x0."
    )


def _notes(problem: Problem, best: Estimate, divergence: str) -> list[str]:
    notes = []
    if divergence:
        notes.append(
            f"The first guess diverges: {divergence}. The fit recovered by way of short horizons."
        )
    if best.cut.length:
        notes.append(checks.segments_note(*problem.narrowed(best)))
    if problem.cost.penalties and best.cost < math.inf:
        notes += checks.penalty_notes(*problem.narrowed(best))
    lower, upper = problem.x0_bounds
    x0 = best.states[problem.drive.bounds[:-1]]
    if (stuck := (((x0 == lower) | (x0 == upper)) & (lower < upper)).any(axis=0)).any():
        names = listed(np.array(problem.signature.states)[stuck].tolist())
        notes.append(f"The initial state of {names} is stuck at a bound, and is taken as known.")
    if best.stop_reason == OUT_OF_ITERATIONS and not best.sparsity.weight:
        notes.append(
            "The fit stopped at its iteration limit. Raise the optimiser's max_iterations."
        )
    if best.stop_reason == DIVERGED:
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
