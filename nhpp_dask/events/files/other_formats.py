"""Files that cannot be read, and what to say of them."""

import re

from nhpp_dask.errors import InputError

_SAVE = "Save it as Parquet, CSV, JSON Lines or xlsx"
_UNPACK = "Unpack it into an empty folder, and give that in its place"
_RECOMPRESS = "Unpack it, or have it written with gzip, bzip2 or zstd, or as Parquet"
_BY_URL = "Export the table as Parquet or CSV, or give sqlite:///PATH or duckdb:///PATH with --table"
_BY_START = {
    rb"ORC[\0-\x1f]": ("an ORC file", _SAVE),
    rb"Obj\x01": ("an Avro file", _SAVE),
    rb"ARROW1\0|FEA1\0": ("an Arrow file", _SAVE),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", _SAVE),
    rb"SQLite format 3\0|.{8}DUCK.{0,8}\0": ("a database", _BY_URL),
    rb"%PDF-": ("a PDF document", _SAVE),
    rb"(?i)\s*<(!doctype html|html|\?xml)": ("a web page or XML", f"If it was downloaded, check the address. {_SAVE}"),
    rb"version https://git-lfs": ("only a pointer to a file in Git LFS", "Fetch it with `git lfs pull`"),
    rb"PARE[\0-\x1f]": ("encrypted Parquet", "Export it without encryption"),
    rb"PAR1[\0-\x1f]": ("Parquet within a compressed file", "Unpack it"),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|PK\x03\x04": ("an archive", _UNPACK),
    rb"\x1f\x8b": ("compressed twice", "Unpack it once"),
    rb"\xff\x06\0\0sNaPpY|\x89LZO|\x1f\x9d": ("compressed in a way that cannot be read here", _RECOMPRESS),
}
_CODECS = (".deflate", ".snappy", ".lz4", ".lzo", ".lzo_deflate", ".br", ".zz")  # Hadoop's forms have no first bytes


def refuse_other_format(head: bytes, name: str) -> None:
    """`head` is what the file begins with, once any known compression is undone."""
    for pattern, (kind, remedy) in _BY_START.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{name} is {kind}. {remedy}.")
    if name.lower().endswith(_CODECS) and re.search(rb"[\0\x02-\x08]", head[:1000]):
        codec = name.rpartition(".")[2]
        raise InputError(f"{name} is compressed as {codec}, in a form that cannot be read here. {_RECOMPRESS}.")


def with_nul_bytes(text: bytes, name: str) -> InputError:
    """Text that is sound up to its first NUL was damaged. Anything else never was text."""
    before = text[: text.index(b"\0")]
    if b"\n" in before and not re.search(rb"[\x02-\x08\x0e-\x19]", before):
        return InputError(
            f"{name} is text with NUL bytes, after {before[-40:].decode(errors='replace')!r}. If a copy or its writer "
            "was cut short, fetch it again. Otherwise remove them, as `tr -d '\\000'` does."
        )
    return InputError(
        f"{name} is neither Parquet nor text: it has NUL bytes. Export its rows as Parquet or CSV, or give the other "
        "files by name. If it is text of two bytes a letter, give --encoding utf-16-le."
    )
