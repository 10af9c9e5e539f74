"""Writing files so that a failure damages nothing."""

import os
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
