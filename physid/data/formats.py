"""Telling a file's format from its first bytes, since extensions often mislead."""

import zipfile
from pathlib import Path

from physid.data.binary import open_mat, open_npz, open_parquet
from physid.data.options import Options
from physid.data.table import Table, check_size, decoding
from physid.data.text import open_text
from physid.errors import PhysidError

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel file. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"\x93NUMPY": "a single NumPy array. Save it with numpy.savez, or pass its columns to Record",
    b"\x89HDF": "an HDF5 file. Load it with h5py and pass the arrays to Record",
}


def open_table(path: Path, options: Options) -> Table:
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise PhysidError(f"{path.absolute()} {problem}. Give the path of a data file.")
    check_size(path, size=path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise PhysidError(f"{path} is empty. Export or copy it again.")
    for magic, advice in _UNREADABLE.items():
        if start.startswith(magic):
            raise PhysidError(f"{path} is {advice}.")
    if start.startswith(b"PK\x03\x04"):
        return _open_zip(path, options)
    if start.startswith(b"PAR1\x15"):
        return open_parquet(path, options)
    # Version 4 files have no signature, and MATLAB also writes text under this extension.
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or (
        path.suffix.lower() == ".mat" and b"\0" in start
    ):
        return open_mat(path, options)
    return open_text(path, options)


def _open_zip(path: Path, options: Options) -> Table:
    with decoding(path, "an .xlsx or .npz file"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    check_size(path, size=sum(member.file_size for member in members))
    if all(member.filename.endswith(".npy") for member in members):
        return open_npz(path, options)
    if any(member.filename.startswith("xl/") for member in members):
        from physid.data.excel import open_excel

        return open_excel(path, options)
    raise PhysidError(f"{path} is an archive, not .xlsx or .npz. Unpack it, or save it as CSV.")
