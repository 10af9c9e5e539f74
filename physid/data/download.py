"""Fetching one file out of a published archive, once."""

import hashlib
import http.client
import io
import time
import urllib.request
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from filelock import FileLock

from physid.errors import PhysidError
from physid.files import write_atomically


class DownloadFailed(PhysidError):
    """Nothing was stored. The message is the reason alone."""


@dataclass(frozen=True)
class Archive:
    """A zip file on the web. The times are in seconds."""

    url: str
    sha256: str
    max_bytes: int
    silence_timeout: float = 10.0
    total_timeout: float = 120.0


def download(archive: Archive, names: Sequence[str], folder: Path) -> Path:
    """Put the first of `names` that the archive holds into `folder`, unless one is there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".download.lock", timeout=2 * archive.total_timeout):
            # Another job may have fetched it while this one waited.
            for name in names:
                if (folder / name).exists():
                    return folder / name
            name, content = _extract(_fetch(archive), names)
            write_atomically(folder / name, content)
    except (OSError, http.client.HTTPException, PhysidError) as error:
        raise DownloadFailed(str(error).rstrip(".")) from error
    return folder / name


def _fetch(archive: Archive) -> bytes:
    deadline = time.monotonic() + archive.total_timeout
    content = bytearray()
    with urllib.request.urlopen(archive.url, timeout=archive.silence_timeout) as response:
        while block := response.read1(2**16):
            content += block
            if len(content) > archive.max_bytes:
                raise DownloadFailed(f"the server sent more than {archive.max_bytes:,} bytes")
            if time.monotonic() > deadline:
                raise DownloadFailed(f"it took more than {archive.total_timeout:g} s")
    if (found := hashlib.sha256(content).hexdigest()) != archive.sha256:
        raise DownloadFailed(f"its SHA-256 checksum is {found}, not {archive.sha256}")
    return bytes(content)


def _extract(content: bytes, names: Sequence[str]) -> tuple[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {PurePosixPath(member).name: member for member in archive.namelist()}
        for name in names:
            if name in members:
                return name, archive.read(members[name])
    raise DownloadFailed(f"the archive does not hold {' or '.join(names)}")
