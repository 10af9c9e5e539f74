"""The stages of a fit: the physics alone, the residual, a loss of the user's, the checks."""

import math
from dataclasses import replace

from physid.cost.losses import Loss
from physid.search.finer import finer_steps
from physid.search.horizons import search
from physid.search.jobs import Job, within
from physid.search.progress import CHECKING, Progress
from physid.search.residual import finish_narrowed, fit_residual
from physid.search.settings import Settings
from physid.search.validation import cross_validate
from physid.solve.problem import Problem


def recipe(
    problem: Problem, settings: Settings, progress: Progress, last_loss: Loss | None
) -> Job[None]:
    """`last_loss` is a loss that is not least squares, to finish on by L-BFGS."""
    guess, squared = progress.best, problem
    estimate = yield from within("physics", search(problem.keeping(()), settings, guess))
    if estimate.cost == math.inf:
        return
    progress.best = progress.physics = estimate
    if problem.signature.terms and settings.max_terms != 0:
        job = fit_residual(problem, settings, progress, estimate, guess)
        progress.best = estimate = yield from within("residual", job)
    # Segments would need their links, which L-BFGS does not have.
    if last_loss and not estimate.cut.length:
        progress.stage = "own loss"
        problem = replace(problem, cost=replace(problem.cost, loss=last_loss))
        settings = settings.with_optimizer(name="lbfgs")
        job = finish_narrowed(problem, settings, estimate)
        progress.best = estimate = yield from within("own loss", job)
    if settings.folds:
        progress.stage = CHECKING
        progress.validation_rmse = yield from cross_validate(problem, settings, estimate)
    if problem.equations.scheme.fixed:
        progress.stage = CHECKING
        progress.finer = yield from finer_steps(squared, settings, estimate)
