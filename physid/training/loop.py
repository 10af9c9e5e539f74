"""The Trainer that `fit` runs: quiet, in one process, and able to stop on a signal."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from unittest.mock import patch

import lightning.pytorch as pl
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from physid.errors import ignoring
from physid.training.scheduler import Scheduler


class _StopNow(BaseException):
    """Lightning would turn a KeyboardInterrupt into an exit, and the result would be lost."""


class Signals:
    """The first signal lets the solvers finish their step, and the second breaks it off.

    After that, or when nothing is training, the usual handlers act again.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._earlier: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}
        self.caught: list[int] = []
        self._training = False

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            numbers = signal.SIGINT, signal.SIGTERM
            self._earlier = {number: signal.signal(number, self._stop) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def breaking_off(self) -> Iterator[None]:
        """What the second signal ends."""
        with suppress(_StopNow):
            try:
                self._training = True
                yield
            finally:
                self._training = False

    def _stop(self, number: int, _: FrameType | None) -> None:
        self.caught.append(number)
        self._scheduler.stopping = True
        if len(self.caught) > 1:
            self.__exit__()
            if self._training:
                raise _StopNow


def run_trainer(
    module: pl.LightningModule,
    callbacks: list[pl.Callback],
    logger: Logger | Sequence[Logger] | None,
    folder: Path | None,
) -> None:
    with _quiet(), as_only_process():
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=1,
            precision="32-true",  # Leaves the float64 tensors, and PyTorch's default type, alone.
            plugins=[LightningEnvironment()],
            # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt that it finds here.
            default_root_dir=Path(folder or ".") / "lightning_logs",
            max_epochs=-1,
            num_sanity_val_steps=0,
            inference_mode=False,
            logger=logger or False,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            enable_model_summary=False,
            callbacks=callbacks,
        )
        with suppress(SIGTERMException):
            trainer.fit(module)


@contextmanager
def as_only_process() -> Iterator[None]:
    """Each fit is its own run, even as one task of a cluster job. Only rank zero may log."""
    with patch.object(rank_zero_only, "rank", 0):
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [
        logging.getLogger(f"lightning.{part}.utilities.rank_zero") for part in ("pytorch", "fabric")
    ]
    thread = threading.get_ident()

    def shown(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or record.thread != thread

    with ignoring(module=r"lightning\."):
        for logger in loggers:
            logger.addFilter(shown)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(shown)
