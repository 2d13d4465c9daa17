"""From the bytes of a text file to its text: decompressed and decoded, a piece at a time."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events.files.other_formats import refuse_other_format, with_nul_bytes

PIECE_BYTES = 2**22
MAX_RECORD = 64 * 10**6  # bytes


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    no_header: bool = False
    in_parts: bool = False  # whether several tasks may share a file


class ReadWhole(RunError):
    """A stretch of a file met a row that spans lines, or an error that needs its row's number."""


class Stretch:
    """The whole lines of a file that begin from byte `first` on and before byte `last`."""

    def __init__(self, source: IO[bytes], first: int, last: int) -> None:
        ends = []
        for offset in (last, first):
            source.seek(max(offset - 1, 0))
            ends.append(offset and offset - 1 + len(source.readline(MAX_RECORD)))
        source.seek(ends[1])
        self.source, self.left = source, ends[0] - ends[1]

    def read(self, size: int) -> bytes:
        """About `size` bytes up to a line's end, so that pieces need not be cut and joined again."""
        if self.left > size:
            here = self.source.tell()
            self.source.seek(here + size)
            size += len(self.source.readline(MAX_RECORD))
            self.source.seek(here)
        data = self.source.read(min(size, self.left)) if self.left > 0 else b""
        self.left -= len(data)
        return data


def can_be_cut(head: bytes, encoding: str | None) -> bool:
    """Whether a byte 10 always ends a line: the text is not compressed, and is in UTF-8 or a one-byte code page."""
    stream = io.BytesIO(head)
    if head.startswith(b"PK") or decompressed(stream, "") is not stream or b"\n" not in head:
        return False
    return codecs.lookup(encoding or "utf-8").name.startswith(("utf-8", "cp125", "iso8859", "ascii"))


def decompressed(source: IO[bytes], name: str) -> Any:
    """Compression is known by the first bytes, whatever the file is called."""
    head = source.read(6)
    source.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=source)
    if head.startswith(b"BZh") and head[4:] in (b"1A", b"\x17r"):
        return bz2.BZ2File(source)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(source)
    for magic, codec in ((b"\x28\xb5\x2f\xfd", "zstd"), (b"\x04\x22\x4d\x18", "lz4")):
        if head.startswith(magic):
            return pa.CompressedInputStream(source, codec)
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(source)
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if len(members) != 1:
            raise InputError(
                f"{name} is an archive of {len(members)} files. "
                "Unpack it into an empty folder, and give that in its place."
            )
        return archive.open(members[0])
    return source


def decoded(stream: Any, name: str, encoding: str | None) -> Iterator[bytes]:
    """Yield a stream's text as UTF-8 with plain line ends, a piece at a time."""
    raw = stream.read(PIECE_BYTES)
    refuse_other_format(raw, name)
    if raw.startswith(codecs.BOM_UTF8) or not encoding:
        raw, encoding = raw.removeprefix(codecs.BOM_UTF8), "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    held = b""
    while True:
        needs_no_decoding = encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]
        try:
            text = raw if needs_no_decoding else decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            raise InputError(
                f"{name} is not {encoding} text ({error}). Save it as UTF-8, or name its encoding, as in "
                "--encoding cp1252 or --encoding utf-16."
            ) from None
        if b"\0" in text:
            raise with_nul_bytes(text, name)
        text, held = held + text, b""
        if raw and text.endswith(b"\r"):
            text, held = text[:-1], b"\r"
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
        if not raw:
            return
        raw = stream.read(PIECE_BYTES)


def line_ends(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10))


def after_last_line(text: bytes) -> int:
    return text.rfind(b"\n") + 1


def whole_records(
    pieces: Iterator[bytes], name: str, last_end: Callable[[bytes], int] = after_last_line
) -> Iterator[bytes]:
    """The text again, cut only where `last_end` says that a record ends."""
    held = b""
    for piece in pieces:
        begun, held = len(held), held + piece
        cut = last_end(held)
        if (held.find(b"\n", begun) if cut else len(held)) > MAX_RECORD:
            raise InputError(
                f"{name} has a row of over {MAX_RECORD // 10**6} MB. Look for a quote that is never closed."
            )
        if cut:
            yield held[:cut]
        held = held[cut:]
    if held := held.rstrip(b"\x1a"):
        yield held
