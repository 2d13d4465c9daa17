"""Excel workbooks, in which people keep labels, rosters and small logs."""

import datetime as dt
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.layout import HEADER_WITHIN


def read_workbook(file: File, wanted: Wanted) -> Iterator[Chunk]:
    """The one sheet that has the wanted columns."""
    import openpyxl

    with file.open() as source, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(source.read()), read_only=True, data_only=True)
        sheets = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers record a wrong extent
            rows = [cells for row in sheet.iter_rows() if any(cells := [_shown(cell) for cell in row])]
            if rows:
                top = max(range(min(len(rows), HEADER_WITHIN)), key=[wanted.score(row) for row in rows].__getitem__)
                sheets.append((wanted.score(rows[top]), sheet.sheet_state == "visible", sheet.title, rows[top:]))
    if not sheets:
        return
    sheets.sort(key=lambda sheet: sheet[:2], reverse=True)
    score, _, title, (header, *body) = sheets[0]
    indices = wanted.locate(header, [], file.name)
    if len(sheets) > 1 and sheets[1][:2] == sheets[0][:2] and any(score):
        raise InputError(f"{file.name} has the columns in both {title!r} and {sheets[1][2]!r}. Keep one such sheet.")
    body = [row for row in body if row != header]
    texts = {name: [row[index] if index < len(row) else "" for row in body] for name, index in indices.items()}
    columns = {name: _as_column(own) for name, own in texts.items()}
    yield Chunk(columns, len(body), 0, frozenset(name for name, own in columns.items() if own.type == pa.string()))


class _Number(str):
    """The text of a cell that holds a number with decimals."""


def _as_column(cells: list[str]) -> pa.Array:
    """A cell's number has no marks to be read in two ways, so 5.734 must not pass for text that has."""
    if any(isinstance(cell, _Number) for cell in cells):
        if all(isinstance(cell, _Number) or re.fullmatch(r"(-?(0|[1-9]\d{0,14}))?", cell) for cell in cells):
            return pa.array([float(cell) if cell else None for cell in cells], pa.float64())
        cells = [re.sub(r"(\.\d{3})$", r"\g<1>0", cell) if isinstance(cell, _Number) else cell for cell in cells]
    return pa.array(cells, pa.string())


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the cell holds 7 and shows 007
    if isinstance(value, float):
        return _Number(value)
    return "" if value is None else str(value).strip()
