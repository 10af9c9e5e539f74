"""Text as oscilloscopes, loggers and serial terminals write it. All samples here are made up."""

import numpy as np
import pytest

from physid.data.read import read
from physid.errors import PhysidError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error::physid.errors.PhysidWarning")

POSITIONS = {"time": 0, "inputs": 1, "outputs": 2}
NAMES = {"time": "t", "inputs": "u", "outputs": "y"}
SAMPLES = [(1, 20), (0, 123), (1, 9)]


def log(line, top="", times=(0, 2, 4)):
    return top + "".join(
        line.format(t=t, u=u, y=y, on=["off", "ON"][u]) + "\n"
        for t, (u, y) in zip(times, SAMPLES, strict=True)
    )


ROW, INDEX, CLOCK = "{t},{u},{y}", (0, 1, 2), [f"12:00:01.00{k}" for k in (0, 2, 4)]
# Each has a step of 2 ms.
FILES = {
    "index and increment": log(
        ROW + ",", "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-2,2e-3,\n", INDEX
    ),
    "index and rate": log(ROW, "Sample rate: 0.5 kHz\nIndex,a,b\n", INDEX),
    "index and a comment": log(ROW, "# Sampling interval = 2 ms\nSample,a,b\n", INDEX),
    "settings like rows": log(ROW, "Probe,10,1\nPos,0.2,-6\n" * 9 + "Time (ms),V,V\n"),
    "channels by number": log(ROW, "x-axis,1,2\nmillisecond,Volt,Volt\n"),
    "a counter named #": log(ROW + ",7", '"Title"\n"Time, ms","Temp, °C (S/N: 1)","RH, %","#"\n'),
    "a column left off": log("{t}\t{u}\t{y}", "Samples\t3\t3\n***\nt/ms\ta\tb\tComment\n"),
    "NUL padding": "\0" * 99 + log("\0\0" + ROW + "\0\r", "t_ms,a,b\n") + "\0" * 999,
    "Arduino": log("{t} -> {u},{y}", "", CLOCK),
    "Arduino with a header": log("{t} -> {u},{y}", "12:00:00.9 -> Hi\n12:00:00.9 -> a,b\n", CLOCK),
    "PlatformIO": log("{t} > {u} {y}", "", CLOCK),
    "Tera Term": log("[2024-01-01 {t}] {u},{y}", "", CLOCK),
    "stamp and space": log("{t} {u}.0,{y}.0", "", CLOCK),
    "stamped labels": log("{t} -> u:{u},y:{y}", "", CLOCK),
    "labels": log("millis:{t},u:{u},y:{y}"),
    "labels with units": log("Up time: {t} ms  Fan: {on}  Temp: {y} °C", "Ready\nBaud: 9600\n"),
    "labels with a tag and colours": log("\x1b[32mDATA,ms:{t},u:{u},y:{y}\x1b[0m"),
    "quoted labels": log('"ms:{t}","u:{u}","y:{y}"'),
    "equals signs": log("t_ms={t};u={u};y={y},0"),
    "JSON lines": log('{{"ms": {t}, "u": {u}, "y": {y}}}'),
    "labels below a header": log("{t},u:{u},y:{y}", "ms,u,y\n"),
    "switches and units": log("{t}ms;{on};{y},0 %", "t;u;y\n"),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_columns_by_position_have_their_values_and_time_scale(saved, content):
    record = read(saved(content), **POSITIONS)
    assert record.dt == 0.002
    np.testing.assert_array_equal(np.hstack([record.u, record.y]), SAMPLES)


@pytest.mark.parametrize(
    ("kind", "inputs", "outputs", "timing", "units"),
    [
        ("index and increment", "CH1", "CH2", {"dt": "Increment"}, ["Volt", "Volt"]),
        ("index and rate", "a", "b", {"dt": "Sample rate"}, []),
        ("a counter named #", "Temp", "rh", {"time": "Time"}, ["°C", "%"]),
        ("a column left off", "a", "b", {"time": "t"}, []),
        ("Arduino with a header", "a", "b", {"time": "time"}, []),
        ("labels with units", "Fan", "Temp", {"time": "Up time"}, ["°C"]),
        ("labels below a header", "u", "y", {"time": "ms"}, []),
        ("switches and units", "u", "y", {"time": "t"}, ["%"]),
    ],
)
def test_columns_are_found_by_the_plain_part_of_a_name(saved, kind, inputs, outputs, timing, units):
    record = read(saved(FILES[kind]), inputs=inputs, outputs=outputs, **timing)
    assert (record.dt, list(record.units.values())) == (0.002, units)
    np.testing.assert_array_equal(np.hstack([record.u, record.y]), SAMPLES)


def test_a_wrong_name_is_answered_with_the_names_of_the_header(saved):
    with pytest.raises(PhysidError, match="Choose from: Time, ms, Temp, °C"):
        read(saved(FILES["a counter named #"]), outputs="Tem", dt=1)


def test_an_index_starts_where_the_file_says(saved):
    assert read(saved(FILES["index and increment"]), **POSITIONS).t[0] == -0.01


def test_rows_labelled_with_a_hash_are_data(saved):
    assert len(read(saved("run,t,u,y\n#1,0,1,2\n#1,1,1,3\nA,2,1,4\n"), **NAMES)) == 3


@pytest.mark.parametrize(
    ("content", "message", "y"),
    [
        ("u,y\n1,2\n#1,3\n1,4\n", "line 3: skipped 1 comment", [2, 4]),
        ("u,y\n1,23.61\n1,23.72\n1,2", "line 4.*cut short", [23.61, 23.72, 2]),
        ("u,y\n1,9.61\n1,9.72\n1,10.1\0\0\0", "line 4.*cut short", [9.61, 9.72, 10.1]),
        ("0.5\n1,2.5\n1,3.5\n", "line 1: skipped 1 row", [2.5, 3.5]),
        ("u:1,y:2\nu:1,y:3\nu:1,y:u:1,y:4\nu:1,y:5\n", "line 3: skipped 1 line", [2, 3, 5]),
        ("1y:,y:1\nu:1,y:2\nu:1,y:3\n", "line 1: skipped 1 line", [2, 3]),
        ("u:1\ny:2\nu:1\nu:1\ny:4\n", "each round of lines", [2, np.nan, 4]),
    ],
)
def test_what_may_be_lost_is_warned_of(saved, content, message, y):
    with pytest.warns(PhysidWarning, match=message):
        record = read(saved(content), inputs=0, outputs=1, dt=1)
    np.testing.assert_array_equal(record.y[:, 0], y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n0,2\n1,3\0\0\0004\n", "line 3.*not a number"),
        ("t,y\n0,off\n1,20\n", "line 2.*'off' is not a number"),
        ("t,y\n0,on\n1,auto\n", "line 3.*'auto' is not a number"),
        ("t,y\n0,50%\n1,60%\n2,0.6\n", "line 4.*not written like '50%'"),
        ("t,y\n0,900 mV\n1,1.2 V\n", "line 3.*not written like"),
        ("12:00:00.1\t255,20\n12:00:00.2\t128,21\n", "one number or two"),
        ("Sample,y\n0,1\n1,2\n", "counts samples.*dt="),
    ],
)
def test_values_that_would_merge_or_change_meaning_are_refused(saved, content, message):
    with pytest.raises(PhysidError, match=message):
        read(saved(content), time=0, outputs=1)


