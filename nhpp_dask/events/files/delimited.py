"""CSV and TSV of any size. Every column is read as text, so that nothing is guessed from the first rows."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, MissingColumn, Wanted
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.layout import RULE, Layout, begin
from nhpp_dask.events.files.text_files import MAX_RECORD, ReadWhole, after_last_line, line_ends, whole_records
from nhpp_dask.events.tally import Tally

# What database shells print below the rows, and the fence of a pasted block.
_COUNT = r"\(?([\d,]+) (?:rows?|records?)(?:\(s\))?(?: (?:affected|selected|returned|retrieved|in set.*))?\)?\.?"
_FOOTER = re.compile(rf"(?i){_COUNT}|completion time: .*|time(?: taken)?: [\d.]+ .*|elapsed: [\d:.]+|[-+]{{5,}}|```\w*")
WITHIN_QUOTES = "are within one quoted value, as happens between two stray quotes. Remove or double those quotes."
_STAND_INS = "\ufdd0\ufdd1\ufdd2"  # non-characters, for an escaped delimiter, quote and line end


def read_delimited(
    pieces: Iterator[bytes], file: File, wanted: Wanted, no_header: bool, tally: Tally
) -> Iterator[Chunk]:
    layout, pieces = begin(pieces, wanted, no_header)
    if layout:
        yield from read_rows(pieces, layout, file, wanted, tally)


def read_rows(
    pieces: Iterator[bytes], layout: Layout, file: File, wanted: Wanted, tally: Tally, cut: bool = False
) -> Iterator[Chunk]:
    """With `cut` these are some of the file's lines. That is sound as long as no share meets a row that spans lines.

    Nor can a share check a footer that counts the rows.
    """
    parser = _Parser(layout, _places(layout, wanted, file), file.name)
    if layout.looks_like_data and _named_by_values(layout, parser.indices):
        tally.headless.append(file.name)
    last_end = after_last_line if cut else partial(last_record_end, delimiter=layout.delimiter)
    for piece in whole_records(pieces, file.name, last_end):
        chunk = parser.parse(piece)
        if cut and (parser.spans_lines or parser.stated_rows is not None or _left_open(piece, layout.delimiter)):
            raise ReadWhole(file.name)
        yield chunk
    if not cut and parser.stated_rows not in (None, parser.rows + parser.broken):
        claim = f"{file.name} says that it has {parser.stated_rows:,} rows, and has {parser.rows:,}"
        tally.notes.setdefault("row_count", claim)


def _left_open(piece: bytes, delimiter: str) -> bool:
    """Whether the last line ends within quotes or with a backslash."""
    line = piece[piece.rfind(b"\n", 0, -1) + 1 :].decode().rstrip("\n")
    rows = csv.reader([f"{line}\n", "\n"], delimiter=delimiter, skipinitialspace=True)
    next(rows)
    return rows.line_num > 1 or line.endswith("\\")


def line_of(pieces: Iterator[bytes], name: str, wanted: Wanted, no_header: bool, row: int) -> int:
    """The line, as an editor counts them, of the data row with `row` rows before it. Only errors need this."""
    layout, pieces = begin(pieces, wanted, no_header)
    assert layout
    parser = _Parser(layout, {}, name)
    for piece in whole_records(pieces, name, partial(last_record_end, delimiter=layout.delimiter)):
        for number, cells, _ in parser.records(_unescaped(piece, layout)):
            row -= len(cells) <= len(layout.header)
            if row < 0:
                return number
        parser.line += line_ends(piece)
    return parser.line


def _one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _places(layout: Layout, wanted: Wanted, file: File) -> dict[str, int]:
    try:
        return wanted.locate(layout.header, list(file.partitions), file.name)
    except MissingColumn as error:
        if layout.looks_like_data:
            remedy = "They look like a row of data. If there is no header, give --no-header and places, as in --id 1."
            raise MissingColumn(error.file, error.name, error.present, remedy) from None
        raise


def _named_by_values(layout: Layout, indices: dict[str, int]) -> bool:
    named = [layout.header[index] for index in indices.values()]
    return any(name.isdigit() for name in named) or Layout("", named, "-", 0).looks_like_data


def last_record_end(text: bytes, delimiter: str) -> int:
    """The offset after the last line end that is neither within quotes nor after a backslash."""
    cut = after_last_line(text)
    for _ in range(100):  # but a file may well end every line with one
        if text[max(cut - 2, 0) : cut] != b"\\\n" or not (earlier := text.rfind(b"\n", 0, cut - 1) + 1):
            break
        cut = earlier
    if b'"' in text and text.count(b'"', 0, cut) % 2:
        # A quote opens a field only at the field's start; elsewhere it is an inch mark.
        quoted = re.compile(rf'(?<![^\n{delimiter}]) *"[^"]*+(?:""[^"]*+)*+("|\Z)'.encode())
        for match in reversed(list(quoted.finditer(text))):
            if match.start() < cut and (cut < match.end() or not match[1]):
                cut = text.rfind(b"\n", 0, match.start()) + 1
    return cut


def _unescaped(text: bytes, layout: Layout) -> bytes:
    """With stand-ins for what a backslash escapes, if more lines then have the header's number of fields.

    Any other backslash stays, so that \\N is still a blank, and an id is spelt alike in files with and without escapes.
    """
    specials = [mark.encode() for mark in (layout.delimiter, '"', "\n")]
    if b"\\" not in text or not any(b"\\" + mark in text for mark in specials):
        return text
    stand_ins = dict(zip(specials, (mark.encode() for mark in _STAND_INS), strict=True))

    def replaced(some: bytes) -> bytes:
        return re.sub(rb"(?s)\\(.)", lambda match: stand_ins.get(match[1], match[0]), some)

    def misfits(some: bytes) -> int:
        count = 0
        rows = csv.reader(io.StringIO(some.decode()), delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        while True:
            try:
                count += len(next(rows)) not in (0, len(layout.header))
            except csv.Error:
                count += 1
            except StopIteration:
                return count

    telling = re.findall(rb"(?m)^.*\\[%b\"\n](?:.*\\\n)*.*\n?" % re.escape(specials[0]), text)
    sample = b"".join(telling[:2000])
    return replaced(text) if misfits(replaced(sample)) < misfits(sample) else text


def _has_split_number(record: list[str]) -> bool:
    """Whether two neighbouring fields may be the parts of a number with an unquoted comma."""
    return bool(re.search(r"(^|,)[^\d,]{0,4}\d+,\d{2,3}(\.\d+)?[^\d,]{0,4}(,|$)", ",".join(record)))


class _Parser:
    """Turns one piece after another into chunks, and keeps count of the rows and lines."""

    def __init__(self, layout: Layout, indices: dict[str, int], name: str) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD))
        self.layout, self.indices, self.name = layout, indices, name
        self.rows, self.broken, self.line = 0, 0, layout.lines_above
        self.stated_rows: int | None = None
        self.spans_lines = False
        self.swallowed: list[int] = []

    def parse(self, piece: bytes) -> Chunk:
        text, lines = _unescaped(piece, self.layout), line_ends(piece)
        unescaped_lines = lines if text is piece else line_ends(text)
        self.spans_lines |= unescaped_lines < lines
        self.swallowed = []
        columns, broken = self._regular(text, unescaped_lines), list[str]()
        if columns is None:
            columns, broken = self._careful(text)
        for stand_in, mark in (
            zip(_STAND_INS, (self.layout.delimiter, '"', "\n"), strict=True) if text is not piece else ()
        ):
            columns = {name: pc.replace_substring(column, stand_in, mark) for name, column in columns.items()}
        chunk = Chunk(columns, len(next(iter(columns.values()), ())), self.rows, frozenset(columns), broken)
        chunk.swallowed = self.swallowed
        self.rows, self.broken, self.line = self.rows + chunk.rows, self.broken + len(broken), self.line + lines
        return chunk

    def _regular(self, text: bytes, lines: int) -> dict[str, pa.Array] | None:
        """The quick way, for text with one full row on every line. None if this text is not like that."""
        layout, quotes = self.layout, b'"' in text
        if quotes and (f'{layout.delimiter} "'.encode() in text or text.startswith(b' "')):
            return None
        last = text[-200:].strip().rpartition(b"\n")[2].decode(errors="ignore")
        if len(layout.header) == 1 and (_FOOTER.fullmatch(last) or b"```" in text):
            return None
        names = [str(index) for index in range(len(layout.header))]
        used = sorted(set(self.indices.values()))
        wanted = [names[index] for index in used]
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(text),
                arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=len(text) + 1),
                arrow_csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=quotes),
                arrow_csv.ConvertOptions(
                    check_utf8=False, include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != lines + (not text.endswith(b"\n")) or (used and self._has_oddities(text, table[-1])):
            return None
        return {column: _one_array(table[names[index]]) for column, index in self.indices.items()}

    def _has_oddities(self, text: bytes, column: pa.ChunkedArray) -> bool:
        """Rows of empty fields, or the header again. One column's lengths mostly rule both out without a search."""
        layout, lengths = self.layout, pc.min_max(pc.binary_length(column)).as_py()
        heading = layout.header[max(self.indices.values())]
        lines = [layout.delimiter * (len(layout.header) - 1)] if lengths["min"] == 0 else []
        if layout.header_line and (lengths["min"] != lengths["max"] or column[0].as_py().strip() == heading):
            lines += [layout.header_line] if pc.any(pc.match_substring(column, heading)).as_py() else []
        framed = b"\n%b\n" % text if lines else b""
        return any(f"\n{mark}{line}\n".encode() in framed for line in lines for mark in ("", "\ufeff"))

    def _careful(self, text: bytes) -> tuple[dict[str, pa.Array], list[str]]:
        cells: dict[str, list[str]] = {column: [] for column in self.indices}
        broken, width = [], len(self.layout.header)
        records = list(self.records(text))
        reach = max((len(record) for _, record, fields in records if fields == width), default=width)
        for number, record, fields in records:
            has_spilt = fields > width and len(record) > reach and _has_split_number(record)  # into a blank column
            if len(record) > width or has_spilt:
                usual = "the header has" if self.layout.header_line else "most have"
                broken.append(f"line {number} has {fields} fields where {usual} {width}")
                continue
            for column, index in self.indices.items():
                cells[column].append(record[index] if index < len(record) else "")
        return {column: pa.array(values, pa.string()) for column, values in cells.items()}, broken

    def records(self, text: bytes) -> Iterator[tuple[int, list[str], int]]:
        """Yield each row's line, its fields without trailing empty ones, and how many it has in all.

        Blanks, headers, rules and footers are not rows.
        """
        lines = io.StringIO(text.decode()).readlines()
        reader = csv.reader(lines, delimiter=self.layout.delimiter, skipinitialspace=True)
        header = "".join(self.layout.header) if self.layout.header_line else None
        done, after_header = 0, False
        for record in reader:
            if reader.line_num > done + 1:
                self.spans_lines = True
                self._check_quotes(lines[done : reader.line_num], reader.dialect, self.line + done + 1)
            fields = len(record)
            while record and not record[-1].strip():
                record.pop()
            ruled = after_header and RULE.fullmatch(lines[done].strip())
            after_header = "".join(cell.strip().strip('\ufeff"') for cell in record) == header
            if record and not (after_header or ruled or (len(record) <= 2 and self._is_footer(lines[done].strip()))):
                yield self.line + done + 1, record, fields
            done = reader.line_num

    def _is_footer(self, line: str) -> bool:
        match = _FOOTER.fullmatch(line)
        if match and match[1]:
            with suppress(ValueError):
                self.stated_rows = (self.stated_rows or 0) + int(match[1].replace(",", ""))
        return bool(match)

    def _check_quotes(self, lines: list[str], dialect: Any, number: int) -> None:
        try:
            list(csv.reader(lines, dialect, strict=True))
        except csv.Error:
            raise InputError(
                f"{self.name}, line {number}: a quote is never closed, and would swallow the rows below it. "
                "Close or remove the quote."
            ) from None
        first, *rest = (
            re.sub(r"\d+", "0", line).replace('"', "").strip(" \r\n").split(dialect.delimiter) for line in lines
        )
        numeric = [index for index, cell in enumerate(first) if "0" in cell]
        for below, cells in enumerate(rest, 1):  # a row has all its fields, with numbers and dates in the same places
            alike = sum(cells[index : index + 1] == [first[index]] for index in numeric)
            if min(len(cells), len(first)) >= len(self.layout.header) and any(cells) and 2 * alike >= len(numeric):
                self.swallowed.append(number + below)
