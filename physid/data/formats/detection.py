"""Telling a file's format from its first bytes, since extensions often mislead."""

import zipfile
from pathlib import Path

from physid.data.formats.binary import open_npz, open_parquet
from physid.data.formats.excel import open_xls, open_xlsx
from physid.data.formats.matlab import open_mat
from physid.data.formats.mdf import open_mdf
from physid.data.formats.tdms import open_tdms
from physid.data.options import Options
from physid.data.table import Table, check_size, decoding, readable
from physid.data.text.compression import member_bytes, text_bytes
from physid.data.text.delimited import open_text
from physid.errors import PhysidError

_READERS = {
    (b"PAR1\x15",): open_parquet,
    (b"MATLAB 5.0", b"MATLAB 7.3"): open_mat,
    # The last three are the bare worksheets of Excel 2 to 4, which some instruments still write.
    (b"\xd0\xcf\x11\xe0", b"\x09\0\x04\0", b"\x09\x02\x06\0", b"\x09\x04\x06\0"): open_xls,
    (b"TDSm",): open_tdms,
    (b"MDF     ", b"UnFinMF "): open_mdf,
}
_UNREADABLE = {
    b"TDSh": "the index of a TDMS file. Give the .tdms file beside it",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"Rar!\x1a": "a RAR archive. Unpack it first",
    b"\x93NUMPY": "a single NumPy array. Save it with numpy.savez, or pass its columns to Record",
    b"\x89HDF": "an HDF5 file. Load it with h5py and pass the arrays to Record",
}


def open_table(path: Path, options: Options) -> Table:
    with readable(path):
        return _open(path, options)


def _open(path: Path, options: Options) -> Table:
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
    for magics, reader in _READERS.items():
        if start.startswith(magics):
            return reader(path, options)
    # Version 4 files have no signature, and MATLAB also writes text under this extension.
    if path.suffix.lower() == ".mat" and b"\0" in start:
        return open_mat(path, options)
    return open_text(path, text_bytes(path, start), options)


def _open_zip(path: Path, options: Options) -> Table:
    with decoding(path, "an .xlsx, .npz or .zip file"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    check_size(path, size=sum(member.file_size for member in members))
    if all(member.filename.endswith(".npy") for member in members):
        return open_npz(path, options)
    names = [member.filename for member in members if not member.is_dir()]
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise PhysidError(f"{path} is an .xlsb or .ods workbook. Save it as .xlsx or CSV.")
    if any(name.startswith("xl/") for name in names):
        return open_xlsx(path, options)
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise PhysidError(
            f"{path} is an archive of {len(names)} files, {names[:5]}. Unpack the one to read."
        )
    return open_text(path, member_bytes(path, names[0]), options)
