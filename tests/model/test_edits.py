"""Edits to the physics, made after it was traced or saved, are noticed."""

import importlib
import json
import sys
import warnings
from collections import deque
from dataclasses import dataclass

import pandas as pd
import pytest
import torch

import physid
from physid.model.fitted.file import checksum
from tests.support.helpers import lag_record, physics_of


@dataclass(slots=True)
class Pump:
    gain: float = 1.0


def response(cell):
    return cell.unroll([0.0], torch.ones(2, 1))[1][-1].item()


def nested(depth):
    outer = inner = {"gain": 1.0}
    for _ in range(depth):
        outer = {"next": [outer]}
    return outer, inner


def innermost(table):
    return innermost(table["next"][0]) if "next" in table else table["gain"]


def test_a_cell_sees_edits_in_tables_slots_and_deep_containers():
    series, frame = pd.Series({"gain": 1.0}), pd.DataFrame({"gain": [1.0], "name": ["pump"]})
    (outer, inner), pump, queue = nested(8), Pump(), deque([1.0])

    def dynamics(self, x, u):
        return u * series["gain"] * frame.loc[0, "gain"] * innermost(outer) * pump.gain * queue[0]

    cell = physid.PhysicsCell(physics_of(dynamics, continuous=False))
    seen = [response(cell)]
    for table, key in (series, "gain"), (frame.loc, (0, "gain")), (inner, "gain"), (queue, 0):
        table[key] = 2.0
        seen.append(response(cell))
    pump.gain = 2.0
    assert [*seen, response(cell)] == [1, 2, 4, 8, 16, 32]


def test_a_cell_sees_edits_inside_a_module_of_the_users(tmp_path, monkeypatch):
    (tmp_path / "rig_settings.py").write_text("PUMP = {'gain': 1.0}")
    monkeypatch.syspath_prepend(tmp_path)
    settings = importlib.import_module("rig_settings")
    monkeypatch.setitem(sys.modules, "rig_settings", settings)

    def importing(self, x, u):
        import rig_settings

        return rig_settings.PUMP["gain"] * u

    functions = importing, lambda self, x, u: settings.PUMP["gain"] * u
    cells = [physid.PhysicsCell(physics_of(each, continuous=False)) for each in functions]
    assert list(map(response, cells)) == [1, 1]
    settings.PUMP["gain"] = 3.0
    assert list(map(response, cells)) == [3, 3]


def untraced(gain=0.5, offset=0.0, below=0.0):
    return physics_of(
        lambda self, x, u: self.pole * x + gain * u + (below if u[0] < -0.3 else 0.0),
        observe=lambda self, x, u: x + offset,
        continuous=False,
        pole=physid.Param(0.8),
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("untraced") / "model.json"
    with pytest.warns(physid.PhysidWarning, match="eager"):
        physid.fit(untraced(), lag_record(3, samples=10), horizon="full").model.save(path)
    return path


@pytest.mark.parametrize("edit", [{"gain": 0.5001}, {"offset": 0.01}, {"below": 0.1}])
def test_an_untraced_model_warns_of_other_physics(saved, edit):
    with pytest.warns(physid.PhysidWarning, match="other values than the physics"):
        physid.load(saved, physics=untraced(**edit))


def test_it_loads_quietly_with_the_same_physics_or_from_a_file_without_probes(saved, tmp_path):
    content = json.loads(saved.read_text())
    head = {key: content.pop(key) for key in ("format", "version")}
    del content["probes"], content["checksum"]
    (older := tmp_path / "older.json").write_text(
        json.dumps(head | content | {"checksum": checksum(content)})
    )
    with warnings.catch_warnings(action="error"):
        for path in saved, older:
            model = physid.load(path, physics=untraced(gain=0.5 * (1 + 1e-15)))
            assert model.rmse(lag_record(3, samples=10)) < 1e-6
