"""`Identification`, which joins the LightningModule to the result that the report makes of it."""

import signal
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch

from physid.arrays import as_json
from physid.data.record import Record
from physid.errors import PhysidError, require_number
from physid.files import StrPath
from physid.model.cell import cell_on_a_copy
from physid.model.declaration import scheme_of, signature_of
from physid.model.physics import Physics
from physid.model.residual import SparseResidual, effects_of, with_spare_terms
from physid.model.signature import as_records
from physid.report.result import FitResult
from physid.search.settings import Settings
from physid.solve.optimizer import Optimizer
from physid.training.callbacks import Checkpoints, ProgressBar, Scalars
from physid.training.checkpoint import Checkpoint
from physid.training.folder import CHECKPOINT, MODEL, claimed, locked
from physid.training.loop import Signals, run_trainer
from physid.training.module import Training
from physid.training.posed import posed
from physid.training.searching import Search


class Identification(Training):
    """A fit as a LightningModule, for a Trainer of your own. It takes `fit`'s arguments.

    `cell` holds a copy of the physics, and `x0` each record's initial state. docs/lightning.md says
    what a step does with each optimiser.
    """

    # `fit` searches with every optimiser, and in slices of time while nobody watches its steps.
    _always_searches = _in_slices = False

    def __init__(
        self,
        physics: Physics,
        records: Record | Sequence[Record],
        residual: SparseResidual | None = None,
        *,
        x0: Any = None,
        loss: Any = "squared",
        weights: Any = None,
        noise: Any = None,
        process_noise: Any = None,
        penalties: Any = (),
        sparsity_weight: float | None = None,
        weight_decay: float | None = None,
        max_terms: int | None = None,
        optimizer: str | Optimizer | Mapping[str, Any] = "lm",
        horizon: str | int = "auto",
        staged: bool = True,
        starts: int | None = None,
        folds: int = 0,
        seed: int = 0,
        workers: int | None = None,
        folder: StrPath | None = None,
        resume: bool = False,
        progress: bool | None = False,
        validation: Record | Sequence[Record] | None = None,
        callbacks: pl.Callback | Sequence[pl.Callback] = (),
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            optimizer = (
                Optimizer(**optimizer) if isinstance(optimizer, Mapping) else Optimizer(optimizer)
            )
        settings = Settings(
            optimizer,
            horizon,
            staged,
            sparsity_weight,
            weight_decay,
            max_terms,
            starts,
            folds,
            seed,
        )
        if workers is not None:
            require_number("workers", workers, 1, whole=True)
        searches = self._always_searches or settings.needs_search
        if not searches and (folder is not None or resume):
            raise PhysidError(
                f"With {optimizer.name!r}, keep a run with Lightning's ModelCheckpoint and "
                "ckpt_path=, in place of folder= and resume=."
            )
        training, own = as_records(records), as_callbacks(callbacks)
        watched = [] if validation is None else as_records(validation)
        place, stored = claimed(folder, resume), None
        with torch.inference_mode(False), torch.enable_grad():
            if place is not None and (place / CHECKPOINT).exists():
                stored = Checkpoint.load(place / CHECKPOINT)
            # Version 1 had no spare terms and took one RK4 step, and a run goes on as it began.
            old, names = stored and stored.version == 1, signature_of(physics)
            if wanted := effects_of(residual, names.inputs + names.states + names.outputs):
                residual = None
            if isinstance(residual, SparseResidual) and settings.chooses_terms and not old:
                residual = with_spare_terms(residual, names.states, names.inputs)
            cell = cell_on_a_copy(physics, residual)
            if old and scheme_of(cell.physics).integrator == "auto":
                cell.physics.integrator = "rk4"
            objective = {"loss": loss, "weights": weights, "penalties": penalties, "noise": noise}
            fit = posed(
                cell, training, settings, wanted, x0=x0, process_noise=process_noise, **objective
            )
            searches = searches or fit.problem.has_levels
            search = Search(fit, workers, self._in_slices) if searches else None
            if search and stored:
                search.resume(stored)
            super().__init__(cell, fit, search, watched)
        self._callbacks = own
        if search:
            self._callbacks += [ProgressBar(search, progress)] * (progress is not False)
            if place is not None:
                self._callbacks += [Checkpoints(search, place / CHECKPOINT), Scalars(search, place)]
        self.save_hyperparameters(as_json(asdict(settings), str))

    def configure_callbacks(self) -> list[pl.Callback]:
        return self._callbacks

    def result(self) -> FitResult:
        """For the present values or, in a search, the best so far."""
        with torch.inference_mode(False), torch.enable_grad():
            return FitResult(self._outcome())


class _WatchedFit(Identification):
    _always_searches = True

    def run(self, callbacks: list[pl.Callback], logger: Any, folder: StrPath | None) -> FitResult:
        assert self._search is not None
        with Signals(self._search.scheduler) as signals:
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    run_trainer(self, signals, callbacks, logger, folder)
            finally:
                self._search.stop()
            result = self.result()
            try:
                if folder is not None:
                    if signals.caught:
                        self._search.checkpoint().save(Path(folder, CHECKPOINT))
                    result.model.save(Path(folder, MODEL))
                if signals.caught[:1] == [signal.SIGINT]:
                    raise KeyboardInterrupt
                if signals.caught:
                    raise SystemExit(128 + signals.caught[0])
            except BaseException as stop:
                stop.result = result  # type: ignore[attr-defined]
                raise
        return result


class _Fit(_WatchedFit):
    _in_slices = True


def run_fit(callbacks: Any, logger: Any, **options: Any) -> FitResult:
    callbacks = as_callbacks(callbacks)
    watched = callbacks or logger or options["validation"] is not None
    with locked(options["folder"]):
        module = (_WatchedFit if watched else _Fit)(**options)
        return module.run(callbacks, logger, options["folder"])


def as_callbacks(given: Any) -> list[pl.Callback]:
    callbacks = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(each, pl.Callback) for each in callbacks):
        raise PhysidError(
            f"callbacks must be instances of lightning.pytorch.Callback, got {given!r}."
        )
    return callbacks
