import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from physid.data import table
from physid.data.read import read
from physid.errors import PhysidError

DATA = {"t": [0.0, 0.5, 1.0], "u": [1, 2, 3], "y": [0.1, np.nan, 1e-7]}
COLUMNS = {"time": "t", "inputs": "u", "outputs": "y"}
WRITERS = {
    "xlsx": lambda path: pd.DataFrame(DATA).to_excel(path, index=False),
    "parquet": lambda path: pd.DataFrame(DATA).to_parquet(path),
    "npz": lambda path: np.savez_compressed(path, **DATA),
    "mat": lambda path: savemat(path, DATA),
    "v4.mat": lambda path: savemat(path, DATA, format="4"),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    path = tmp_path / f"run.{request.param}"
    WRITERS[request.param](path)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("columns", [COLUMNS, {"time": 0, "inputs": 1, "outputs": 2}])
def test_every_format_gives_the_same_record(path, columns):
    record = read(path, **columns)
    np.testing.assert_array_equal([record.t, record.u[:, 0], record.y[:, 0]], list(DATA.values()))
    assert read(path, **columns, rows=[1, None]).u.tolist() == [[2], [3]]


def test_every_format_names_the_place_of_a_gap(path):
    with pytest.raises(PhysidError, match=r"run\..*(row 3|index 1), column 'y'.*fill_inputs="):
        read(path, time="t", inputs="y")


def test_every_format_lists_its_columns_for_a_wrong_name(path):
    with pytest.raises(PhysidError, match="Choose from: t, u, y"):
        read(path, time="t", outputs="level")


def test_every_format_reports_a_truncated_file(path):
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(PhysidError, match="may be damaged"):
        read(path, **COLUMNS)


def test_every_format_keeps_to_the_row_limit(path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    with pytest.raises(PhysidError, match="too large"):
        read(path, **COLUMNS)


def test_a_sheet_may_have_a_title_units_blank_rows_and_dates(tmp_path):
    first, second = (datetime.datetime(2024, 1, 2, 0, 0, 0, micro) for micro in (0, 500_000))
    rows = [
        ["Run 5"],
        [],
        [None, "T ", "Y"],
        [None, None, "m"],
        [None, first, 1],
        [],
        [None, second, "2.5"],
    ]
    record = read(
        workbook(tmp_path / "a.xlsx", notes=[["gain", 3]], log=rows), time="t", outputs="y"
    )
    assert (record.dt, record.y.tolist(), record.units) == (0.5, [[1], [2.5]], {"y": "m"})


def test_a_sheet_may_hold_durations_beyond_a_day(tmp_path):
    rows = [["t", "y"], *([datetime.timedelta(hours=hours), 1] for hours in (23, 25))]
    assert read(workbook(tmp_path / "a.xlsx", log=rows), time="t", outputs="y").dt == 7200


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["y"], [1], [2]], b=[["y"], [3], [4]])
    with pytest.raises(PhysidError, match=r"\['a', 'b'\]. Give sheet="):
        read(path, outputs="y", dt=1)
    for sheet in ("b", 2):
        assert read(path, outputs="y", dt=1, sheet=sheet).y.tolist() == [[3], [4]]
    with pytest.raises(PhysidError, match="Unknown sheet 'c'"):
        read(path, outputs="y", dt=1, sheet="c")


def test_matlab_scalars_structs_and_matrices_have_names(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"Ts": 0.25, "run": {"u": [1, 2, 3], "note": "x"}, "x": [[4, 5, 6], [7, 8, 9]]})
    record = read(path, inputs="run.u", outputs="x[1]", dt="Ts", rows=[1, 3])
    assert (record.dt, record.u.tolist(), record.y.tolist()) == (0.25, [[2], [3]], [[8], [9]])
    with pytest.raises(PhysidError, match=r"differ in length.*dt="):
        read(path, inputs="run.u", time="Ts")


def test_matlab_7_3_is_refused_with_the_way_to_convert_it(saved):
    path = saved(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "a.mat")
    with pytest.raises(PhysidError, match="'-v7'"):
        read(path, **COLUMNS)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the archive was unpickled",)


def test_npz_never_unpickles(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, y=np.array([1, 2], ">f4"), extra=np.array([Tripwire()] * 2), z=[1j, 2j])
    assert read(path, outputs="y", dt=1).y.tolist() == [[1], [2]]
    with pytest.raises(PhysidError, match="pickled objects"):
        read(path, outputs="extra", dt=1)
    with pytest.raises(PhysidError, match="complex"):
        read(path, outputs="z", dt=1)


def test_parquet_gives_its_time_index_flags_and_text_numbers(tmp_path):
    index = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin", name="t")
    pd.DataFrame({"u": [True] * 5, "y": ["1.5"] * 5}, index).to_parquet(tmp_path / "a.pq")
    record = read(tmp_path / "a.pq", **COLUMNS)
    assert (record.dt, record.u.sum(), record.y.sum()) == (3600, 5, 7.5)
    with pytest.raises(PhysidError, match="not numbers"):
        read(tmp_path / "a.pq", outputs="t", dt=1)
