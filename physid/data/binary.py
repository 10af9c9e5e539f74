"""Files of named arrays: MATLAB, NumPy and Parquet."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from physid.arrays import Array
from physid.data.options import Options
from physid.data.table import Column, Place, Table, check_size, decoding, label, split_unit
from physid.errors import PhysidError


def open_mat(path: Path, options: Options) -> Table:
    from scipy.io import matlab

    with decoding(path, "a MATLAB file"), path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            raise PhysidError(
                f"{path} is a MATLAB 7.3 file. In MATLAB, save it again with save(name, '-v7')."
            )
        shapes = [shape for _, shape, _ in matlab.whosmat(file)]
        rows = max((max(shape) for shape in shapes), default=0)
        check_size(path, rows=rows, size=8 * sum(map(math.prod, shapes)))
        variables = matlab.loadmat(file, simplify_cells=True)
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    advice = "MATLAB tables and other objects cannot be read: save their columns as plain arrays."
    return _array_table(path, variables, options, advice)


def open_npz(path: Path, options: Options) -> Table:
    variables, pickled = {}, []
    with decoding(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(file)
                check_size(path, rows=max(shape, default=0), size=math.prod(shape) * dtype.itemsize)
                name = member.removesuffix(".npy")
                if dtype.hasobject:
                    pickled.append(name)
                else:
                    file.seek(0)
                    variables[name] = np.lib.format.read_array(file, allow_pickle=False)
    advice = f"{pickled} hold pickled objects, which are never loaded: save them as numbers."
    return _array_table(path, variables, options, advice if pickled else "")


def open_parquet(path: Path, options: Options) -> Table:
    import pyarrow.parquet as pq

    with decoding(path, "a Parquet file"), pq.ParquetFile(path) as file:
        names = file.schema_arrow.names
        check_size(path, rows=file.metadata.num_rows)

    def fetch(positions: Sequence[int]) -> list[Column]:
        with decoding(path, "a Parquet file"), pq.ParquetFile(path) as file:
            loaded = file.read(columns=list({names[position] for position in positions}))
        columns = []
        for position in positions:
            namesakes = loaded.schema.get_all_field_indices(names[position])
            cells = loaded.column(namesakes[names[:position].count(names[position])])
            columns.append(_column(path, names, position, cells, options.rows))
        return columns

    return Table(str(path), names, fetch)


def _array_table(path: Path, variables: Mapping[str, Any], options: Options, advice: str) -> Table:
    # Scalars go last, so that positions count signals.
    vectors = sorted(_vectors(variables, ""), key=lambda named: len(named[1]) == 1)
    names = [name for name, _ in vectors]

    def fetch(positions: Sequence[int]) -> list[Column]:
        columns = []
        for position in positions:
            name, array = vectors[position]
            if array.dtype.kind == "c":
                raise PhysidError(f"{path}: {name!r} is complex. Save its two parts separately.")
            with decoding(path, "a file of plain arrays"):
                cells = pa.chunked_array([array.astype(array.dtype.newbyteorder("="))])
            rows = options.rows if len(array) > 1 else slice(None)
            columns.append(_column(path, names, position, cells, rows))
        return columns

    return Table(str(path), names, fetch, advice=advice)


def _vectors(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    """Every signal, with fields as "run.speed" and the columns of a matrix as "data[0]"."""
    for key, value in variables.items():
        name = prefix + key
        if isinstance(value, Mapping):
            yield from _vectors(value, f"{name}.")
        elif isinstance(value, list):
            yield from _vectors({f"[{i}]": item for i, item in enumerate(value)}, name)
        elif (array := np.squeeze(value)).dtype.names:
            yield from _vectors({field: array[field] for field in array.dtype.names}, f"{name}.")
        elif array.dtype.kind in "biufcmMU" and array.size:
            if array.ndim < 2:
                yield name, np.atleast_1d(array)
            elif array.ndim == 2:
                # Time runs along the longer side.
                for i, signal in enumerate(array.T if len(array) >= len(array.T) else array):
                    yield f"{name}[{i}]", signal


def _column(
    path: Path, names: Sequence[str], position: int, cells: pa.ChunkedArray, rows: slice
) -> Column:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if cells.type in (pa.string(), pa.large_string(), pa.string_view()):
        cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    place = Place(str(path), label(names, position), range(len(cells))[rows], "index")
    return Column(cells[rows], names[position], split_unit(names[position])[1], place)
