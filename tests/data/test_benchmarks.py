import dataclasses
import hashlib
import io
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from scipy.io import savemat

from physid.data import benchmarks
from physid.data.benchmarks import DataUnavailable, load_cts, load_emps, load_silverbox
from physid.data.read import read
from physid.errors import PhysidError

NAMES = ("uEst", "uVal", "yEst", "yVal")


def tanks_file(suffix, offset=0):
    """A made-up file with the benchmark's layout: each signal is its position plus `offset`."""
    if suffix == "csv":
        row = ",".join(str(offset + k) for k in range(4))
        return (",".join(NAMES) + ",Ts,\n" + f"{row},4,\n" + f"{row},,\n" * 1023).encode()
    buffer = io.BytesIO()
    savemat(buffer, {name: np.full((1024, 1), offset + k) for k, name in enumerate(NAMES)})
    return buffer.getvalue()


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def levels(records):
    return [records["train"].y.mean(), records["test"].y.mean()]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.server.status is None:
            self.server.finished.wait()
            return
        lost = "gone" in self.path or self.server.requests <= self.server.outages
        self.send_response(503 if lost else self.server.status)
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Offer a tanks archive on the loopback address, and allow downloads from there."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.outages, server.finished = 0, 0, threading.Event()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def offer(suffix="mat", status=200, **changes):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(f"CascadedTanksFiles/dataBenchmark.{suffix}", tanks_file(suffix))
        server.content, server.status = buffer.getvalue(), status
        local = {
            "urls": (f"http://127.0.0.1:{server.server_port}/tanks.zip",),
            "retries": 0,
            "sha256": hashlib.sha256(server.content).hexdigest(),
        }
        archive = dataclasses.replace(benchmarks._TANKS_ARCHIVE, **local | changes)
        monkeypatch.setattr(benchmarks, "_TANKS_ARCHIVE", archive)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PHYSID_OFFLINE")
        return server

    yield offer
    server.finished.set()
    server.shutdown()
    server.server_close()


def test_the_data_folder_comes_before_the_cache_and_the_cache_before_the_web(tmp_path, serve):
    server = serve()
    put(tmp_path / "cache/cts/dataBenchmark.csv", tanks_file("csv", 10))
    assert levels(load_cts()) == [12, 13]
    put(tmp_path / "data/cts/dataBenchmark.mat", tanks_file("mat", 20))
    assert levels(load_cts()) == [22, 23]
    assert server.requests == 0


@pytest.mark.parametrize("suffix", ["csv", "mat"])
def test_jobs_that_start_together_download_once(serve, suffix):
    server = serve(suffix)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: levels(load_cts()), range(3)))
    assert results == [[2, 3]] * 3
    assert server.requests == 1


def test_a_download_is_tried_again_and_then_at_the_next_address(serve, monkeypatch):
    server = serve(retries=1)
    server.outages = 3
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setenv("PHYSID_CTS_URL", f"http://127.0.0.1:{server.server_port}/gone.zip")
    assert levels(load_cts()) == [2, 3]
    assert server.requests == 4


def test_offline_forbids_the_download(serve, monkeypatch):
    server = serve()
    monkeypatch.setenv("PHYSID_OFFLINE", "1")
    with pytest.raises(DataUnavailable, match=r"PHYSID_OFFLINE.*tanks.zip.*put dataBenchmark.csv"):
        load_cts()
    assert server.requests == 0


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"sha256": "0" * 64}, "checksum"),
        ({"max_bytes": 100}, "more than 100 bytes"),
        ({"status": 404}, "404"),
        ({"status": None, "silence_timeout": 0.05}, "timed out"),
        ({"suffix": "txt"}, "does not hold"),
    ],
)
def test_a_failed_download_says_why_and_stores_nothing(serve, tmp_path, fault, reason):
    serve(**fault)
    with pytest.raises(DataUnavailable, match=f"{reason}.*Get the archive"):
        load_cts()
    assert list(tmp_path.rglob("*dataBenchmark*")) == []


