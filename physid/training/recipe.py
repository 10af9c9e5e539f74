"""The stages of a fit: the physics alone, the residual, pruning, the final fit, validation."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from physid.analysis.integration import FinerSteps
from physid.cost.losses import Loss
from physid.cost.sparsity import NO_SPARSITY
from physid.training.consensus import consensus
from physid.training.criterion import PathPoint
from physid.training.finer import finer_steps
from physid.training.problem import Estimate, Problem
from physid.training.scaling import scaled
from physid.training.scheduler import Apart, Job
from physid.training.search import errors_of, finish, search, solve
from physid.training.selection import select_terms
from physid.training.settings import Settings
from physid.training.solver import Effort
from physid.training.starts import DEFAULT_WEIGHT, choose_weight, prune, run_start, sparsity_of

# The samples on which terms are chosen and folds are refitted. The final fit uses all.
_DICTIONARY_SAMPLES, _SHAPED_SAMPLES, _VALIDATION_SAMPLES = 25_000, 4_000, 25_000
# Starts times samples that a default fit spends, and the limits on its starts.
_START_BUDGET, _FEWEST_STARTS, _MOST_STARTS = 50_000, 12, 48
_FOLD_ITERATIONS, _BLOCKS_PER_FOLD = 15, 4


@dataclass
class Progress:
    """What the recipe has reached. It is whole enough to make a result from at any time."""

    best: Estimate
    stage: str = "physics"
    physics: Estimate | None = None
    members: list[Estimate] = field(default_factory=list)
    path: list[PathPoint] = field(default_factory=list)
    validation_rmse: float | None = None
    finer: FinerSteps = FinerSteps()  # noqa: RUF009 (immutable)


def recipe(
    problem: Problem, settings: Settings, progress: Progress, last_loss: Loss | None
) -> Job[None]:
    """`last_loss` is a loss that is not least squares, to finish on by L-BFGS."""
    guess = progress.best
    estimate = yield from search(problem.keeping(()), settings, guess)
    if estimate.cost == math.inf:
        return
    progress.best = progress.physics = estimate
    if problem.signature.terms and settings.max_terms != 0:
        progress.best = estimate = yield from _residual(
            problem, settings, progress, estimate, guess
        )
    squared = problem
    # Segments would need their links, which L-BFGS does not have.
    if last_loss and not estimate.cut.length:
        progress.stage = "own loss"
        problem = replace(problem, cost=replace(problem.cost, loss=last_loss))
        settings = settings.with_optimizer(name="lbfgs")
        progress.best = estimate = yield from _finish(problem, settings, estimate)
    if settings.folds:
        progress.stage = "validation"
        progress.validation_rmse = yield from _cross_validate(problem, settings, estimate)
    if problem.equations.scheme.fixed:
        progress.stage = "validation"
        progress.finer = yield from finer_steps(squared, settings, estimate)


def _residual(
    problem: Problem, settings: Settings, progress: Progress, physics: Estimate, guess: Estimate
) -> Job[Estimate]:
    shaped = bool(problem.signature.inner)
    part, rows = problem.excerpt(_SHAPED_SAMPLES if shaped else _DICTIONARY_SAMPLES)
    if not settings.staged:
        part, rows = problem, slice(None)
    base = scaled(part, replace(physics, states=physics.states[rows]))
    first = base.p.copy()
    first[problem.signature.physical] = guess.p[problem.signature.physical]
    guess = guess.moved(p=first, states=guess.states[rows])
    progress.stage = "choosing terms"
    if part is not problem:
        base = yield from solve(part, settings, base, base.cut, Effort(10, 1e-4))

    if (
        not shaped
        and settings.sparsity_weight is None
        and settings.second_order
        and settings.staged
    ):
        chosen, progress.path = yield from select_terms(part, settings, base, guess)
    else:
        weight = settings.sparsity_weight
        sparsity = sparsity_of(settings, DEFAULT_WEIGHT * base.misfit if weight is None else weight)
        if weight is None and settings.second_order:
            found, progress.path = yield from choose_weight(part, settings, base)
            if found is None:
                return physics
            sparsity = found
        progress.stage = "residual"
        count = settings.starts or _default_starts(part, settings)
        origin = base if settings.staged else guess
        members = yield Apart(run_start(part, settings, origin, sparsity, i) for i in range(count))
        members = [member for member in members if member.cost < math.inf] or [base]
        progress.members = members if len(members) > 1 else []
        progress.stage = "pruning"
        chosen = yield from consensus(part, settings, members)
        if (shaped and part is problem and chosen.support) or not settings.staged:
            return chosen
        # The ℓ1 price has chosen a dictionary's terms; it need not shrink them too.
        chosen = chosen if shaped else chosen.moved(sparsity=NO_SPARSITY)

    progress.stage = "final fit"
    if chosen.support:
        final = yield from _finish(
            problem, settings, problem.restored(chosen, rows, physics.states)
        )
        final = (yield from prune(problem, settings, final)) if shaped else final
        if final.misfit < physics.misfit or (final.cut != physics.cut and final.cost < math.inf):
            return final
    return physics


def _default_starts(problem: Problem, settings: Settings) -> int:
    if not (problem.signature.inner and settings.second_order and problem.equations.traced):
        return 1
    return int(np.clip(_START_BUDGET // len(problem.drive), _FEWEST_STARTS, _MOST_STARTS))


def _finish(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    narrow, start = problem.narrowed(estimate)
    return replace((yield from finish(narrow, settings, start)), support=estimate.support)


def _cross_validate(problem: Problem, settings: Settings, estimate: Estimate) -> Job[float | None]:
    """The RMSE on blocks of the training outputs that are hidden in turn from a refit."""
    narrow, start = problem.narrowed(estimate)
    part, rows = narrow.excerpt(_VALIDATION_SAMPLES)
    start = start.moved(states=start.states[rows])
    blocks = _BLOCKS_PER_FOLD * settings.folds + 1
    block = np.concatenate([np.arange(n) * blocks // n for n in np.diff(part.drive.bounds)])
    # A record's first block is never hidden: nothing else would hold its initial state.
    fold = np.where(block > 0, block % settings.folds, -1)
    limit = _FOLD_ITERATIONS * (1 if settings.second_order else 10)
    settings = settings.with_optimizer(max_iterations=limit)
    refits = yield [
        solve(
            replace(part, y=np.where(fold[:, None] == i, np.nan, part.y)),
            settings,
            start,
            start.cut,
        )
        for i in range(settings.folds)
    ]
    errors = np.concatenate([errors_of(part, refit)[fold == i] for i, refit in enumerate(refits)])
    finite = all(refit.cost < math.inf for refit in refits) and not np.isnan(errors).all()
    return part.rmse(errors) if finite else None
