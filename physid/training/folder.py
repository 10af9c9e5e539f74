"""The folder in which a fit keeps its files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from physid.errors import PhysidError, warn
from physid.files import StrPath, make_folder

MODEL, CHECKPOINT = "model.json", "checkpoint.pt"


@contextmanager
def locked(folder: StrPath | None) -> Iterator[None]:
    if folder is None:
        yield
        return
    lock = FileLock(make_folder(folder) / ".lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise PhysidError(f"Another fit is running in {folder}. Choose another folder.") from None
    try:
        yield
    finally:
        lock.release()


def claimed(folder: StrPath | None, resume: bool) -> Path | None:
    """The folder, made if need be. One that holds another run is refused."""
    if folder is None:
        if resume:
            raise PhysidError("resume=True needs the folder= that holds the checkpoint.")
        return None
    place = make_folder(folder)
    holds_model, holds_checkpoint = (place / MODEL).exists(), (place / CHECKPOINT).exists()
    if (holds_checkpoint and not resume) or (holds_model and not holds_checkpoint):
        again = ", or set resume=True to go on with that run" if holds_checkpoint else ""
        raise PhysidError(f"{place} already holds a run. Choose another folder{again}.")
    if resume and not holds_checkpoint:
        message = f"{place} holds no checkpoint, so the fit starts afresh."
        warn(message)
    return place