def test_a_rate_is_not_taken_for_a_step(saved):
    with pytest.raises(PhysidError, match=r"may be a rate.*dt=0.01"):
        read(saved("y,fs\n1,100\n2,100\n"), outputs="y", dt="fs")


@pytest.mark.parametrize(
    ("name", "columns", "dt", "first"),
    [
        ("plain_plus_string.mat", NAMES, 1, 0),
        ("matlab_tables_v7.mat", {"outputs": "table_numeric.Var2", "dt": 1}, 1, 4.4),
        ("rigol_sequence.csv", POSITIONS, 5e-6, 0.008),
        ("rigol_metadata.csv", POSITIONS, 2e-9, 9.92),
        ("keysight.csv", POSITIONS, 1e-9, -201.00502e-6),
        ("hobo.csv", {"outputs": 2, "time": 1}, None, 26.256),
        ("biologic.txt", {"outputs": "Ecell", "time": "time"}, 0.1, 3.5180547),
        ("empty_fields.lvm", {"outputs": "Dev0/Ai2", "time": "X_Value"}, 0.001, 7.254639),
        ("multi_time_column.lvm", {"outputs": 3, "time": 0}, 1.953125e-5, 0.532608),
    ],
)
def test_files_from_real_instruments(measured, name, columns, dt, first):
    record = read(measured(f"files/{name}"), **columns)
    assert (record.dt, record.y[0, 0]) == (pytest.approx(dt), first)
