"""CSV and TSV of any size. Every column is read as text, so that nothing is guessed from the first rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.listing import File
from nhpp_dask.events.files.text_files import PIECE_BYTES, Decoded, decompressed
from nhpp_dask.events.tally import Tally

DELIMITERS = ",;\t|\x01"
HEADER_WITHIN = 100  # lines
MAX_RECORD = 8 * PIECE_BYTES


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    header_line: str
    lines_above: int  # the header included


def read_delimited(file: File, wanted: Wanted, encoding: str | None, tally: Tally) -> Iterator[Chunk]:
    tally.bytes_read += file.size
    with file.open() as source:
        text = Decoded(decompressed(source, file.name), file.name, encoding)
        layout, pieces = _begin(iter(text), wanted)
        first = 0
        if layout:
            places = wanted.locate(layout.header, list(file.partitions), file.name)
            line = layout.lines_above
            for piece in _whole_records(pieces, layout.delimiter, file.name):
                chunk = _parse(piece, layout, places, first, line, file.name)
                if text.guessed and not all(pc.all(pc.string_is_ascii(c)).as_py() for c in chunk.columns.values()):
                    tally.notes.setdefault("code_page", file.name)
                yield chunk
                first += chunk.rows
                line += piece.count("\n")
        tally.empty_files += first == 0


def line_of(file: File, wanted: Wanted, encoding: str | None, row: int) -> int:
    """The line, as an editor counts them, of the data row with `row` rows before it. Only errors need this."""
    with file.open() as source:
        layout, pieces = _begin(iter(Decoded(decompressed(source, file.name), file.name, encoding)), wanted)
        assert layout
        line = layout.lines_above
        for piece in _whole_records(pieces, layout.delimiter, file.name):
            for number, cells in _records(piece, layout, line, file.name):
                row -= len(cells) <= len(layout.header)
                if row < 0:
                    return number
            line += piece.count("\n")
    return line


def _begin(pieces: Iterator[str], wanted: Wanted) -> tuple[Layout | None, Iterator[str]]:
    """Find the header, below any title, as the line and delimiter that give the most wanted columns."""
    head = ""
    for piece in pieces:
        head += piece
        if head.count("\n") > HEADER_WITHIN or len(head) > MAX_RECORD:
            break
    lines = head.split("\n", HEADER_WITHIN)
    best, layout = ((-1, False), 0), None
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        for delimiter in DELIMITERS if line.strip(DELIMITERS + " \x1a") else "":
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            rank = (wanted.score(cells), len(cells))
            if rank > best:
                best, layout = rank, Layout(delimiter, [cell.strip() for cell in cells], line, number + 1)
        if wanted.satisfied(best[0]) and best[1] > 1:
            break
    return layout, itertools.chain(["\n".join(lines[layout.lines_above :]) if layout else ""], pieces)


def _whole_records(pieces: Iterator[str], delimiter: str, name: str) -> Iterator[str]:
    """The text again, cut only at line ends that are outside quotes."""
    # A quote opens a field only at the field's start; elsewhere it is an inch mark.
    quoted = re.compile(rf'(?<![^\n{delimiter}]) *"[^"]*+(?:""[^"]*+)*+("|\Z)')
    held = next(pieces)
    for piece in filter(None, pieces):
        cut = held.rfind("\n") + 1
        if held.count('"', 0, cut) % 2:
            for match in reversed(list(quoted.finditer(held))):
                if match.start() < cut and (cut < match.end() or not match[1]):
                    cut = held.rfind("\n", 0, match.start()) + 1
        if cut:
            yield held[:cut]
        held = held[cut:] + piece
        if len(held) > MAX_RECORD:
            raise InputError(f"{name} has a row of over {MAX_RECORD >> 20} MB. Look for a quote that is never closed.")
    if held := held.rstrip("\x1a"):
        yield held


def _parse(text: str, layout: Layout, places: dict[str, int], first: int, line: int, name: str) -> Chunk:
    columns = _parse_regular(text, layout, places)
    broken = []
    if columns is None:
        cells: dict[str, list[str]] = {column: [] for column in places}
        for number, record in _records(text, layout, line, name):
            if len(record) > len(layout.header):
                broken.append(f"line {number} has {len(record)} fields where the header has {len(layout.header)}")
                continue
            for column, place in places.items():
                cells[column].append(record[place] if place < len(record) else "")
        columns = {column: pa.array(values, pa.string()) for column, values in cells.items()}
    return Chunk(columns, len(next(iter(columns.values()), ())), first, frozenset(columns), broken)


def _parse_regular(text: str, layout: Layout, places: dict[str, int]) -> dict[str, pa.Array] | None:
    """The quick way, for text with one full row on every line. None if this text is not like that."""
    blank = layout.delimiter * (len(layout.header) - 1)
    oddities = (f"\n{layout.header_line}\n", f"\n{blank}\n", f'{layout.delimiter} "')
    if any(oddity in text or text.startswith(oddity[1:]) for oddity in oddities) or text.endswith("\n" + blank):
        return None
    names = [str(place) for place in range(len(layout.header))]
    used = [str(place) for place in sorted(set(places.values()))]
    content = text.encode()
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=len(content) + 1),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(include_columns=used, column_types=dict.fromkeys(used, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + (not text.endswith("\n")):
        return None
    return {column: table[str(place)].combine_chunks() for column, place in places.items()}


def _records(text: str, layout: Layout, line: int, name: str) -> Iterator[tuple[int, list[str]]]:
    """The careful way: each row and its line, without blank rows, repeated headers and trailing empty fields."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD))
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
    header = "".join(layout.header)
    done = 0
    for record in reader:
        if reader.line_num > done + 1:
            try:
                list(csv.reader(lines[done : reader.line_num], reader.dialect, strict=True))
            except csv.Error:
                raise InputError(
                    f"{name}, line {line + done + 1}: a quote is never closed, and would swallow the rows below it. "
                    "Close or remove the quote."
                ) from None
        while record and not record[-1].strip():
            record.pop()
        if record and "".join(cell.strip().strip('\ufeff"') for cell in record) != header:
            yield line + done + 1, record
        done = reader.line_num
