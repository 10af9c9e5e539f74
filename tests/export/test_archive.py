"""An FMU's files, and exports on a full disk."""

import ctypes
import errno
import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import physid

STORED = Path(__file__).parents[1] / "model" / "version_1.json"
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler"
)


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    return physid.load(STORED)


@pytest.mark.parametrize(
    ("machine", "folders"), [("aarch64", {"linux64", "aarch64-linux"}), ("x86_64", {"linux64"})]
)
def test_a_binary_for_arm_is_in_the_new_folder_and_the_old(
    model, machine, folders, tmp_path, monkeypatch
):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    model.to_fmu(tmp_path / "a.fmu")
    names = zipfile.ZipFile(tmp_path / "a.fmu").namelist()
    assert {name for name in names if "binaries" in name} == {f"binaries/{f}/a.so" for f in folders}


def test_the_sources_of_two_units_link_together_under_their_prefixes(model, tmp_path):
    for name in ("pump", "valve"):
        model.to_fmu(tmp_path / f"{name}.fmu")
        zipfile.ZipFile(tmp_path / f"{name}.fmu").extractall(tmp_path / name)
    # It names the functions as the standard's header does. FMPy's copy ignores the prefix.
    source, types = (
        set(re.findall(r"\bfmi2\w+", (tmp_path / "pump/sources" / name).read_text()))
        for name in ("interface.c", "declarations.h")
    )
    names = source - types
    (tmp_path / "fmi2Functions.h").write_text(
        '#include "pump/sources/declarations.h"\n#undef EXPORTED\n#ifdef FMI2_FUNCTION_PREFIX\n'
        "#define PASTE(a, b) a##b\n#define FULL(a, b) PASTE(a, b)\n"
        + "".join(f"#define {name} FULL(FMI2_FUNCTION_PREFIX, {name})\n" for name in names)
        + "#endif\n"
    )

    def built(name, *arguments):
        command = ["cc", "-shared", "-fPIC", "-I.", "pump/sources/interface.c", *arguments]
        subprocess.run([*command, "-o", name, "-lm"], cwd=tmp_path, check=True)
        return ctypes.CDLL(str(tmp_path / name))

    both = built("both.so", "valve/sources/interface.c")
    assert hasattr(both, "pump_fmi2DoStep")
    assert hasattr(both, "valve_fmi2DoStep")
    assert hasattr(built("plain.so", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"), "fmi2DoStep")


def full(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("stage", ["folder", "sources", "compiler", "archive", "c"])
def test_a_full_disk_is_a_clear_error_and_loses_no_file(model, stage, tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()
    (target := folder / "unit").write_text("earlier")
    if stage == "compiler":
        (script := tmp_path / "cc").write_text(
            f"#!/bin/sh\necho 'ld: {os.strerror(errno.ENOSPC)}' >&2\nexit 1\n"
        )
        script.chmod(0o755)
        monkeypatch.setenv("CC", str(script))
    else:
        places = {"folder": "tempfile.mkdtemp", "sources": "pathlib.Path.write_bytes"}
        monkeypatch.setattr(places.get(stage, "os.fsync"), full)
    with pytest.raises(physid.PhysidError, match=r"No space left.*untouched"):
        (model.to_c if stage == "c" else model.to_fmu)(target)
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"unit": "earlier"}
