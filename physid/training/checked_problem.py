"""A fit's arguments, checked and turned into a problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

from physid.analysis.findings.before_fit import check_physics, pairing_findings
from physid.analysis.findings.pitfalls import pitfalls
from physid.cost.losses import Loss, squared
from physid.data.record import Record
from physid.errors import PhysidError, notices, warn
from physid.findings import Finding, as_finding
from physid.model.binding import Binding
from physid.model.residual.effects import Wanted
from physid.search.settings import Settings
from physid.solve.problem import Estimate, Problem
from physid.solve.setup import pose
from physid.symbolic.program import Program
from physid.training.options import FitOptions


@dataclass(frozen=True, eq=False)
class CheckedProblem:
    binding: Binding
    records: list[Record]
    settings: Settings
    problem: Problem
    guess: Estimate
    own_loss: bool  # whether the loss is a function of the user's
    findings: list[Finding]
    wanted: Wanted | None  # the effects to search

    @property
    def searched(self) -> tuple[Problem, Loss | None]:
        """The problem as the search takes it, and a loss that Gauss-Newton cannot."""
        if not (self.own_loss and self.settings.gauss_newton):
            return self.problem, None
        cost = self.problem.cost
        return replace(self.problem, cost=replace(cost, loss=squared)), cost.loss


def checked_problem(
    binding: Binding,
    records: list[Record],
    settings: Settings,
    wanted: Wanted | None,
    options: FitOptions,
) -> CheckedProblem:
    with one_thread(), notices() as notes:
        problem, guess = pose(
            binding,
            records,
            x0=options.x0,
            loss=options.loss,
            weights=options.weights,
            penalties=options.penalties,
            noise=options.noise,
            process_noise=options.process_noise,
        )
    for note in notes:
        warn(note)
    if problem.signature.has_process_noise and settings.horizon not in ("auto", "full"):
        raise PhysidError(
            "With process_noise=, the filter corrects the state at every sample. Leave "
            f"horizon={settings.horizon!r} out; model.predict takes any number of steps."
        )
    if wanted and not settings.chooses_terms:
        raise PhysidError(
            'effects() needs optimizer="lm" and staged=True, and takes no sparsity_weight. '
            "max_terms limits their number."
        )
    if wanted and not (
        problem.equations.traced
        and all(isinstance(t.function, Program) for t in problem.equations.x0_equations)
    ):
        raise PhysidError(
            "effects() rewrites the equations, so the physics, x0 and any penalty must compile. "
            "Mend the line that the warning names."
        )
    findings = [*map(as_finding, notes), *pairing_findings(problem.signature, records)]
    check_physics(problem.keeping(()), guess)
    findings += pitfalls(binding, problem, records)
    return CheckedProblem(
        binding, records, settings, problem, guess, callable(options.loss), findings, wanted
    )


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Several BLAS threads would fight the workers, and change results in the last digit."""
    counts = [(each, count) for each in _libraries() if (count := each.get_num_threads()) != 1]
    for library, _ in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
