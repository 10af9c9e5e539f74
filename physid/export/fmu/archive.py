"""An FMU's zip file, and the build of its binary."""

import errno
import io
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import uuid
import zipfile
from importlib import resources
from pathlib import Path

from physid.errors import PhysidError, warn
from physid.export.fmu.description import description, names_of
from physid.export.fmu.source import model_header
from physid.export.fmu.unit import Unit
from physid.files import StrPath, write_atomically

_SHARED = ("interface.c", "declarations.h", "history.h", "integrate.h", "start.h")
_COMPILERS = ("cc", "gcc", "clang")
# FMI's name of each system, and the ending of a library there.
_SYSTEMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("windows", "dll")}
_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC", "-DPHYSID_NO_FMI_HEADERS")


class _NoBinary(Exception):
    """With the cause and the mend."""


def write_fmu(unit: Unit, path: StrPath) -> None:
    # Some importers expect the identifier to be the file's name.
    identifier = re.sub(r"[^A-Za-z0-9_]", "_", Path(path).stem)
    identifier = identifier if identifier[:1].isalpha() else f"model_{identifier}"
    names = names_of(unit)
    header = model_header(unit, names)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, header)}}}"
    sources = {name: resources.files(__package__).joinpath(name).read_bytes() for name in _SHARED}
    sources["interface.c"] = sources["interface.c"].replace(
        b"MODEL_IDENTIFIER", identifier.encode()
    )
    sources["model.h"] = f'{header}\n#define MODEL_GUID "{guid}"\n'.encode()
    files = {"modelDescription.xml": description(unit, names, identifier, guid)}
    files |= {f"sources/{name}": content for name, content in sources.items()}
    try:
        files |= _binary(sources, identifier)
    except OSError as error:
        raise PhysidError(
            f"Cannot build {path} in the temporary folder: {error.strerror or error}. Any earlier "
            "file of that name is untouched. Free some space, or name another folder in TMPDIR."
        ) from error
    except _NoBinary as cause:
        warn(
            f"{Path(path).name} holds C sources but no binary, because {cause}. Export it again "
            "with gcc or clang on the PATH or named in CC, or let the importing tool build it."
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    write_atomically(path, buffer.getvalue())


def _binary(sources: dict[str, bytes], identifier: str) -> dict[str, bytes]:
    if sys.platform not in _SYSTEMS:
        raise _NoBinary(f"FMI 2.0 has no place for one of {sys.platform}")
    (system, ending), compiler = _SYSTEMS[sys.platform], _compiler()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, content in sources.items():
            Path(folder, name).write_bytes(content)
        library = Path(folder, f"{identifier}.{ending}")
        command = [*compiler, *_FLAGS, *_words("CFLAGS"), "interface.c", "-o", library.name, "-lm"]
        english = os.environ | {"LC_ALL": "C"}
        try:
            done = subprocess.run(
                command, cwd=folder, env=english, capture_output=True, text=True, errors="replace"
            )
        except OSError as error:
            raise _NoBinary(f"{compiler[0]} does not run ({error.strerror})") from error
        if done.returncode or not library.exists():
            # Going on would replace an FMU that runs by one that has no binary.
            for code in (errno.ENOSPC, errno.EDQUOT):
                if os.strerror(code) in done.stderr:
                    raise OSError(code, os.strerror(code))
            said = " ".join(done.stderr.split())[:300] or f"status {done.returncode}"
            raise _NoBinary(f"{compiler[0]} failed ({said})")
        content = library.read_bytes()
    return {f"binaries/{place}/{library.name}": content for place in _folders(system)}


def _folders(system: str) -> list[str]:
    """FMI 2.0.4 keeps the old names for x86, but FMPy and others look there on ARM too."""
    bits = 64 if sys.maxsize > 2**32 else 32
    old = f"{'win' if system == 'windows' else system}{bits}"
    # Unlike the machine's name, this tells an emulated Python on Windows from a native one.
    machine = sysconfig.get_platform() if system == "windows" else platform.machine()
    return [old, f"aarch{bits}-{system}"] if re.search("arm|aarch", machine.lower()) else [old]


def _compiler() -> list[str]:
    chosen = _words("CC")
    for name in chosen[:1] or _COMPILERS:
        if found := shutil.which(name):
            return [os.path.abspath(found), *chosen[1:]]
    raise _NoBinary(f"CC's {chosen[0]!r} was not found" if chosen else "no C compiler was found")


def _words(variable: str) -> list[str]:
    text = os.environ.get(variable, "")
    try:
        # A program's path may hold spaces and backslashes.
        return [text] if shutil.which(text) else shlex.split(text)
    except ValueError as error:
        raise _NoBinary(f"{variable} cannot be read ({error})") from error
