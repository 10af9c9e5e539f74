"""Signals with their own times: long format, TDMS and MDF."""

import numpy as np
import pandas as pd
import pytest

from physid.data.read import read
from physid.errors import PhysidError, PhysidWarning
from tests.data import writers

NAN = np.nan
SIGNALS = {"inputs": "u", "outputs": "y"}
LINED_UP = [[0, 1, NAN], [1, 1, 5], [2, 3, 6], [3, 3, 7]]
READINGS = [(0, "u", 1), (2, "u", 3), (1, "y", 5), (2, "y", 6), (3, "y", 7), (0.5, "other", 9)]


def rows(record):
    return np.column_stack([record.t, record.u, record.y])


def long(header, line, readings=READINGS):
    return header + "".join(line.format(*reading) + "\n" for reading in readings)


@pytest.mark.parametrize(
    ("content", "time"),
    [
        (long("t,tag,value\n", "{0},{1},{2}"), "t"),
        (long("t,tag,value\n", "{0},{1},{2}", sorted(READINGS)), "t"),
        (long("what;x;t\n", "{1};{2},0;{0}").replace("0.5", "0,5"), 2),
        (long("", "{0},{1},{2}"), 0),
        (long("entity_id,state,at\n", "{1},{2},2025-01-01T00:00:0{0}Z"), "at"),
        (long("d,c,Tag,Value,Quality\n", "13.01.2024,10:00:0{0},{1},{2},192"), ["d", "c"]),
        (long("", "10:00:0{0} -> {1}:{2}", sorted(READINGS)), "time"),
    ],
)
def test_one_row_a_reading_holds_inputs_and_leaves_outputs_missing(saved, content, time):
    np.testing.assert_array_equal(rows(read(saved(content), time=time, **SIGNALS)), LINED_UP)


def test_long_parquet_keeps_each_signals_unit(tmp_path):
    frame = pd.DataFrame(READINGS, columns=["t", "signal", "value"])
    frame.assign(unit=frame.signal.map({"u": "W", "y": "K"})).to_parquet(tmp_path / "a.pq")
    record = read(tmp_path / "a.pq", time="t", **SIGNALS)
    np.testing.assert_array_equal(rows(record), LINED_UP)
    assert record.units == {"u": "W", "y": "K"}


def test_no_reading_is_lost_without_a_word(saved):
    path = saved("t,tag,value\n0,y,4\n1,u,1\n2,y,5\n2,y,6\n3,u,2\n4,y,7\n5,y,8\n7,y,9\n")
    with pytest.warns(PhysidWarning, match=r"column 'u': left out the 1 row"):
        record = read(path, time="t", **SIGNALS)
    np.testing.assert_array_equal(record.y[:, 0], [NAN, 5, 6, NAN, 7, 8, 9])
    with pytest.warns(PhysidWarning, match=r"several signals \(y, u\)"):
        read(path, time="t", outputs="value")


def test_inputs_may_be_interpolated_between_readings(saved):
    path = saved(long("t,tag,value\n", "{0},{1},{2}"))
    assert read(path, time="t", fill_inputs="linear", **SIGNALS).u[:, 0].tolist() == [1, 2, 3, 3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,tag,value\n0,u,1\n1,u,unavailable\n2,y,5\n", {}, "line 3.*gap in an input"),
        ("t,tag,value\n0,u,1\n2,y,5\n1,y,6\n", {}, "line 4.*backwards"),
        ("t,tag,value\n0,u,1\n1,x,5\n", {}, "Unknown column 'y'. Choose from: t, u, x"),
        ("t,tag,value\n0,u,1\n1,y,5\n", {"time": None, "dt": 1}, "time= in place of dt="),
        ("t,device,tag,value\n0,A,u,1\n0,A,y,1\n1,B,y,5\n", {}, "both 'A' and 'B'"),
        ("t,tag,value,unit\n0,u,1,W\n1,u,2,kW\n1,y,5,K\n", {}, "both 'W' and 'kW'"),
        ("t,tag,min,max\n0,u,1,2\n1,y,5,6\n", {}, "which of the columns"),
    ],
)
def test_long_format_in_doubt_is_refused(saved, content, options, message):
    with pytest.raises(PhysidError, match=message):
        read(saved(content), **{"time": "t"} | SIGNALS | options)


def test_tdms_waveforms_are_lined_up_by_their_start_and_increment(tmp_path):
    start = np.datetime64("2024-01-01T10:00:00")
    channels = {
        "u": ([1, 3], {"wf_increment": 2.0, "wf_start_time": start, "unit_string": "V"}),
        "y": (
            [5, 6, 7],
            {"wf_increment": 1e3, "wf_xunit_string": "ms", "wf_start_time": start + 1},
        ),
        "gain": ([1, 2], {}),
    }
    path = writers.tdms(tmp_path / "a.tdms", channels)
    record = read(path, time="time", **SIGNALS)
    np.testing.assert_array_equal(rows(record), LINED_UP)
    assert record.units == {"u": "V"}
    with pytest.raises(PhysidError, match="not sampled at the times of 'log/u'"):
        read(path, dt=1, **SIGNALS)
    with pytest.raises(PhysidError, match="no times of its own"):
        read(path, time="time", outputs="log/gain")


def test_steps_that_agree_up_to_rounding_share_their_rows(tmp_path):
    channels = {"u": (range(10), {"wf_increment": 0.1}), "y": (range(100), {"wf_increment": 0.01})}
    record = read(writers.tdms(tmp_path / "a.tdms", channels), time="time", **SIGNALS)
    assert (record.dt, record.u[:, 0].tolist()) == (0.01, [k // 10 for k in range(100)])


def test_a_tdms_file_cut_within_its_samples_gives_a_warning(tmp_path):
    path = writers.tdms(tmp_path / "a.tdms", {"y": (np.arange(9.0), {})})
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.warns(PhysidWarning, match="ends within its last block"):
        assert read(path, outputs="y", dt=1).y[:, 0].tolist() == list(range(6))


def test_mdf_groups_are_lined_up_with_conversions_and_invalid_samples(tmp_path):
    words = {"val_0": 1, "text_0": "first", "val_1": 3, "text_1": "third"}
    u = {"samples": np.array([1, 3], "u1"), "conversion": words}
    y = {
        "samples": np.array([99, 8, 10, 12], "i2"),
        "conversion": {"a": 0.5, "b": 1.0},
        "unit": "K",
        "invalidation_bits": np.array([True, False, False, False]),
    }
    path = writers.mdf(tmp_path / "a.mf4", [([0, 2], {"u": u}), ([0, 1, 2, 3], {"y": y})])
    for time in ("t", "time", 0):
        record = read(path, time=time, **SIGNALS)
        np.testing.assert_array_equal(rows(record), LINED_UP)
    assert record.units == {"y": "K"}
