"""Delimited text: its encoding, its separator and its lines."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from physid.data import table
from physid.data.grid import Batch, Grid, batched
from physid.data.layout import (
    COMMENT,
    HEAD_LINES,
    SPREADSHEET_ERROR,
    Layout,
    Row,
    count_named,
    find_layout,
)
from physid.data.options import Options
from physid.errors import PhysidError

_BLOCK = 2**22
# In order of preference. A space stands for any run of white space.
_SEPARATORS = "\t;,| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp866", "mac_roman"),
    *("cp932", "gb18030", "cp949", "cp950"),
)
_comment, _spreadsheet_error = re.compile(COMMENT).match, re.compile(SPREADSHEET_ERROR).match


def open_text(path: Path, options: Options) -> table.Table:
    _check_line_count(path)
    encoding = options.encoding or _encoding(path, options)
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(_BLOCK).removeprefix("\ufeff")
    if head[:1000].count("\0") > 3:
        raise PhysidError(
            f"{path} is not text, nor .xlsx, .mat, .npz or Parquet. Save it as one of these, or "
            "give encoding= if it is text."
        )
    count = HEAD_LINES + (options.header_line or 0)
    lines = head.split("\n", count)
    if len(lines) > count or len(head) >= _BLOCK - 1:
        lines.pop()  # the rest of the block, or a line cut short
    separator, layout = _separator_and_layout(path, lines, options)
    batches = partial(_batches, path, encoding, separator, layout.data[0].line)
    return Grid(str(path), layout, batches, separator, options).table()


def _check_line_count(path: Path) -> None:
    if path.stat().st_size > table.MAX_ROWS:
        lines = 0
        with path.open("rb") as file:
            while block := file.read(_BLOCK):
                lines += block.count(b"\n")
                table.check_size(path, rows=lines - HEAD_LINES)


def _encoding(path: Path, options: Options) -> str:
    """Only names and units depend on a guess here: every code page has the same digits."""
    with path.open("rb") as file:
        start = file.read(2**16)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for parity, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[parity::2].count(0) > len(start) / 4 > start[1 - parity :: 2].count(0):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _code_page(start, options)
    return "utf-8"


def _code_page(start: bytes, options: Options) -> str:
    if names := [name.casefold() for name in options.names if not name.isascii()]:
        for encoding in _CODE_PAGES:
            text = start.decode(encoding, "replace").casefold()
            if all(name in text for name in names):
                return encoding
    # Lone accents and signs such as ° are too little for a detector, and nearly always Western.
    if re.search(rb"[\x80-\xff]{3}", start):
        from charset_normalizer import from_bytes

        wording = b"\n".join(line for line in start.splitlines() if not line.isascii())
        if guess := from_bytes(wording, cp_isolation=list(_CODE_PAGES)).best():
            return guess.encoding
    return "cp1252"


def _separator_and_layout(path: Path, lines: list[str], options: Options) -> tuple[str, Layout]:
    """The separator under which the top of the file makes most sense."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    candidates = options.separator or (declared[1] if declared else _SEPARATORS)
    scores, layouts, text = {}, {}, "".join(lines)
    for separator in candidates:
        if separator not in text and separator != candidates[-1]:
            continue
        head = _head(lines, separator)
        if layout := find_layout(head, options):
            scores[separator] = _score(head, layout, separator, options)
            layouts[separator] = layout
    if not layouts:
        raise PhysidError(
            f"{path}: found no rows of numbers below a header or in the first {HEAD_LINES} lines. "
            "Check that the file is complete, or give separator=, header_line= or encoding=."
        )
    best = max(scores, key=lambda separator: scores[separator])
    if best == "," and scores[best] == scores.get(" ") and options.wanted == (0,):
        if options.decimal == ",":
            return " ", layouts[" "]
        if options.decimal is None and layouts[" "].usual_width == 1 < layouts[","].usual_width:
            line = layouts[best].data[0].line
            raise PhysidError(
                f"{path}, line {line}: {lines[line - 1]!r} may be one number or two. "
                "Give decimal=',' or separator=','."
            )
    return best, layouts[best]


def _score(head: list[Row], layout: Layout, separator: str, options: Options) -> tuple[int, ...]:
    """Higher is better: a header with every name, else the most digits accounted for."""
    named = count_named(layout.header, options)
    if layout.header_fits and 0 < named == len(options.names):
        return (1,)
    # A remark such as "run 12" between tabs is no reason to split at spaces instead.
    accounted = "".join(
        cell
        for row in head[-50:]
        for i, cell in enumerate(row.cells)
        if i in row.values
        or (separator not in ", " and re.search("[A-DF-Za-df-z]", cell) and row.values)
    )
    return (0, sum(map(str.isdigit, accounted)), named, layout.header_fits)


def _is_comment(line: str) -> bool:
    return bool(_comment(line)) and not _spreadsheet_error(line)


def _head(lines: list[str], separator: str) -> list[Row]:
    # A header is often written as a comment, so comments are split too, each on its own.
    rows = [
        Row(number, [cell.strip() for cell in cells], comment=True)
        for number, line in enumerate(lines, 1)
        if _is_comment(line)
        for _, cells in _split([_uncomment(line, separator)], separator, 1, strict=False)
    ]
    for number, cells in _split((f"{line}\n" for line in lines), separator, 1, strict=False):
        rows.append(Row(number, [" ".join(cell.split("\n")).strip() for cell in cells]))
    return sorted(rows, key=lambda row: row.line)


def _uncomment(line: str, separator: str) -> str:
    return re.sub(r"^[\s#%/`]+" if separator != "\t" else r"^[ #%/`]+", "", line)


def _split(
    lines: Iterable[str], separator: str, first: int, *, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows without comments, minding quotes, which may hold separators and line ends."""
    comments = set()

    def prepared() -> Iterator[str]:
        for number, line in enumerate(lines, first):
            if _is_comment(line):
                comments.add(number)
                yield ""
            else:
                yield " ".join(line.split()) if separator == " " else line

    reader = csv.reader(prepared(), delimiter=separator, skipinitialspace=True, strict=strict)
    number = first
    try:
        for cells in reader:
            if number not in comments:
                yield number, cells
            number = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {number}: {error}") from error


def _batches(path: Path, encoding: str, separator: str, first: int) -> Iterator[Batch]:
    # A byte that does not decode can do no harm unseen: in a number it is reported as text.
    with path.open(encoding=encoding, errors="replace") as file:
        for _ in islice(file, first - 1):
            pass
        while block := file.read(_BLOCK) + file.readline():
            if first == 1:
                block = block.removeprefix("\ufeff")  # left in by an explicit encoding
            if '"' in block:
                rest = chain(block.removesuffix("\n").split("\n"), file)
                try:
                    yield from batched(_split(rest, separator, first, strict=True))
                except csv.Error as error:
                    raise PhysidError(
                        f"{path}, {error}. Check that the quotation marks there pair up."
                    ) from error
                return
            lines = pc.split_pattern(pa.array([block.removesuffix("\n")]), "\n").values
            numbers = np.arange(first, first := first + len(lines))
            if any(mark in block for mark in ("#", "%", "//", "`")):
                comments = pc.and_not(
                    pc.match_substring_regex(lines, COMMENT),
                    pc.match_substring_regex(lines, SPREADSHEET_ERROR),
                )
                kept = ~comments.to_numpy(zero_copy_only=False)
                lines, numbers = lines.filter(kept), numbers[kept]
            if not len(lines):
                continue
            if separator == " ":
                yield numbers, pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
            else:
                yield numbers, pc.split_pattern(lines, separator)
