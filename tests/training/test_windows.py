"""What differs on Windows, simulated."""

import io
import os
import sys
from pathlib import Path

import pytest

import physid
from physid import files
from physid.training.checkpoint import Checkpoint
from tests.support.helpers import Lag, lag_record


def hold_open(monkeypatch, name, times):
    """As a virus scanner does, so that the file cannot be replaced."""
    replace, refusals = os.replace, iter(range(times))

    def refusing(source, target):
        if Path(target).name == name and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)


def test_a_file_that_is_briefly_held_open_is_replaced_all_the_same(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_text("old")
    hold_open(monkeypatch, "file", 3)
    files.write_atomically(path, "new")
    assert path.read_text() == "new"
    hold_open(monkeypatch, "file", 1000)
    with pytest.raises(physid.PhysidError, match="Access is denied"):
        files.write_atomically(path, "newer")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize("refusals", [7, 10**6])
def test_a_checkpoint_that_cannot_be_written_costs_only_a_warning(refusals, tmp_path, monkeypatch):
    hold_open(monkeypatch, "checkpoint.pt", refusals)
    with pytest.warns(physid.PhysidWarning, match="checkpoint is left out.*Access is denied"):
        physid.fit(Lag(), lag_record(), folder=tmp_path)
    found = physid.load(tmp_path / "model.json").parameters
    assert found == pytest.approx({"pole": 0.8, "gain": 0.5})
    if refusals == 7:
        assert Checkpoint.load(tmp_path / "checkpoint.pt").states


@pytest.mark.parametrize(
    ("encoding", "unit"), [("cp1252", "Omega·sqrtm"), ("ascii", "Omega*sqrtm"), ("utf-8", "Ω·√m")]
)
def test_a_result_prints_in_any_encoding(encoding, unit, monkeypatch):
    result = physid.fit(Lag(gain=physid.Param(1.0, unit="Ω·√m")), lag_record(noise=0.05))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(result, *result.checks.values(), flush=True)
    assert unit in console.buffer.getvalue().decode(encoding)
