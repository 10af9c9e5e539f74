"""Text files, which may be compressed: their bytes, within the limits on size."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from physid.data import table
from physid.data.text.layout import HEAD_LINES
from physid.errors import PhysidError

# Opens a file's bytes, unpacked.
Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_BLOCK = 2**22
_CODECS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: io.BufferedReader(pa.input_stream(str(path), "zstd")),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


def text_bytes(path: Path, start: bytes) -> Opener:
    for magic, codec in _CODECS.items():
        if start.startswith(magic):
            return _checked(path, partial(codec, path))

    def opener() -> IO[bytes]:
        return path.open("rb")

    if path.stat().st_size > table.MAX_ROWS:
        _measure(path, opener)
    return opener


def member_bytes(path: Path, name: str) -> Opener:
    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    return _checked(path, opener)


def _checked(path: Path, opener: Opener) -> Opener:
    """Unpack it once and keep nothing: no header's word for the size can be trusted."""
    with table.decoding(path, "a compressed file"):
        _measure(path, opener)
    return opener


def _measure(path: Path, opener: Opener) -> None:
    size = feeds = returns = 0
    with opener() as file:
        while block := file.read(_BLOCK):
            if not size and block[257:262] == b"ustar":
                raise PhysidError(f"{path} is a tar archive. Unpack it first.")
            size += len(block)
            feeds += block.count(b"\n")
            returns += 0 if feeds else block.count(b"\r")
            table.check_size(path, rows=max(feeds, returns) - HEAD_LINES, size=size)
