"""What happens around the training steps: the progress bar, TensorBoard and checkpoints."""

import math
import time
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm.auto import tqdm

from physid.analysis.stability import stability_of
from physid.errors import PhysidError, warn
from physid.search.progress import CHECKING
from physid.solve.optimizers.solver import Solver
from physid.training.searching import Search

_CHECKPOINT_SECONDS = 2.0
# Logging and checkpoints each wait until they are at most this share of the time.
_OVERHEAD = 0.01


class ProgressBar(pl.Callback):
    def __init__(self, search: Search, shown: bool | None) -> None:
        self._search, self._hidden = search, None if shown is None else not shown
        self._bar: tqdm | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_bar": None}

    def on_train_start(self, *_: object) -> None:
        self._bar = tqdm(desc="physics", unit=" steps", leave=False, disable=self._hidden)

    def on_train_batch_end(self, *_: object) -> None:
        search = self._search
        assert self._bar is not None
        self._bar.set_description(search.progress.stage, refresh=False)
        if search.leader:
            self._bar.set_postfix(cost=f"{search.leader.best.cost:.4g}", refresh=False)
        self._bar.update(search.iterations - self._bar.n)

    def on_train_end(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: object) -> None:
        self.on_train_end()


class Scalars(pl.Callback):
    """Logs the start of lowest cost: each cost term, each parameter, and the gradient's health."""

    def __init__(self, search: Search, folder: Path) -> None:
        self._search, self._due, self._advised = search, 0.0, False
        self._logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)

    def on_train_batch_end(self, *_: object) -> None:
        began, search = time.perf_counter(), self._search
        last_of_stage = search.progress.stage != search.leader_stage or search.scheduler.done
        early = began < self._due and not last_of_stage
        if not search.leader or search.leader_stage == CHECKING or early:
            return
        metrics, advice = _metrics(search.leader)
        self._logger.log_metrics(metrics, search.iterations)
        if advice and not self._advised:
            self._logger.experiment.add_text("stability/advice", advice, search.iterations)
            self._advised = True
        self._due = began + (time.perf_counter() - began) / _OVERHEAD

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: object) -> None:
        self._logger.hparams = dict(module.hparams)
        self._logger.finalize("success")

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, *_: object) -> None:
        self.on_train_end(trainer, module)


def _metrics(solver: Solver) -> tuple[dict[str, float], str]:
    at, objective = solver.best, solver.objective
    signature, drive = objective.problem.signature, at.run.drive
    stability = stability_of(
        objective.engine, at.p, at.run.states, drive, at.gradient / len(drive), objective.n_physical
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
    def __init__(self, search: Search, path: Path) -> None:
        self._search, self._path, self._due = search, path, 0.0

    def on_train_batch_end(self, *_: object) -> None:
        if (began := time.perf_counter()) >= self._due:
            try_checkpoint(self._search, self._path)
            self._due = began + max(_CHECKPOINT_SECONDS, (time.perf_counter() - began) / _OVERHEAD)

    def on_train_end(self, *_: object) -> None:
        try_checkpoint(self._search, self._path)


def try_checkpoint(search: Search, path: Path) -> None:
    """A checkpoint is there to save work, so one that cannot be written must not end the fit."""
    checkpoint = search.checkpoint()
    try:
        checkpoint.save(path)
    except PhysidError as error:
        warn(f"A checkpoint is left out, so a resumed run would repeat some work. {error}")
