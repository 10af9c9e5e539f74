import dataclasses
import os
from pathlib import Path

import pytest

from physid.data import benchmarks

MEASURED = os.environ.get("PHYSID_DATA_DIR")


@pytest.fixture(autouse=True)
def _no_real_data_or_address(monkeypatch, tmp_path):
    archive = dataclasses.replace(
        benchmarks._TANKS_ARCHIVE, urls=("unset-in-tests:tanks.zip",), retries=0
    )
    monkeypatch.setattr(benchmarks, "_TANKS_ARCHIVE", archive)
    monkeypatch.setenv("PHYSID_OFFLINE", "1")
    monkeypatch.setenv("PHYSID_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("PHYSID_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def measured(monkeypatch):
    """The path of a measured file. Skips the test if the file is not on this machine."""

    def find(name):
        if not MEASURED or not (Path(MEASURED) / name).exists():
            pytest.skip(f"{name} is other people's data and is not in PHYSID_DATA_DIR")
        monkeypatch.setenv("PHYSID_DATA_DIR", MEASURED)
        return Path(MEASURED) / name

    return find


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def save(content, name="run.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
