"""What happens around the training steps: the progress bar, TensorBoard and checkpoints."""

import math
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
from tqdm.auto import tqdm

from physid.analysis.stability import stability_of
from physid.training.checkpoint import save_checkpoint
from physid.training.solver import Solver

_CHECKPOINT_SECONDS = 2.0
# Logging and checkpoints each wait until they are at most this share of the time.
_OVERHEAD = 0.01


class ProgressBar(pl.Callback):
    def __init__(self, shown: bool | None) -> None:
        self._bar = tqdm(
            desc="physics", unit=" steps", leave=False, disable=None if shown is None else not shown
        )

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self._bar.set_description(module.progress.stage, refresh=False)
        if module.leader:
            self._bar.set_postfix(cost=f"{module.leader.best.cost:.4g}", refresh=False)
        self._bar.update(module.iterations - self._bar.n)

    def close(self) -> None:
        self._bar.close()


class Scalars(pl.Callback):
    """Logs the start of lowest cost: each cost term, each parameter, and the gradient's health."""

    def __init__(self) -> None:
        self._due, self._advised = 0.0, False

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        began, solver = time.perf_counter(), module.leader
        last_of_stage = module.progress.stage != module.leader_stage or module.scheduler.done
        if (
            not solver
            or module.leader_stage == "validation"
            or (began < self._due and not last_of_stage)
        ):
            return
        assert trainer.logger is not None
        metrics, advice = _metrics(solver)
        trainer.logger.log_metrics(metrics, module.iterations)
        if advice and not self._advised:
            trainer.logger.experiment.add_text("stability/advice", advice, module.iterations)  # type: ignore[attr-defined]
            self._advised = True
        self._due = began + (time.perf_counter() - began) / _OVERHEAD


def _metrics(solver: Solver) -> tuple[dict[str, float], str]:
    at, objective = solver.best, solver.objective
    signature, drive = objective.problem.signature, at.run.drive
    stability = stability_of(
        objective.engine, at.p, at.run.states, drive, at.slope / len(drive), objective.n_physical
    )
    metrics = {
        "train/cost": at.cost,
        **{f"train/{name}": value for name, value in at.terms.items()},
        "train/gradient_norm": solver.history[-1][1] if solver.history else math.nan,
        "train/active_terms": np.sum(
            np.abs(at.v[objective.coefficients]) > solver.settings.threshold
        ),
        **{f"parameters/{signature.labels[i]}": at.p[i] for i in signature.physical},
        "stability/gradient_sum": stability.gradient_sum,
        "stability/growth_rate": stability.growth_rate,
        "stability/escape_step": -1 if stability.escape_step is None else stability.escape_step,
    }
    finite = {name: float(value) for name, value in metrics.items() if math.isfinite(value)}
    return finite, "" if stability.stable else stability.verdict


class Checkpoints(pl.Callback):
    def __init__(self, path: Path, run: str) -> None:
        self._path, self._run, self._due = path, run, 0.0

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        began = time.perf_counter()
        if began >= self._due or trainer.should_stop:
            save_checkpoint(self._path, self._run, module.scheduler.states())
            self._due = began + max(_CHECKPOINT_SECONDS, (time.perf_counter() - began) / _OVERHEAD)
