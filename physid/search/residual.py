"""From the fitted physics to the fit with its residual terms."""

import math
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.cost.sparsity import NO_SPARSITY
from physid.search.consensus import consensus
from physid.search.criterion import PathPoint
from physid.search.horizons import finish
from physid.search.jobs import Job, beside, side_by_side, solve, within
from physid.search.progress import Progress
from physid.search.selection import select_terms
from physid.search.settings import Settings
from physid.search.starts import DEFAULT_WEIGHT, choose_weight, prune, run_start, sparsity_of
from physid.search.trial import FAR_BETTER, note_on, rungs, tried, untried
from physid.search.validation import with_terms
from physid.solve.problem import Estimate, Problem
from physid.solve.scaling import scaled
from physid.solve.solver import Effort

# The samples on which terms are chosen. The final fit uses all.
_DICTIONARY_SAMPLES, _SHAPED_SAMPLES = 25_000, 4_000
# Starts times samples that a default fit spends, and the limits on its starts.
_START_BUDGET, _FEWEST_STARTS, _MOST_STARTS = 50_000, 12, 48


def fit_residual(
    problem: Problem, settings: Settings, progress: Progress, physics: Estimate, guess: Estimate
) -> Job[Estimate]:
    terms, staged = problem.signature.terms, settings.staged
    budget = _SHAPED_SAMPLES if problem.signature.inner else _DICTIONARY_SAMPLES
    part, rows = problem.excerpt(budget if staged else len(problem.drive))
    base, guess = _on_excerpt(part, rows, physics, guess)
    progress.stage = "choosing terms"
    asked = part.keeping([j for j, term in enumerate(terms) if not term.spare])
    if part is not problem:
        base = yield from solve("excerpt", asked, settings, base, base.cut, Effort(10, 1e-4))
    automatic = settings.chooses_terms
    job = _under_a_price(asked, settings, progress, base, guess)
    priced, (ladder, path) = yield from beside(job, _dictionary(part, settings, base, guess))
    if priced and not staged:
        return priced
    progress.path = progress.path or path
    contenders = [priced] if priced and priced.support else []
    contenders += [ladder[i] for i in rungs(len(ladder))]
    if not contenders:
        return physics
    chosen: Estimate | None = contenders[0]
    if settings.gauss_newton:
        progress.stage = "trying terms"
        chosen = yield from within("trial", _proven(part, settings, progress, base, contenders))
    if chosen is None:
        return physics
    shaped = problem.signature.shaped(chosen.support)
    if automatic and not shaped:
        progress.path = path
    if shaped and part is problem:
        return chosen
    progress.stage = "final fit"
    # The ℓ1 price has chosen a dictionary's terms; it need not shrink them too.
    start = problem.restored(chosen, rows, physics.states)
    start = start if shaped else start.moved(sparsity=NO_SPARSITY)
    return (yield from within("final", _final_fit(problem, settings, start, physics)))


def _dictionary(
    problem: Problem, settings: Settings, base: Estimate, guess: Estimate
) -> Job[tuple[list[Estimate], list[PathPoint]]]:
    """`select_terms` among those of a fixed shape, where the choice is ours."""
    terms = problem.signature.terms
    plain = [j for j, term in enumerate(terms) if not term.inner]
    spare = any(term.spare for term in terms) and problem.equations.traced
    if not settings.chooses_terms or (problem.signature.inner and not spare):
        return [], []
    ladder, path = yield from select_terms(problem.keeping(plain), settings, base, guess)
    ladder = [replace(e, support=tuple(plain[j] for j in e.support)) for e in ladder if e.support]
    return ladder, path


def _proven(
    problem: Problem,
    settings: Settings,
    progress: Progress,
    physics: Estimate,
    fits: list[Estimate],
) -> Job[Estimate | None]:
    """The first that passes the trial, unless a later one does far better there."""
    bare = replace(physics, cut=fits[0].cut)
    own = [with_terms(problem, settings, physics, fit) for fit in (bare, *fits)]
    scores = yield from tried(settings, own[0], own[1:])
    passed = [
        (score.ratio, fit) for score, fit in zip(scores, fits, strict=True) if score.margin < 1
    ]
    if not passed:
        progress.notes.append(note_on("residual terms", scores, not settings.chooses_terms))
        return None if settings.chooses_terms else fits[0]
    progress.notes += untried("residual terms", scores)
    least = min(ratio for ratio, _ in passed)
    return next(fit for ratio, fit in passed if ratio < FAR_BETTER * least)


def _on_excerpt(
    part: Problem, rows: Array | slice, physics: Estimate, guess: Estimate
) -> tuple[Estimate, Estimate]:
    """The fitted physics and the first guess, both with the terms scaled to the fitted run."""
    base = scaled(part, replace(physics, states=physics.states[rows]))
    first, physical = base.p.copy(), part.signature.physical
    first[physical] = guess.p[physical]
    return base, guess.moved(p=first, states=guess.states[rows])


def _under_a_price(
    problem: Problem, settings: Settings, progress: Progress, base: Estimate, guess: Estimate
) -> Job[Estimate | None]:
    """All terms under an ℓ1 price, from many starts, then pruned. None if no term pays."""
    if settings.chooses_terms and not problem.signature.inner:
        return None
    weight = settings.sparsity_weight
    sparsity = sparsity_of(settings, DEFAULT_WEIGHT * base.misfit if weight is None else weight)
    members: list[Estimate] = []
    if weight is None and settings.gauss_newton:
        found, progress.path, members = yield from choose_weight(problem, settings, base)
        if found is None:
            return None
        sparsity = found
    progress.stage = "residual"
    count, origin = (
        settings.starts or _starts(problem, settings),
        base if settings.staged else guess,
    )
    members = members[:count] if settings.staged else []
    numbers = range(len(members), count)
    jobs = {str(i): run_start(problem, settings, origin, sparsity, i) for i in numbers}
    members += yield from side_by_side("starts", jobs, long=True)
    members = [member for member in members if member.cost < math.inf] or [base]
    progress.members = members if len(members) > 1 else []
    progress.stage = "pruning"
    return (yield from consensus(problem, settings, members))


def _starts(problem: Problem, settings: Settings) -> int:
    if not (problem.signature.inner and settings.gauss_newton and problem.equations.traced):
        return 1
    return int(np.clip(_START_BUDGET // len(problem.drive), _FEWEST_STARTS, _MOST_STARTS))


def _final_fit(
    problem: Problem, settings: Settings, start: Estimate, physics: Estimate
) -> Job[Estimate]:
    """The chosen terms on all the data, or the physics alone if they do not beat it there."""
    final = yield from finish_narrowed(problem, settings, start)
    if final.sparsity.weight or problem.signature.shaped(final.support):
        final = yield from prune(problem, settings, final)
    better = final.misfit < physics.misfit or (final.cut != physics.cut and final.cost < math.inf)
    return final if better else physics


def finish_narrowed(problem: Problem, settings: Settings, estimate: Estimate) -> Job[Estimate]:
    """`finish`, without computing the terms that are not in use."""
    narrow, start = problem.narrowed(estimate)
    return replace((yield from finish(narrow, settings, start)), support=estimate.support)
