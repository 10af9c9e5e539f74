import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import physid
from physid.model.fitted import file
from tests.support.helpers import Lag, lag_record
from tests.support.simulated_systems import Heater

VERSION_1 = Path(__file__).parent / "version_1.json"


def test_a_fresh_process_predicts_the_same_without_pytorch_or_lightning(rig_fit, rig, tmp_path):
    rig_fit.model.save(tmp_path / "model.json")
    np.save(tmp_path / "u.npy", rig["test"].u)
    program = (
        "import sys, numpy as np, physid\n"
        "record = physid.Record(np.load('u.npy'), dt=4.0)\n"
        "np.save('y.npy', physid.load('model.json').simulate(record))\n"
        "assert not {'torch', 'lightning'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    np.testing.assert_allclose(
        np.load(tmp_path / "y.npy"), rig_fit.model.simulate(rig["test"]), rtol=1e-12
    )


def test_the_version_1_file_opens_whole(tmp_path):
    model = physid.load(VERSION_1)
    assert (model.states, model.inputs, model.outputs) == (("level",), ("inflow",), ("gauge",))
    assert model.units == {"level": "m", "drain": "1/s"}
    assert model.dt == 0.5
    drain, (gain, offset) = model.parameters.values()
    assert [drain, gain, offset] == [0.40018929250673013, 1.0, 0.1]

    # Its equations, written out.
    x, expected = 1.0016771287630073, []
    for u in (0.0, 1.0, 2.0, 0.5):
        expected.append(x + offset)
        for _ in range(2):
            shaped = 0.29998066381873734 * math.tanh(1.9991579938439281 * u - 1.999494081799118)
            residual = shaped - 0.049927198740647778 * x**2
            x += 0.25 * (gain * u - drain * x + residual)
    predicted = model.simulate(physid.Record([0.0, 1.0, 2.0, 0.5], dt=0.5))
    np.testing.assert_allclose(predicted[:, 0], expected, rtol=1e-12)
    model.save(tmp_path / "again.json")
    assert physid.load(tmp_path / "again.json").equations(17) == model.equations(17)


def test_a_version_1_model_takes_finer_steps_on_a_coarser_grid():
    model, u = physid.load(VERSION_1), np.array([0.0, 1.0, 2.0, 0.5])
    fine = model.simulate(physid.Record(u.repeat(40), dt=0.5))
    np.testing.assert_allclose(model.simulate(physid.Record(u, dt=20.0)), fine[::40], rtol=1e-12)
    mixed = model.simulate(physid.Record(u[[0, 0, 1, 2]], t=[0, 0.5, 20, 40]))
    np.testing.assert_allclose(mixed, fine[[0, 1, 40, 80]], rtol=1e-12)
    with pytest.raises(physid.PhysidError, match="would take over"):
        model.simulate(physid.Record(u, dt=1e9))


@pytest.mark.parametrize("settings", [{}, {"integrator": "implicit"}, {"substeps": 2}])
@pytest.mark.parametrize("t", [np.arange(0, 10, 0.5), np.geomspace(1, 11, 20) - 1])
def test_a_loaded_model_simulates_rightly_on_any_grid(t, settings, tmp_path):
    record = physid.Record(np.zeros(len(t)), np.exp(-0.3 * t), t=t)
    physid.fit(Heater(gain=physid.Param(1.0, fixed=True), **settings), record).model.save(
        tmp_path / "model.json"
    )
    forecast = physid.load(tmp_path / "model.json").simulate(physid.Record([0, 0, 0], dt=15.0))
    np.testing.assert_allclose(forecast[:, 0], np.exp([0, -4.5, -9]), rtol=1e-3)


def test_a_file_that_another_json_tool_has_rewritten_still_loads(tmp_path):
    content = json.loads(VERSION_1.read_text())
    text = json.dumps(content, indent=4, sort_keys=True).replace(".0,", ",").replace("\n", "\r\n")
    (tmp_path / "model.json").write_bytes(text.encode("utf-16"))
    assert physid.load(tmp_path / "model.json").equations(17) == physid.load(VERSION_1).equations(
        17
    )


class Branching(Lag):
    def dynamics(self, x, u):
        return super().dynamics(x, u) if x[0] > -1e9 else x


def test_a_model_that_was_not_traced_loads_when_given_its_class(tmp_path):
    record = lag_record(samples=25)
    record.y += 0.02 * record.u**2
    residual = physid.SparseResidual.dictionary({"square": lambda x, u: u[0] ** 2})
    with pytest.warns(physid.PhysidWarning, match="eager"):
        result = physid.fit(
            Branching(),
            record,
            residual,
            sparsity_weight=0.0,
            horizon="full",
            optimizer=physid.Optimizer(max_iterations=6, threshold=0),
        )
    assert (result.compiled, result.active_terms) == (False, 1)
    assert "Branching.dynamics(x, u)[0]" in result.model.equations()
    result.model.save(path := tmp_path / "model.json")
    with pytest.raises(physid.PhysidError, match="physics=Branching"):
        physid.load(path)
    with pytest.raises(physid.PhysidError, match="not the physics that was saved"):
        physid.load(path, physid.systems.Tanks)
    np.testing.assert_allclose(
        physid.load(path, Branching).simulate(record), result.model.simulate(record), rtol=1e-12
    )


def test_infinite_constants_and_bounds_survive(tmp_path):
    class Open(Lag):
        def observe(self, x, u):
            return torch.clamp(x, -math.inf, math.inf)

    model = physid.fit(Open(), lag_record()).model
    model.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    assert physid.load(tmp_path / "model.json").equations() == model.equations()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "not JSON"),
        (lambda text: "", "not JSON"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[]", "no physid model"),
        (lambda text: text.replace('"dt": 0.5', '"dt": 0.6'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade physid"),
        (lambda text: text + " " * file.LARGEST_FILE, "too large"),
    ],
)
def test_a_bad_file_gets_a_clear_error(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(physid.PhysidError, match=message):
        physid.load(tmp_path / "bad.json")


def places(value):
    """Every container in a JSON value, with each of its keys."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


ODD = [
    None,
    True,
    -1,
    0,
    1,
    3,
    10**30,
    0.5,
    "nan",
    "x",
    "seed",
    "__import__('os')",
    [],
    [[]],
    {},
    "delete",
]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from(ODD))
def test_any_edit_with_a_mended_checksum_is_refused_or_gives_a_working_model(
    tmp_path_factory, where, value
):
    content = json.loads(VERSION_1.read_text())
    head = {key: content.pop(key) for key in ("format", "version", "checksum")}
    options = list(places(content))
    container, key = options[where * 7919 % len(options)]
    if value == "delete":
        del container[key]
    else:
        container[key] = value
    path = tmp_path_factory.getbasetemp() / "edited.json"
    path.write_text(json.dumps(head | content | {"checksum": file.checksum(content)}))
    try:
        model = physid.load(path)
        text = model.equations()
        outputs = model.simulate(physid.Record(np.ones((3, len(model.inputs))), dt=0.5))
    except physid.PhysidError:
        return
    assert text
    assert np.isfinite(outputs).all()


def test_a_full_disk_leaves_the_earlier_file_whole(rig_fit, tmp_path, monkeypatch):
    (tmp_path / "model.json").write_text("earlier")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(physid.PhysidError, match="No space left"):
        rig_fit.model.save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
