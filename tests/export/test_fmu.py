"""FMUs, as FMPy validates and runs them."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import physid
from physid import Param, Record
from tests.model.test_export import unfitted
from tests.model.test_vocabulary_files import VERSION_2, Vessel, model_of, records
from tests.support.hard_systems import SYSTEMS
from tests.support.helpers import Lag, lag_outputs, physics_of

fmpy = pytest.importorskip("fmpy")
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.validation import validate_fmu  # noqa: E402

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


class Unit:
    """An exported, validated and unpacked FMU. `log` has what its instances said."""

    def __init__(self, model, folder, level="-O0", **options):
        self.model, self.path, self.log = model, str(folder / "unit.fmu"), []
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CFLAGS", f"-pedantic -Wall -Wextra -Werror {level}")
            model.to_fmu(self.path, **options)
        assert validate_fmu(self.path) == []
        self.folder = fmpy.extract(self.path, folder / "unit")
        self.description = fmpy.read_model_description(self.path)
        self.variables = {each.name: each for each in self.description.modelVariables}

    def at(self, names):
        return [self.variables[name].valueReference for name in names]

    def instance(self, time=0.0, slave=None, **values):
        def logger(*arguments):
            self.log.append(arguments[-1].decode())

        slave = slave or fmpy.instantiate_fmu(self.folder, self.description, logger=logger)
        slave.setupExperiment(startTime=time)
        slave.enterInitializationMode()
        if "start_as_fitted" in values:
            slave.setBoolean(self.at(["start_as_fitted"]), [values.pop("start_as_fitted")])
        slave.setReal(self.at(values), list(values.values()))
        slave.exitInitializationMode()
        return slave

    def run(self, record, slave=None, **values):
        first = dict(zip(self.model.inputs, record.u[0], strict=True))
        slave, outputs = self.instance(record.t[0], slave, **first, **values), []
        for t, step, u in zip(
            record.t, np.diff(record.t, append=record.t[-1]), record.u, strict=True
        ):
            slave.setReal(self.at(self.model.inputs), list(u))
            outputs.append(slave.getReal(self.at(self.model.outputs)))
            slave.doStep(t, step)
        return np.array(outputs)

    def refuses(self, message, call, *arguments, **options):
        with pytest.raises(FMICallException):
            call(*arguments, **options)
        assert message in self.log.pop()


def assert_close(ours, expected, close=1e-8):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=close)


def signal(times, columns=1):
    """It holds some values, and changes others at every sample."""
    u = np.random.default_rng(1).uniform(-1, 1, (len(times), columns))
    u[4:9] = u[4]
    return Record(u, t=times)


def test_fmpy_simulates_the_tanks_with_residual_terms_as_simulate_does(rig_fit, rig, tmp_path):
    model, record = rig_fit.model, rig["test"]
    unit = Unit(model, tmp_path, level="")
    pump = np.rec.fromarrays([record.t, record.u[:, 0]], names="time,pump")
    result = fmpy.simulate_fmu(unit.path, stop_time=record.t[-1], output_interval=4, input=pump)
    assert_close(result["level"][:, None], model.simulate(record, x0=model.x0), 1e-10)
    assert {name: unit.variables[name].unit for name in model.units} == model.units
    assert unit.description.outputs[0].dependencies == []

    for step in (1.0, 10.0, 12.0):
        other = Record(record.u[:50], dt=step)
        assert_close(unit.run(other), model.simulate(other), 1e-10)


@pytest.fixture(scope="module")
def motor(tmp_path_factory):
    physics = SYSTEMS["motor, step of 100 time constants"].physics()
    return Unit(unfitted(physics, 1, 2, [0, 0]), tmp_path_factory.mktemp("motor"))


def motor_outputs(record, rate=1e3, x0=(0, 0)):
    rates, states = np.array([[-rate, -rate / 2, rate], [2, -0.5, 0], [0, 0, 0]]), [x0]
    for step, u in zip(np.diff(record.t), record.u, strict=False):
        states.append(expm(step * rates)[:2] @ [*states[-1], *u])
    return np.array(states)


def test_a_stiff_model_is_right_on_any_steps_and_however_it_is_tuned(motor):
    even, uneven = signal(0.1 * np.arange(60)), signal(np.geomspace(1e-6, 300, 40))
    for record in (even, uneven):
        assert_close(motor.run(record), motor.model.simulate(record))
        assert_close(motor.run(record), motor_outputs(record), 1e-9)
    tuned = motor.run(even, **{"k[0]": 1e8, "x0_start": 2.0, "x1_start": -1.0})
    assert_close(tuned, motor_outputs(even, 1e8, (2, -1)), 1e-9)


def test_instances_are_independent_and_can_be_tuned_in_the_run_and_reset(motor):
    first, second = motor.instance(u=1.0), motor.instance(u=-2.0)
    for k in range(4):
        first.doStep(0.1 * k, 0.1)
        second.doStep(0.1 * k, 0.1)
    x = motor_outputs(Record(np.ones(2), dt=0.4))[-1]
    assert_close(second.getReal(motor.at(["x0", "x1"])), -2 * x)
    first.setReal(motor.at(["k[0]"]), [3.0])
    first.doStep(0.4, 0.5)
    expected = motor_outputs(Record(np.ones(2), dt=0.5), 3.0, x)[-1]
    assert_close(first.getReal(motor.at(["x0", "x1"])), expected)
    first.terminate()
    first.reset()
    record = signal(0.1 * np.arange(10))
    np.testing.assert_array_equal(motor.run(record, first), motor.run(record))


def test_a_wrong_call_is_refused_through_the_logger_and_changes_nothing(motor):
    slave = motor.instance(u=1.0)
    motor.refuses(
        "k[1] must be a finite number from 0", slave.setReal, motor.at(["u", "k[1]"]), [5, -1]
    )
    motor.refuses("u must be a finite", slave.setReal, motor.at(["u"]), [np.nan])
    motor.refuses("x0 is calculated", slave.setReal, motor.at(["x0"]), [1])
    motor.refuses("only be set before the run", slave.setReal, motor.at(["x0_start"]), [1])
    motor.refuses("No Real has", slave.getReal, [99])
    motor.refuses("must be positive", slave.doStep, 0, -0.1)
    motor.refuses("but the model is at 0 s", slave.doStep, 5, 0.1)
    motor.refuses("out of order", slave.enterInitializationMode)
    slave.doStep(0, 0.1)
    assert_close(slave.getReal(motor.at(["x0", "x1"])), motor_outputs(Record([1, 1], dt=0.1))[1])


@pytest.mark.parametrize("kind", ["stored rk4", "auto", "implicit", "discrete"])
def test_time_dead_times_tables_and_a_tied_start_follow_simulate(kind, tmp_path):
    settings = {
        "auto": {"integrator": "auto"},
        "implicit": {"integrator": "implicit", "substeps": 2},
        "discrete": {"continuous": False},
    }.get(kind)
    model = model_of(type("Vessel", (Vessel,), settings)()) if settings else physid.load(VERSION_2)
    unit = Unit(model, tmp_path, parameters={"gain": 0.6})
    assert_close(unit.run(records()[1]), model.simulate(records()[1]))
    # Under error control, simulate's own errors add up to 1.1e-8 on this record.
    new, close = signal(7 + 0.5 * np.arange(20), 2), 2e-8 if kind == "auto" else 1e-10
    assert_close(unit.run(new, gain=2), model.simulate(new, parameters={"gain": 2}), close)
    own = unit.run(new, start_as_fitted=False, a_start=1, b_start=0)
    assert_close(own, model.simulate(new, x0=[1, 0], parameters={"gain": 0.6}), close)
    unit.refuses("Set start_as_fitted to false", unit.instance, a_start=1)
    assert [each.name for each in unit.description.outputs[0].dependencies] == ["u"]


class Delayed(physid.Physics):
    states, inputs, outputs = ("x",), ("u",), ("x", "late")
    dead_time, knots = Param(0.25, min=0, delays="u"), Param([-9.0, 9.0], fixed=True)

    def dynamics(self, x, u, t):
        return u + 1e3 * ((t > 500.031) & (t < 500.032))

    def observe(self, x, u):
        return torch.cat([x, physid.interp(u, self.knots, [-9, 9])])


def test_a_dead_time_is_tunable_and_exact_on_any_steps(tmp_path):
    unit = Unit(unfitted(Delayed(), 1, 2, [0]), tmp_path)
    record = signal(np.random.default_rng(0).uniform(0.01, 1, 100).cumsum())
    t, u = record.t, record.u[:, 0]
    area = np.append(0, np.cumsum(u[:-1] * np.diff(t)))
    for late in (0, 0.25, 7.7):
        x = np.interp(t - late, t, area) + u[0] * (late - np.maximum(t[0] + late - t, 0))
        acting = u[np.maximum(t.searchsorted(t - late, "right") - 1, 0)]
        assert_close(unit.run(record, dead_time=late), np.column_stack([x, acting]), 1e-11)
    # A pulse of a hundredth of a sample, within one long step.
    assert_close(unit.run(Record([0, 0], t=[490, 510]))[-1], [1, 0], 1e-4)
    unit.refuses("knots must increase", unit.run, record, **{"knots[0]": 10})


def test_a_discrete_model_takes_whole_steps_and_refuses_others(tmp_path):
    physics = physics_of(lambda self, x, u: self.a * x + 0.5 * u, a=Param(0.8), continuous=False)
    unit = Unit(unfitted(physics, 1, 1, [1]), tmp_path)
    record = signal(0.3 * np.arange(20))
    assert_close(unit.run(record)[:, 0], lag_outputs(record.u[:, 0].repeat(3))[::3], 1e-14)
    assert not unit.description.coSimulation.canHandleVariableCommunicationStepSize
    for step in (0.05, 0.25):
        unit.refuses("whole multiple", unit.instance().doStep, 0, step)
    unit.refuses("no longer finite", unit.instance(a=1e200).doStep, 0, 0.3)


def test_odd_names_and_units_are_kept_and_a_blow_up_is_refused(tmp_path):
    states, outputs = ("温度", 'a<b> & "c" */ 5%s #r1#'), ("温度", "tab\there", "Öl")
    physics = physics_of(
        lambda self, x, u: self.θ * x**2,
        states=states,
        inputs=("Öl",),
        outputs=outputs,
        observe=lambda self, x, u: torch.stack([2 * x[0], x[1] + u[0], u[0]]),
        units={"温度": "°C", "Öl": "m³/h"},
        θ=Param(1.0, max=2, unit="1/(°C·s)"),
    )
    with pytest.warns(physid.PhysidWarning, match="The FMU calls the output"):
        unit = Unit(unfitted(physics, 1, 3, [0.5, 0.1]), tmp_path)
    assert {name: (each.causality, each.unit) for name, each in unit.variables.items()} == {
        "Öl": ("input", "m³/h"),
        "θ": ("parameter", "1/(°C·s)"),
        "温度_start": ("parameter", "°C"),
        f"{states[1]}_start": ("parameter", None),
        "温度_state": ("local", "°C"),
        states[1]: ("local", None),
        "温度": ("output", "°C"),
        "tab here": ("output", None),
        "Öl_output": ("output", "m³/h"),
    }
    assert [len(each.dependencies) for each in unit.description.outputs] == [0, 1, 1]
    slave = unit.instance()
    unit.refuses('a<b> & "c" */ 5%', slave.setReal, unit.at(states[1:]), [0])
    unit.refuses("blows up", slave.doStep, 0, 3)
    slave.doStep(0, 1)
    assert_close(slave.getReal(unit.at(["温度"])), [2])


def test_fmpy_builds_the_sources_where_our_compiler_failed(tmp_path, monkeypatch):
    build = pytest.importorskip("fmpy.build")
    monkeypatch.setenv(
        "PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    if not (shutil.which("cmake") and shutil.which("make")):
        pytest.skip("needs cmake and make")
    model, path = (
        unfitted(physics_of(lambda self, x, u: -x, 1, 0), 0, 1, [1]),
        tmp_path / "decay.fmu",
    )
    with monkeypatch.context() as patch:
        patch.setenv("CC", "cc --no-such-option")
        with pytest.warns(physid.PhysidWarning, match="no binary, because .*no-such-option"):
            model.to_fmu(path)
    assert validate_fmu(str(path)) == []
    assert not any(name.startswith("binaries") for name in zipfile.ZipFile(path).namelist())
    folder = fmpy.extract(path, tmp_path / "decay")
    build.build_platform_binary(folder, configuration="Debug")
    result = fmpy.simulate_fmu(str(folder))
    assert_close(result["x0"], np.exp(-0.1 * np.arange(101)), 1e-9)


def test_a_model_with_effects_exports_with_their_constants_tunable(tmp_path):
    u = np.random.default_rng(0).normal(size=40).repeat(5)
    record = Record(u, lag_outputs(u - u.clip(-0.4, 0.4)), dt=1.0)
    model = physid.fit(Lag(), record, physid.SparseResidual.effects("dead zone")).model
    unit = Unit(model, tmp_path)
    assert_close(unit.run(record), record.y, 1e-6)
    assert_close(unit.run(record, u_dead_zone=0.0), lag_outputs(u)[:, None], 1e-6)
