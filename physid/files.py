"""Writing files so that a failure damages nothing, and text that any console can show."""

import os
import sys
import tempfile
import time
import unicodedata
import uuid
from contextlib import suppress
from pathlib import Path

from physid.errors import PhysidError

StrPath = str | os.PathLike[str]
_PAUSES = 0.01, 0.03, 0.1, 0.3, 0.6, 1.0  # in seconds
_SPELLINGS = {"√": "sqrt", "−": "-", "≤": "<=", "≥": ">=", "≈": "~", "‖": "|", "·": "*", "×": "x"}
_SPELLINGS |= {"²": "^2", "³": "^3", "ᵀ": "'", "±": "+/-", "°": "deg", "λ": "lambda"}


def write_atomically(path: StrPath, content: bytes | str) -> None:
    """Replace `path` with `content` in one step, or leave it as it was."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target)
    except OSError as error:
        raise PhysidError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier file of that name is "
            "untouched. Free some space, or choose a folder that exists and that you may write to."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a virus scanner or an indexer has either file open, which is brief."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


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


def printable(text: str) -> str:
    """With the characters that standard output cannot encode spelled out, as under cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(each if each.encode(encoding, "ignore") else _spelled(each) for each in text)


def _spelled(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character)
    if (name := unicodedata.name(plain[0], "")).startswith("GREEK"):
        plain = name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower()
    return _SPELLINGS.get(character) or plain.encode("ascii", "ignore").decode() or "?"
