"""Running the LightningModule quietly, on a pool of threads, until it ends or a signal comes."""

import itertools
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from physid.training.callbacks import Checkpoints, ProgressBar, Scalars
from physid.training.module import Identification
from physid.training.settings import CHECKPOINT


def run_trainer(
    module: Identification, folder: Path | None, run: str, progress: bool | None
) -> int | None:
    """Train to the end. If a signal stops it first, return that signal's number."""
    bar, logger = ProgressBar(progress), None
    callbacks: list[pl.Callback] = [bar]
    if folder is not None:
        logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
        callbacks += [Checkpoints(folder / CHECKPOINT, run), Scalars()]
    with ExitStack() as stack:
        stack.callback(bar.close)
        stack.enter_context(_quiet())
        caught = stack.enter_context(_stopping_on_signals(module))
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=1,
            precision="32-true",  # Leaves the float64 tensors, and PyTorch's default type, alone.
            # Each fit is one process, even inside a cluster job.
            plugins=[LightningEnvironment()],
            max_epochs=1,
            logger=logger or False,
            callbacks=callbacks,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(module, itertools.count())
        except SIGTERMException:
            caught.append(signal.SIGTERM)
        finally:
            if logger:
                logger.finalize("success")
    return caught[0] if caught else None


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [
        logging.getLogger(f"lightning.{part}.utilities.rank_zero") for part in ("pytorch", "fabric")
    ]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _stopping_on_signals(module: Identification) -> Iterator[list[int]]:
    """The first signal lets the solvers finish their step; a second one acts as it always did."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if main
    }

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def stop(number: int, _: Any) -> None:
        caught.append(number)
        module.scheduler.stopping = True
        restore()

    for number in earlier:
        signal.signal(number, stop)
    try:
        yield caught
    finally:
        restore()
