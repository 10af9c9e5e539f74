import shutil
import zipfile
from pathlib import Path

import pytest

import physid
from physid.cli.export import main

STORED = Path(__file__).parents[1] / "model"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("version_1.json", "version_2.json"):
        shutil.copy(STORED / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)


def test_the_c_file_is_the_one_that_to_c_writes(capsys):
    main(["version_2.json", "--to", "c", "--dt=0.25", "--prefix=vessel", "--parameters", "gain=2"])
    model = physid.load("version_2.json")
    model.to_c("own.c", prefix="vessel", dt=0.25, parameters={"gain": 2})
    assert Path("version_2.c").read_text() == Path("own.c").read_text()
    assert capsys.readouterr() == ("Wrote version_2.c\n", "")


def test_the_jacobians_can_be_left_out():
    main(["version_1.json", "--to", "c", "--no-jacobian"])
    assert "model_step(" in Path("version_1.c").read_text()
    assert "model_step_jacobian" not in Path("version_1.c").read_text()


def test_an_fmu_without_a_compiler_has_its_sources_and_says_so(capsys):
    main(["version_1.json", "--to", "fmu", "-o", "1st Öl.fmu"])
    with zipfile.ZipFile("1st Öl.fmu") as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {
            "modelDescription.xml",
            "sources",
        }
        assert b'modelIdentifier="model_1st__l"' in archive.read("modelDescription.xml")
    assert "Warning: 1st Öl.fmu holds C sources but no binary" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("version_2.json --to c -o version_2.json", "would overwrite the model"),
        ("version_2.json --to fmu --dt 1", "--dt is for --to c"),
        ("version_2.json --to fmu --no-jacobian", "--no-jacobian is for --to c"),
        ("version_2.json --to fmu --parameters gain", "NAME=NUMBER"),
        ("version_2.json --to fmu --parameters gian=1", "Did you mean 'gain'"),
        ("version_2.json --to c --dt 0", "dt must be"),
        ("version_1.json --to fmu -o nowhere/model.fmu", "Cannot write"),
        ("missing.json --to c", "missing.json"),
    ],
)
def test_a_wrong_line_is_refused_and_changes_no_file(line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(physid.PhysidError, match=message):
        main(line.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
