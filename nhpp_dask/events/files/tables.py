"""Any file as chunks of the wanted columns. Its format is known by its first bytes."""

import codecs
import csv
import errno
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import IO, Protocol
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, MissingColumn, Wanted
from nhpp_dask.events.files.delimited import line_of, read_delimited, read_rows
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.json_lines import NotLines, is_json, read_json_lines
from nhpp_dask.events.files.layout import HEAD_BYTES, begin
from nhpp_dask.events.files.parquet import RowFilter, read_parquet
from nhpp_dask.events.files.text_files import ReadWhole, Stretch, TextOptions, can_be_cut, decoded, decompressed
from nhpp_dask.events.files.workbook import read_workbook
from nhpp_dask.events.tally import Tally
from nhpp_dask.storage.stores import Changed

NEVER_SPLIT = (".json", ".jsonl", ".ndjson", ".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx")
TEXT_ENDINGS = (".csv", ".tsv", ".txt", *NEVER_SPLIT)
_DAMAGE = (pa.ArrowException, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, ParseError)


class Table(Protocol):
    """A file, a share of one, or a data frame."""

    @property
    def name(self) -> str: ...

    def chunks(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]: ...

    def whole(self) -> "Table": ...

    def describe_row(self, wanted: Wanted, row: int) -> str:
        """Where a person finds the row that has `row` rows before it."""


@dataclass(frozen=True)
class FileTable:
    """Share `part` of `parts` of a Parquet or plain CSV file. Of any other file, the first share has all."""

    file: File
    text: TextOptions = field(default_factory=TextOptions)
    part: int = 0
    parts: int = 1

    @property
    def name(self) -> str:
        return self.file.name

    @cached_property
    def kind(self) -> str:
        if self.file.size and self.file.path.lower().endswith((".parquet", ".parq", ".pq")):
            return "parquet"
        with self.file.open(cache="none") as source:
            head = source.read(4)
            if head == b"PK\x03\x04" and "[Content_Types].xml" in zipfile.ZipFile(source).namelist():
                return "workbook"
        if head == b"PAR1":
            return "parquet"
        return "text"

    @cached_property
    def is_cut(self) -> bool:
        """Whether this is a stretch of a text file's bytes, whose rows cannot be numbered."""
        if self.parts == 1 or not self.text.in_parts or self.kind != "text":
            return False
        with self.file.open(cache="none") as source:
            head = source.read(2**16)
        return can_be_cut(head, self.text.encoding) and not is_json(head.removeprefix(codecs.BOM_UTF8))

    def whole(self) -> "FileTable":
        return replace(self, part=0, parts=1)

    def describe_row(self, wanted: Wanted, row: int) -> str:
        if self.kind == "text" and not self.is_cut:
            with self.file.open() as source:
                pieces, json = self._decoded(source)
                if not json:
                    return f"row {row + 1} (line {line_of(pieces, self.name, wanted, self.text.no_header, row)})"
        return f"row {row + 1}"

    def chunks(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
        tally.files += self.part == 0
        partitions = self.file.partitions
        try:
            for chunk in self._read(wanted, replace(selection, part=self.part, parts=self.parts), tally):
                for name in wanted.required:
                    if name not in chunk.columns:
                        value = list(partitions.values())[wanted.find(name, list(partitions), self.name) or 0]
                        zeros, values = _zeros(chunk.rows.bit_length())[: chunk.rows], pa.array([value], pa.string())
                        chunk.columns[name] = pa.DictionaryArray.from_arrays(zeros, values, safe=False)
                        chunk.untyped |= {name}
                yield chunk
            if self.parts > 1 and self.file.has_changed():  # other shares may have seen another version
                raise ReadWhole(self.name) if self.is_cut else Changed.of(self.name)
        except FileNotFoundError:
            raise InputError(
                f"{self.name} was listed but cannot be found by a worker. If it was deleted meanwhile, run again; "
                "otherwise put the input where every worker sees it at the same path."
            ) from None
        except PermissionError as error:
            raise InputError(f"{self.name} may not be read: {error}. Check permissions and credentials.") from None
        except (*_DAMAGE, OSError) as error:
            if isinstance(error, pa.ArrowNotImplementedError) or "Not yet implemented" in str(error):
                raise InputError(
                    f"{self.name} is written in a way that Arrow cannot read yet ({error}). Export it again."
                ) from None
            if isinstance(error, MemoryError) or is_passing(error):
                error.add_note(self.name)
                raise
            if self.file.has_changed():
                raise Changed.of(self.name) from None
            raise InputError(
                f"{self.name} is corrupt, cut short or misnamed ({error}). Replace or remove it."
            ) from None

    def _read(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
        if self.kind == "parquet":
            yield from read_parquet(self.file, wanted, selection, tally)
        elif self.part == 0 and self.kind == "workbook":
            yield from read_workbook(self.file, wanted)
        elif self.is_cut:
            yield from self._read_share(wanted, tally)
        elif self.part == 0:
            yield from self._read_text(wanted, tally)

    def _decoded(self, source: IO[bytes]) -> tuple[Iterator[bytes], bool]:
        """Return the pieces of the text, and whether it is JSON."""
        pieces = decoded(decompressed(source, self.name), self.name, self.text.encoding)
        first = next(pieces)
        return itertools.chain([first], pieces), is_json(first)

    def _read_share(self, wanted: Wanted, tally: Tally) -> Iterator[Chunk]:
        with self.file.open() as source:
            head = decoded(Stretch(source, 0, HEAD_BYTES), self.name, self.text.encoding)
            layout, _ = begin(head, wanted, self.text.no_header)
            if layout is None:
                raise ReadWhole(self.name)
            first, last = (self.file.size * part // self.parts for part in (self.part, self.part + 1))
            source.seek(0)
            for _ in range(layout.lines_above):
                source.readline()
            first = max(first, source.tell())
            pieces = decoded(Stretch(source, first, max(first, last)), self.name, self.text.encoding)
            yield from read_rows(pieces, layout, self.file, wanted, tally, cut=True)
        tally.bytes_read += self.file.size if self.part == 0 else 0

    def _read_text(self, wanted: Wanted, tally: Tally) -> Iterator[Chunk]:
        rows = 0
        with self.file.open() as source:
            pieces, json = self._decoded(source)
            chunks = read_json_lines(pieces, self.file, wanted, tally)
            if not json:
                chunks = read_delimited(pieces, self.file, wanted, self.text.no_header, tally)
            try:
                for chunk in chunks:
                    rows += chunk.rows
                    yield chunk
            except (MissingColumn, NotLines) as error:
                if not self.file.doubtful:
                    raise
                tally.passed_over[self.name] = str(error)
                tally.files -= 1
                return
        tally.bytes_read += self.file.size
        tally.empty_files += rows == 0


@cache
def _zeros(bits: int) -> pa.Array:
    return pa.array(np.zeros(1 << bits, dtype=np.int32))


def is_passing(error: BaseException) -> bool:
    """Whether a disk or a network mount has failed, so that trying again may help. Damage has no error number."""
    lasting = (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EPERM)
    return isinstance(error, ConnectionError | TimeoutError) or (
        isinstance(error, OSError) and error.errno not in lasting
    )
