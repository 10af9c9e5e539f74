"""`Identification`, which joins the LightningModule to the result that the report makes of it."""

import signal
import time
from collections.abc import Mapping, Sequence
from typing import Any

import lightning.pytorch as pl
import torch

from physid.data.record import Record
from physid.files import StrPath
from physid.model.physics import Physics
from physid.model.residual.dictionary import SparseResidual
from physid.report.result import FitResult
from physid.solve.optimizers.options import Optimizer
from physid.training.arguments import Arguments, arguments_of, as_callbacks
from physid.training.callbacks import try_checkpoint
from physid.training.folder import CHECKPOINT, MODEL, locked
from physid.training.loop import Signals, run_trainer
from physid.training.module import Training


class Identification(Training):
    """A fit as a LightningModule, for a Trainer of your own. It takes `fit`'s arguments.

    `cell` holds a copy of the physics, and `x0` each record's initial state. docs/lightning.md says
    what a step does with each optimiser.
    """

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
        arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        own = as_callbacks(arguments.pop("callbacks"))
        del arguments["progress"]
        super().__init__(arguments_of(**arguments), own, progress)

    def result(self) -> FitResult:
        """For the present values or, in a search, the best so far."""
        with torch.inference_mode(False), torch.enable_grad():
            return FitResult(self._outcome())


class _Fit(Identification):
    def __init__(self, parts: Arguments, progress: bool | None) -> None:
        Training.__init__(self, parts, [], progress)


def run_fit(callbacks: Any, logger: Any, progress: bool | None, **options: Any) -> FitResult:
    callbacks = as_callbacks(callbacks)
    watched = bool(callbacks or logger or options["validation"] is not None)
    with locked(options["folder"]), torch.inference_mode(False), torch.enable_grad():
        parts = arguments_of(**options, searches=True, in_slices=not watched)
        search, folder = parts.search, parts.folder
        assert search is not None
        with Signals(search.scheduler) as signals:
            began = time.perf_counter()
            try:
                with signals.breaking_off():
                    # Setting up a Trainer takes longer than a whole small fit.
                    if not (watched or folder or progress):
                        search.head_start()
                    if not search.scheduler.done:
                        run_trainer(_Fit(parts, progress), callbacks, logger, folder)
            finally:
                search.stop()
            seconds = time.perf_counter() - began
            result = FitResult(search.outcome(seconds))
            try:
                if folder is not None:
                    if signals.caught:
                        try_checkpoint(search, folder / CHECKPOINT)
                    result.model.save(folder / MODEL)
                if signals.caught[:1] == [signal.SIGINT]:
                    raise KeyboardInterrupt
                if signals.caught:
                    raise SystemExit(128 + signals.caught[0])
            except BaseException as stop:
                stop.result = result  # type: ignore[attr-defined]
                raise
    return result
