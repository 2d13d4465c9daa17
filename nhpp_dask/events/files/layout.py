"""How a delimited file begins: its delimiter, and its header below any title."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.files.text_files import line_ends

DELIMITERS = ",;\t|\x01"
HEADER_WITHIN = 100  # lines
HEAD_BYTES = 2**22
RULE = re.compile(r"(?=.*(--|==))[-=+|:,;\t\x01 ]+")
_DATUM = re.compile(r".*\d:\d\d.*|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|-?\d+\.\d+|\d{5,}")


@dataclass(frozen=True)
class Layout:
    """A file with no header has columns named by place, from 1, and an empty `header_line`."""

    delimiter: str
    header: list[str]
    header_line: str
    lines_above: int  # the header and any rule under it included

    @property
    def looks_like_data(self) -> bool:
        return bool(self.header_line) and any(_DATUM.fullmatch(cell[:200]) for cell in self.header)


def begin(pieces: Iterator[bytes], wanted: Wanted, no_header: bool) -> tuple[Layout | None, Iterator[bytes]]:
    """The layout, unless the file is blank, and the text from its first row on."""
    head = b""
    for piece in pieces:
        head += piece
        if len(head) > HEAD_BYTES or line_ends(head) > HEADER_WITHIN + 1:
            break
    raw = head[:HEAD_BYTES].split(b"\n", HEADER_WITHIN + 1)[: HEADER_WITHIN + 1]
    lines = [line[:100_000].decode(errors="ignore") for line in raw]
    layout = _by_place(lines) if no_header else _by_header(lines, wanted)
    skipped = sum(len(line) + 1 for line in raw[: layout.lines_above]) if layout else len(head)
    return layout, itertools.chain([head[skipped:]], pieces)


def _cells(line: str, delimiter: str, escape: str | None = None) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, escapechar=escape))


def _by_header(lines: list[str], wanted: Wanted) -> Layout | None:
    """The line and the delimiter that give the most wanted columns. If none gives any, the first line of several."""
    best, layout = ((-1, False), 0.0), None
    usual = None if wanted.required else _by_place(lines)
    # A row that has more delimiters than most is no better a header for that.
    widest = len(usual.header) if usual and len(usual.header) > 1 else math.inf
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        for delimiter in DELIMITERS if line.strip(DELIMITERS + " \x1a") and not RULE.fullmatch(line) else "":
            cells = _cells(line, delimiter)
            filled = sum(bool(cell.strip()) for cell in cells)  # a spreadsheet pads a title with empty cells
            rank = (
                wanted.score(cells),
                min(len(cells) if wanted.required or 2 * filled > len(cells) else filled, widest),
            )
            if rank > best:
                ruled = number + 1 < len(lines) and bool(RULE.fullmatch(lines[number + 1]))
                best, layout = rank, Layout(delimiter, [cell.strip() for cell in cells], line, number + 1 + ruled)
        if wanted.satisfied(best[0]) and best[1] > 1:
            break
    return layout


def _by_place(lines: list[str]) -> Layout | None:
    """The delimiter that gives most lines the same number of fields. Of equals, the one least likely within a value."""
    rows = [line for line in lines if line.strip(DELIMITERS + " \x1a")]
    best, layout = (-1.0, False), None
    for delimiter, escape in itertools.product(reversed(DELIMITERS), (None, "\\")) if rows else ():
        widths = [len(_cells(row.rstrip("\\"), delimiter, escape)) for row in rows]
        usual = max(sorted(set(widths), reverse=True), key=widths.count)
        rank = (widths.count(usual) / len(rows) if usual > 1 else 0.0, usual > 1)
        if rank > best:
            best, layout = rank, Layout(delimiter, [str(index + 1) for index in range(usual)], "", 0)
    return layout
