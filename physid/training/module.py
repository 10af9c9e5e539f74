"""The LightningModule that holds the cost and drives every fit."""

import time
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl

from physid.cost.losses import Loss
from physid.model.cell import PhysicsCell
from physid.training.problem import WHOLE, Estimate, Problem
from physid.training.recipe import Progress, recipe
from physid.training.scheduler import Scheduler
from physid.training.settings import Settings
from physid.training.solver import Solver

# Lightning spends about a millisecond on a step, so a step should last a good while.
_STEP_SECONDS = 0.1
# On fewer samples a step is mostly Python, and threads only wait for each other.
_THREADED_SAMPLES = 3000


class Identification(pl.LightningModule):
    """One training step advances every start of the current stage.

    The optimisers keep one vector of unknowns for each start, so optimisation is manual, and the
    cell's own tensors take their values at the end.
    """

    def __init__(
        self,
        cell: PhysicsCell,
        problem: Problem,
        guess: Estimate,
        settings: Settings,
        last_loss: Loss | None,
        workers: int,
        states: dict[str, Any],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.cell, self.problem, self.progress = cell, problem, Progress(guess)
        job = recipe(problem, settings, self.progress, last_loss)
        # The other optimisers call PyTorch, whose threads do not survive a fork.
        forks, threads = settings.second_order, len(problem.drive) >= _THREADED_SAMPLES
        self.scheduler = Scheduler(job, workers, states, forks=forks, threads=threads)
        self.iterations = 0
        self.seconds = 0.0  # spent on the fit itself
        self.leader: Solver | None = None
        self.leader_stage = self.progress.stage
        self._passing = guess

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any) -> None:
        began, self.leader_stage = time.perf_counter(), self.progress.stage
        self.leader, scheduler = None, self.scheduler
        while not (scheduler.done or scheduler.stopping):
            worked = scheduler.advance()
            solvers = [each.solver for each in worked]
            self.iterations += sum(each.steps for each in worked)
            self.leader = min(solvers, key=lambda solver: solver.best.cost, default=self.leader)
            self._remember([s for s in solvers if self._is_free_run(s)])
            if (
                self.progress.stage != self.leader_stage
                or time.perf_counter() > began + _STEP_SECONDS
            ):
                break
        self.seconds += time.perf_counter() - began
        self.trainer.should_stop = scheduler.done or scheduler.stopping

    def best_so_far(self) -> Estimate:
        """The answer if the recipe is done; before that, the closest free run of any solver."""
        reached = self.progress.best
        if self.scheduler.done or self.progress.stage == "validation":
            return reached
        return min(reached, self._passing, key=lambda estimate: estimate.misfit)

    def _is_free_run(self, solver: Solver) -> bool:
        problem = solver.objective.problem
        whole = problem.y is self.problem.y and problem.cost is self.problem.cost
        return whole and solver.objective.cut == WHOLE

    def _remember(self, solvers: list[Solver]) -> None:
        closest = min(solvers, key=lambda solver: solver.best.misfit, default=None)
        if closest and closest.best.misfit < self._passing.misfit:
            estimate, terms = closest.estimate(), self.problem.signature.terms
            # The solver may have numbered only the terms that it kept.
            own = closest.objective.problem.signature.terms
            support = tuple(terms.index(own[j]) for j in estimate.support)
            self._passing = replace(estimate, support=support)
