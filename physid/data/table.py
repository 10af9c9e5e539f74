"""What every format is reduced to: named columns whose cells know their place in the file."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from physid.arrays import Array
from physid.data.options import Key
from physid.errors import PhysidError, unknown_name

MAX_ROWS = 30_000_000
MAX_BYTES = 4 * 2**30

_NAME_AND_UNIT = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")


@dataclass(frozen=True)
class Place:
    """Where a column is. Records keep it for later messages, so it holds no cells."""

    source: str
    column: str
    lines: Array | range
    line_word: str = "line"

    def __call__(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}, column {self.column}"

    def __str__(self) -> str:
        return f"{self.source}, column {self.column}"


@dataclass(frozen=True)
class Column:
    """Cells as the file holds them: text, numbers or timestamps."""

    cells: pa.ChunkedArray
    name: str
    unit: str
    place: Place

    def fault(self, row: int, problem: str) -> PhysidError:
        """The error for one cell. `problem` continues a sentence that starts with its content."""
        content = self.cells[row].as_py()
        shown = "an empty cell" if content in (None, "") else repr(str(content)[:60])
        return PhysidError(f"{self.place(row)}: {shown} {problem}")


class NoSuchColumn(PhysidError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.key, str(self))


@dataclass(frozen=True)
class Table:
    """The columns of a file. `fetch` loads those at the given positions, and no others."""

    source: str
    names: Sequence[str]
    fetch: Callable[[Sequence[int]], list[Column]]
    # Whether the file as a whole suggests that a comma in a number is the decimal mark.
    decimal_commas: bool = False
    # Added to the message for an unknown column.
    advice: str = ""

    def find(self, key: Key) -> list[int]:
        """The positions that `key` may mean: at least one."""
        if isinstance(key, int):
            if key >= len(self.names):
                raise PhysidError(
                    f"{self.source} has {len(self.names)} column(s), so none at position {key}. "
                    f"Positions count from 0. {self.advice}".strip()
                )
            return [key]
        if found := matches(key, self.names):
            return found
        if not any(self.names):
            raise NoSuchColumn(
                key,
                f"{self.source}: found no column names, so no column {key!r}. Choose among its "
                f"{len(self.names)} column(s) by position, from 0. {self.advice}".strip(),
            )
        unknown = unknown_name("column", key, [name for name in self.names if name])
        raise NoSuchColumn(key, f"{self.source}: {unknown} {self.advice}".strip())


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name`: as spelled if possible, else without unit, case or spaces."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _fold)
    for spell in spellings:
        for candidates in (names, [split_unit(other)[0] for other in names]):
            target = spell(name)
            if found := [i for i, other in enumerate(candidates) if spell(other) == target != ""]:
                return found
    return []


def split_unit(name: str) -> tuple[str, str]:
    """("power", "W") from "power [W]" or "power (W)". Digits in brackets are an index."""
    if name.endswith(("]", ")")) and (match := _NAME_AND_UNIT.fullmatch(name[-200:])):
        unit = (match[2] or match[3] or "").strip()
        if not unit.isdigit():
            return match[1], unit
    return name, ""


def label(names: Sequence[str], position: int) -> str:
    """A column as messages show it."""
    name = names[position]
    if name and names.count(name) == 1:
        return repr(name)
    return f"{name!r} at position {position}" if name else f"at position {position}"


def check_size(source: object, *, rows: int = 0, size: int = 0) -> None:
    """Refuse what would not fit in memory, before loading it."""
    if rows > MAX_ROWS or size > MAX_BYTES:
        raise PhysidError(
            f"{source} is too large: the limits are {MAX_ROWS:,} rows and {MAX_BYTES / 2**30:g} "
            "GiB unpacked. Split the file, or save only the columns that you need."
        )


@contextmanager
def decoding(source: object, kind: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, which may be an exception of any type."""
    try:
        yield
    except (PhysidError, MemoryError):
        raise
    except Exception as error:
        raise PhysidError(
            f"Cannot read {source} as {kind} ({error}). It may be damaged: save or copy it again."
        ) from error


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
