"""`fit`, which joins the training layer to the result that the report layer makes of it."""

import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from physid.data.record import Record
from physid.errors import PhysidError, PhysidWarning
from physid.files import StrPath, make_folder
from physid.model.physics import Physics
from physid.model.residual import SparseResidual
from physid.model.signature import as_records
from physid.report.result import FitResult
from physid.training.settings import CHECKPOINT, MODEL, Optimizer, Settings


def fit(
    physics: Physics,
    records: Record | Sequence[Record],
    residual: SparseResidual | None = None,
    *,
    x0: Any = None,
    loss: Any = "squared",
    weights: Any = None,
    penalties: Any = (),
    sparsity_weight: float | None = None,
    weight_decay: float | None = None,
    max_terms: int | None = None,
    optimizer: str | Optimizer = "lm",
    horizon: str = "auto",
    staged: bool = True,
    starts: int | None = None,
    folds: int = 0,
    seed: int = 0,
    workers: int | None = None,
    folder: StrPath | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> FitResult:
    """Fit the parameters, the initial states and the residual on free-run simulation error.

    `physics` is left as it is. docs/api.md describes every argument. Ctrl-C raises
    KeyboardInterrupt and SIGTERM SystemExit, each with the best fit so far as its `result`.
    """
    optimizer = optimizer if isinstance(optimizer, Optimizer) else Optimizer(optimizer)
    settings = Settings(
        optimizer, horizon, staged, sparsity_weight, weight_decay, max_terms, starts, folds, seed
    )
    training = as_records(records)
    objective = {"x0": x0, "loss": loss, "weights": weights, "penalties": penalties}
    with _claimed(folder, resume) as place:
        # Lightning takes seconds to import, so it waits until there is something to train.
        from physid.training.train import train

        outcome = train(physics, training, residual, objective, settings, workers, place, progress)
        result = FitResult(outcome)
        try:
            if place is not None:
                result.model.save(place / MODEL)
            if outcome.signal == signal.SIGINT:
                raise KeyboardInterrupt
            if outcome.signal is not None:
                raise SystemExit(128 + outcome.signal)
        except BaseException as stop:
            stop.result = result  # type: ignore[attr-defined]
            raise
    return result


@contextmanager
def _claimed(folder: StrPath | None, resume: bool) -> Iterator[Path | None]:
    if folder is None:
        if resume:
            raise PhysidError("resume=True needs the folder= that holds the checkpoint.")
        yield None
        return
    place = make_folder(folder)
    lock = FileLock(place / ".lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise PhysidError(f"Another fit is running in {place}. Choose another folder.") from None
    try:
        holds_model, holds_checkpoint = (place / MODEL).exists(), (place / CHECKPOINT).exists()
        if (holds_checkpoint and not resume) or (holds_model and not holds_checkpoint):
            again = ", or set resume=True to go on with that run" * holds_checkpoint
            raise PhysidError(f"{place} already holds a run. Choose another folder{again}.")
        if resume and not holds_checkpoint:
            warnings.warn(
                f"{place} holds no checkpoint, so the fit starts afresh.",
                PhysidWarning,
                stacklevel=4,
            )
        yield place
    finally:
        lock.release()