def test_a_cache_that_cannot_be_made_leaves_the_data_unavailable(serve, tmp_path):
    serve()
    put(tmp_path / "cache", b"a file in the way")
    with pytest.raises(DataUnavailable, match="Downloading it failed"):
        load_cts()


@pytest.mark.parametrize("content", [b"", b"<html>", tanks_file("csv")[:-100]], ids=range(3))
def test_a_damaged_file_is_an_error_and_not_an_absence(tmp_path, content):
    put(tmp_path / "data/cts/dataBenchmark.csv", content)
    with pytest.raises(PhysidError, match=r"dataBenchmark\.csv is damaged") as caught:
        load_cts()
    assert not isinstance(caught.value, DataUnavailable)


@pytest.mark.parametrize(("load", "name"), [(load_emps, "DATA_EMPS"), (load_silverbox, "SNLS80mV")])
def test_data_that_is_fetched_by_hand_says_where_it_goes(load, name):
    with pytest.raises(DataUnavailable, match=f"nonlinearbenchmark.org.*put {name}"):
        load()


def test_the_emps_force_is_the_voltage_times_the_gain(tmp_path):
    (tmp_path / "data/emps").mkdir(parents=True)
    for name, gain in (("DATA_EMPS", 2.0), ("DATA_EMPS_PULSES", 3.0)):
        signals = {"vir": np.full(24_841, 5.0), "qm": np.ones(24_841), "gtau": gain}
        savemat(tmp_path / f"data/emps/{name}.mat", signals)
    records = load_emps()
    assert [record.u.mean() for record in records.values()] == [10, 15]
    assert (records["test"].dt, records["test"].units) == (0.001, {"force": "N", "position": "m"})


def test_the_silverbox_is_split_as_published(tmp_path):
    rows = "".join(f"{k},0,\n" for k in range(131_072))
    put(tmp_path / "data/silverbox/SNLS80mV.csv", f'"V1","V2",\n{rows}'.encode())
    assert {name: (r.u[0, 0], r.u[-1, 0] + 1) for name, r in load_silverbox().items()} == {
        "train": (40_650, 105_712),
        "test": (105_712, 127_400),
        "test_arrow": (100, 40_575),
        "test_arrow_no_extrapolation": (100, 32_100),
    }


def test_the_measured_tanks_match_a_plain_reading(measured):
    plain = np.loadtxt(
        measured("cts/dataBenchmark.csv"), delimiter=",", skiprows=1, usecols=range(4)
    )
    train, test = load_cts().values()
    np.testing.assert_array_equal(np.hstack([train.u, test.u, train.y, test.y]), plain)
    assert (train.inputs, train.outputs, train.dt) == (("pump",), ("level",), 4)


@pytest.mark.parametrize(
    ("name", "columns", "length", "dt"),
    [
        ("cts/dataBenchmark.csv", {"outputs": "yEst", "dt": "Ts"}, 1024, 4),
        ("emps/DATA_EMPS.mat", {"outputs": "qm", "time": "t"}, 24_841, 0.001),
        ("emps/DATA_EMPS_PULSES.mat", {"outputs": "pulses_N", "time": "t"}, 24_841, 0.001),
        ("silverbox/SNLS80mV.csv", {"outputs": "V2", "dt": 1}, 131_072, 1),
        ("samples/buck_id.csv", {"outputs": "y", "time": "sampling_time"}, 1001, 1e-5),
        ("samples/exchanger.csv", {"outputs": "th", "time": "ts"}, 4000, 1),
        ("samples/rlc_head.csv", {"outputs": "V_C", "time": "time"}, 200, 5e-7),
    ],
)
def test_measured_files_load_as_they_are(measured, name, columns, length, dt):
    record = read(measured(name), **columns)
    assert (len(record), record.dt) == (length, dt)
