import bz2
import datetime
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from scipy.io import savemat

from physid.data import table
from physid.data.read import read
from physid.errors import PhysidError
from tests.data import writers

DATA = {"t": [0.0, 0.5, 1.0], "u": [1, 2, 3], "y": [0.1, np.nan, 1e-7]}
COLUMNS = {"time": "t", "inputs": "u", "outputs": "y"}
CSV = pd.DataFrame(DATA).to_csv(index=False).encode()
WRITERS = {
    "xlsx": lambda path: pd.DataFrame(DATA).to_excel(path, index=False),
    "parquet": lambda path: pd.DataFrame(DATA).to_parquet(path),
    "npz": lambda path: np.savez_compressed(path, **DATA),
    "mat": lambda path: savemat(path, DATA),
    "v4.mat": lambda path: savemat(path, DATA, format="4"),
    "v7.3.mat": lambda path: writers.mat(path, {k: np.array(v) for k, v in DATA.items()}, "v7.3"),
    "xls": lambda path: writers.xls(path, log=[list(DATA), *zip(*DATA.values(), strict=True)]),
    "tdms": lambda path: writers.tdms(path, {name: (v, {}) for name, v in DATA.items()}),
    "mf4": lambda path: writers.mdf(path, [(DATA["t"], {"u": DATA["u"], "y": DATA["y"]})]),
    "mdf": lambda path: writers.mdf(path, [(DATA["t"], {"u": DATA["u"], "y": DATA["y"]})], "3.30"),
}


def zipped(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logs/run.csv", content)


PACKERS = {
    "gz": lambda path, content: path.write_bytes(gzip.compress(content)),
    "bz2": lambda path, content: path.write_bytes(bz2.compress(content)),
    "xz": lambda path, content: path.write_bytes(lzma.compress(content)),
    "zst": lambda path, content: path.write_bytes(pa.compress(content, "zstd", asbytes=True)),
    "zip": zipped,
}
WRITERS |= {
    f"csv.{name}": lambda path, pack=pack: pack(path, CSV) for name, pack in PACKERS.items()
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
    with pytest.raises(
        PhysidError, match=r"run\..*(row 3|line 3|index 1), column '(log/)?y'.*fill_inputs="
    ):
        read(path, time="t", inputs="y")


def test_every_format_lists_its_columns_for_a_wrong_name(path):
    with pytest.raises(PhysidError, match=r"Choose from: (log/)?t, (log/)?u, (log/)?y"):
        read(path, time="t", outputs="level")


def test_every_format_reports_a_truncated_file(path):
    path.write_bytes(path.read_bytes()[: int(0.6 * path.stat().st_size)])
    with pytest.raises(PhysidError, match="may be damaged"):
        read(path, **COLUMNS)


def test_every_format_keeps_to_the_row_limit(path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    with pytest.raises(PhysidError, match="too large"):
        read(path, **COLUMNS)


@pytest.mark.parametrize(
    "write",
    [
        *(
            lambda path, pack=pack: pack(path, b"y\n" + b"0.0000\n" * 20_000)
            for pack in PACKERS.values()
        ),
        lambda path: savemat(path, {"run": {"y": np.zeros(20_000)}}, do_compression=True),
        lambda path: writers.mat(path, {"run": pd.DataFrame({"y": np.zeros(20_000)})}, "v7"),
        lambda path: writers.mat(path, {"run": pd.DataFrame({"y": np.zeros(20_000)})}, "v7.3"),
        lambda path: writers.mdf(path, [(np.arange(20_000), {"y": np.zeros(20_000)})]),
    ],
    ids=[*PACKERS, "struct", "table", "table 7.3", "mf4"],
)
def test_the_size_limit_is_on_what_a_file_unpacks_to(tmp_path, monkeypatch, write):
    write(path := tmp_path / "run.mf4")
    assert len(read(path, outputs="y", dt=1)) == 20_000
    monkeypatch.setattr(table, "MAX_BYTES", 100_000)
    assert path.stat().st_size < table.MAX_BYTES
    with pytest.raises(PhysidError, match="too large"):
        read(path, outputs="y", dt=1)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [
        ("v7.3.mat", "matio", "matlab"),
        ("v7.3.mat", "h5py", "matlab"),
        ("xls", "xlrd", "xls"),
        ("tdms", "nptdms", "tdms"),
        ("mf4", "asammdf", "mdf"),
    ],
)
def test_a_missing_library_is_named_by_its_extra(tmp_path, monkeypatch, kind, module, extra):
    WRITERS[kind](path := tmp_path / f"run.{kind}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PhysidError, match=rf'pip install "physid\[{extra}\]"'):
        read(path, **COLUMNS)


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
        archive.writestr("b.csv", CSV)
    with pytest.raises(PhysidError, match="archive of 2 files"):
        read(tmp_path / "a.zip", **COLUMNS)


def test_an_old_workbook_gives_its_dates_and_shows_its_errors(tmp_path):
    times = [datetime.datetime(2024, 1, 31, 23, 59), datetime.datetime(2024, 2, 1)]
    rows = [["Run 5"], ["t", "y", "z"], [times[0], 1.5, 1], [times[1], 2, "#DIV/0!"]]
    path = writers.xls(tmp_path / "a.xls", notes=[["rig"]], log=rows)
    record = read(path, time="t", outputs="y")
    assert (record.dt, record.y.tolist()) == (60, [[1.5], [2]])
    with pytest.raises(PhysidError, match="row 4, column 'z': '#DIV/0!'"):
        read(path, time="t", outputs="z")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_and_timetables_have_their_columns(tmp_path, version):
    frame = pd.DataFrame({"u": DATA["u"], "y": DATA["y"]}, dtype=float)
    timed = frame.set_index(pd.to_timedelta([0, 2, 4], "min").rename("Time"))
    path = writers.mat(tmp_path / "a.mat", {"log": timed, "rig": {"old": frame * 2}}, version)
    record = read(path, time="Time", inputs="log.u", outputs="rig.old.y")
    assert (record.dt, record.u[:, 0].tolist()) == (120, DATA["u"])
    np.testing.assert_array_equal(record.y[:, 0], 2 * frame.y)
    with pytest.raises(PhysidError, match=r"may mean any of \['log.u', 'rig.old.u'\]"):
        read(path, inputs="u", dt=1)


def test_arrays_beside_matlab_objects_need_no_extra(tmp_path, monkeypatch):
    variables = {name: np.array(values) for name, values in DATA.items()}
    variables |= {"log": pd.DataFrame({"z": [1.0, 2.0]}), "longer": pd.DataFrame({"w": [1.0]})}
    path = writers.mat(tmp_path / "a.mat", variables, "v7")
    monkeypatch.setitem(sys.modules, "matio", None)
    assert read(path, **COLUMNS).dt == 0.5
    with pytest.raises(PhysidError, match=r"t, u, y.*Not read: log, longer.*physid\[matlab\]"):
        read(path, outputs="log.z", dt=1)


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
