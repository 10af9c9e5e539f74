"""Fetching one file out of a published archive, once."""

import io
import tempfile
import time
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from filelock import FileLock

from physid.errors import PhysidError
from physid.files import write_atomically

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class DownloadFailed(PhysidError):
    """Nothing was stored. The message is the reason alone."""


@dataclass(frozen=True)
class Archive:
    """A zip file on the web, at addresses that are tried in turn. The times are in seconds."""

    urls: tuple[str, ...]
    sha256: str
    max_bytes: int
    silence_timeout: float = 60.0
    total_timeout: float = 300.0  # of one attempt
    retries: int = 2  # at each address


def download(archive: Archive, names: Sequence[str], folder: Path) -> Path:
    """Put the first of `names` that the archive holds into `folder`, unless one is there."""
    attempts = len(archive.urls) * (archive.retries + 1)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".download.lock", timeout=(attempts + 1) * archive.total_timeout):
            # Another job may have fetched it while this one waited.
            for name in names:
                if (folder / name).exists():
                    return folder / name
            name, content = _extract(_fetch(archive), names)
            write_atomically(folder / name, content)
    except (OSError, PhysidError) as error:
        raise DownloadFailed(str(error).rstrip(".")) from error
    return folder / name


def _fetch(archive: Archive) -> bytes:
    import pooch

    def downloader(url: str, path: str, _: object) -> None:
        with _Limited(path, archive) as file:
            pooch.HTTPDownloader(timeout=archive.silence_timeout)(url, file, None)

    reasons = []
    for url in archive.urls:
        with tempfile.TemporaryDirectory() as scratch:
            registry, retries = {"archive": f"sha256:{archive.sha256}"}, archive.retries
            source = pooch.Pooch(scratch, "", registry, {"archive": url}, retries)
            try:
                return Path(source.fetch("archive", downloader=downloader)).read_bytes()
            except (OSError, ValueError) as error:
                wrong = str(error).startswith("SHA256 hash")
                reasons.append(f"{url}: {'its SHA-256 checksum is wrong' if wrong else error}")
    raise DownloadFailed("; ".join(reasons))


class _Limited(io.FileIO):
    """A file that refuses more bytes, or more time, than the archive may take."""

    def __init__(self, path: str, archive: Archive) -> None:
        super().__init__(path, "w")
        self._archive, self._deadline = archive, time.monotonic() + archive.total_timeout

    def write(self, block: "ReadableBuffer") -> int:
        if self.tell() + memoryview(block).nbytes > self._archive.max_bytes:
            raise DownloadFailed(f"the server sent more than {self._archive.max_bytes:,} bytes")
        if time.monotonic() > self._deadline:
            raise DownloadFailed(f"it took more than {self._archive.total_timeout:g} s")
        return super().write(block)


def _extract(content: bytes, names: Sequence[str]) -> tuple[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {PurePosixPath(member).name: member for member in archive.namelist()}
        for name in names:
            if name in members:
                return name, archive.read(members[name])
    raise DownloadFailed(f"the archive does not hold {' or '.join(names)}")
