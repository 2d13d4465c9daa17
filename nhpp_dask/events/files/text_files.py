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
from nhpp_dask.notices import Notice

PIECE_BYTES = 2**22
MAX_RECORD = 64 * 10**6  # bytes
WINDOWS_FALLBACK = "nhpp-windows"
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    return codecs.lookup(_marked(head) or encoding or "utf-8").name.startswith(("utf-8", "cp125", "iso8859", "ascii"))


def _as_windows(error: Any) -> tuple[str, int]:
    """Files get edited by different programs, so only the bytes that are not UTF-8 are read as Windows-1252."""
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(WINDOWS_FALLBACK, _as_windows)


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


class Decoded:
    """A stream's text as UTF-8 with plain line ends. `guessed` turns true if it had to be taken for Windows-1252."""

    def __init__(self, stream: Any, name: str, encoding: str | None) -> None:
        self.stream, self.name, self.encoding, self.guessed = stream, name, encoding, False

    def __iter__(self) -> Iterator[bytes]:
        raw = self.stream.read(PIECE_BYTES)
        encoding = _marked(raw) or self.encoding
        refuse_other_format(raw, self.name)
        if encoding == "utf-8-sig":
            raw, encoding = raw.removeprefix(codecs.BOM_UTF8), "utf-8"
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        held = b""
        while True:
            plain = encoding in (None, "utf-8") and raw.isascii() and not decoder.getstate()[0]
            text = raw if plain else self._decode(decoder, raw, guessing=not encoding)
            if b"\0" in text:
                raise with_nul_bytes(text, self.name)
            text, held = held + text, b""
            if raw and text.endswith(b"\r"):
                text, held = text[:-1], b"\r"
            yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
            if not raw:
                return
            raw = self.stream.read(PIECE_BYTES)

    def _decode(self, decoder: codecs.IncrementalDecoder, raw: bytes, guessing: bool) -> bytes:
        try:
            return decoder.decode(raw, final=not raw).encode(errors="backslashreplace")
        except UnicodeDecodeError as error:
            if not guessing:
                raise self._undecodable(error) from None
            decoder.errors, self.guessed = WINDOWS_FALLBACK, True
            return decoder.decode(raw, final=not raw).encode()

    def _undecodable(self, error: UnicodeDecodeError) -> InputError:
        near = error.object[max(error.start - 20, 0) : error.end + 20]
        return InputError(f"{self.name} is not {error.encoding} text, near {near!r}. Give its --encoding.")


def _marked(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > 0.6 * len(odd) > 0 and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.6 * len(even) > 0 and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return None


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


def code_page_notice(name: str) -> Notice:
    return Notice(
        "code_page", f"{name} is not UTF-8, and was read as Windows-1252. If its names look wrong, give --encoding."
    )
