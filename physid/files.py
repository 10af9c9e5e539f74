"""Writing files so that a failure damages nothing."""

import os
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from physid.errors import PhysidError

StrPath = str | os.PathLike[str]


def write_atomically(path: StrPath, content: bytes | str) -> None:
    """Replace `path` with `content` in one step, or leave it as it was."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise PhysidError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier file of that name is "
            "untouched. Free some space, or choose a folder that exists and that you may write to."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def make_folder(path: StrPath) -> Path:
    """Create a folder if need be, and make sure now that it can be written to."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise PhysidError(
            f"Cannot write to the folder {folder}: {error.strerror or error}. Free some space, or "
            "choose a folder that you may write to."
        ) from error
    return folder
