"""Excel workbooks."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from physid.data.grid import Batch, Grid, batched
from physid.data.layout import HEAD_LINES, Layout, Row, count_named, find_layout
from physid.data.options import Options
from physid.data.table import Table, decoding
from physid.errors import PhysidError, unknown_name


def open_excel(path: Path, options: Options) -> Table:
    with _workbook(path) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        layouts = {}
        for title in _titles(path, list(sheets), options):
            rows = islice(_rows(sheets[title], 1), HEAD_LINES + (options.header_line or 0))
            if layout := find_layout([Row(*row) for row in rows], options):
                layouts[title] = layout
    title = _only_sheet(path, layouts, options)

    def batches() -> Iterator[Batch]:
        with _workbook(path) as book:
            yield from batched(_rows(book[title], layouts[title].data[0].line))

    return Grid(f"{path}, sheet {title!r}", layouts[title], batches, None, options).table()


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    with decoding(path, "an Excel workbook"), path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            yield book


def _titles(path: Path, titles: list[str], options: Options) -> list[str]:
    if options.sheet is None:
        return titles
    if isinstance(options.sheet, str) and options.sheet in titles:
        return [options.sheet]
    if isinstance(options.sheet, int) and 0 <= options.sheet < len(titles):
        return [titles[options.sheet]]
    raise PhysidError(f"{path}: {unknown_name('sheet', options.sheet, titles)}")


def _only_sheet(path: Path, layouts: dict[str, Layout], options: Options) -> str:
    if not layouts:
        raise PhysidError(
            f"{path}: found no rows of numbers. Check sheet= and header_line=. If the cells are "
            "formulas, open and save the workbook so that it holds their values."
        )
    named = {title: count_named(layout.header, options) for title, layout in layouts.items()}
    best = [title for title, count in named.items() if count == max(named.values())]
    if len(best) > 1:
        raise PhysidError(f"{path}: the data may be on any of the sheets {best}. Give sheet=.")
    return best[0]


def _rows(sheet: Any, first: int) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs declare a range smaller than what they write.
    for number, values in enumerate(sheet.iter_rows(min_row=first, values_only=True), first):
        yield number, [_text(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(value, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return "" if value is None else str(value).strip()
