"""A data file: where it is, and what its name or its table says of it."""

import datetime as dt
import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from nhpp_dask.events.files.columns import Wanted, normalise
from nhpp_dask.model.domain import DAY
from nhpp_dask.storage.stores import Changed, RetryingFile, asked, remote

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
DATE_KEYS = ("date", "dt", "ds", "day", "eventdate", "businessdate")
SMALL_BYTES = 2**21
PARTITION_MARGIN = 2 * DAY  # a partition may be dated in any time zone, or by a trading day that runs past midnight


@dataclass(frozen=True)
class Column:
    """A table's column under today's name, and how its files know it: by `number` if they have numbers, or by name."""

    name: str
    stored_as: tuple[str, ...]
    number: int | None = None
    in_utc: bool = False
    default: Any = None  # in files that are older than the column


def local_stamp(status: os.stat_result) -> str:
    """Return `mtime:ctime`. A program can set the first to anything, and cannot set the second."""
    return f"{status.st_mtime_ns}:{status.st_ctime_ns}"


class Bounds(NamedTuple):
    """A column's least and greatest values, as the numbers that its type stores."""

    kind: pa.DataType
    low: float
    high: float


@dataclass(frozen=True)
class File:
    """A listed file. `store` is the URL it was found under, or empty on a local disk. `stamp` changes with it.

    A `size` of 0 may only mean that the store does not tell.
    """

    path: str
    size: int
    stamp: str = ""
    store: str = ""
    doubtful: bool = False  # JSON in a folder, which is read only if it is lines with the wanted fields
    copy_of: str = ""  # the name of another file that has the same bytes
    # What the log of a Delta or Iceberg table says: its columns, the file's partition values, and its deleted rows.
    columns: tuple[Column, ...] | None = field(default=None, compare=False, repr=False)
    values: dict[str, str | None] | None = field(default=None, compare=False, repr=False)
    deleted: Any = field(default=None, compare=False, repr=False)
    bounds: Callable[[Column], Bounds | None] | None = field(default=None, compare=False, repr=False)
    content: bytes | None = field(default=None, compare=False, repr=False)  # if it has been fetched

    def __getstate__(self) -> dict[str, Any]:
        """Only the driver asks for bounds, which hold on to the table's whole log."""
        return {**vars(self), "bounds": None}

    @property
    def name(self) -> str:
        """A store's own path leaves out the account or the host, which a URL needs."""
        if not self.store or "://" in self.path:
            return self.path if self.store else self.path.replace(os.sep, "/")
        scheme, _, rest = self.store.partition("://")
        authority = rest.partition("/")[0]
        if self.path.startswith("/") and not self.path.startswith(f"/{authority}"):
            return f"{scheme}://{authority}{self.path}"
        if "@" in authority:
            return f"{scheme}://{authority}/{self.path.partition('/')[2]}"
        return f"{scheme}://{self.path}"

    @property
    def partitions(self) -> dict[str, str | None]:
        """The key=value folders above the file, decoded once."""
        if self.values is not None:
            return self.values
        pairs = (folder.partition("=") for folder in self.path.replace(os.sep, "/").split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value == NULL_PARTITION else unquote(value) for key, _, value in pairs}

    @property
    def is_small_and_far(self) -> bool:
        """Then the wait for a request outweighs the transfer, and it is best fetched whole and ahead of time."""
        return bool(self.store) and self.size < SMALL_BYTES

    def fetched(self) -> "File":
        with self.open(cache="none") as source:
            content = source.read(4 * SMALL_BYTES)
        return replace(self, content=content) if len(content) < 4 * SMALL_BYTES else self

    def open(self, cache: str = "readahead") -> Any:
        if self.content is not None:
            return io.BytesIO(self.content)
        if not self.store:
            return open(self.path, "rb")
        return asked(self.name, lambda: self._open_remote(remote(self.store)[0], cache))

    def has_changed(self) -> bool:
        """For a local file. A remote one is checked as it is opened."""
        if self.store or self.columns is not None:
            return False
        status = os.stat(self.path)
        return (status.st_size, str(status.st_mtime_ns)) != (self.size, self.stamp.partition(":")[0])

    def _open_remote(self, fs: Any, cache: str) -> Any:
        web = self.store.startswith(("http://", "https://"))
        if self.size and (not web or (not self.is_small_and_far and self._sends_ranges(fs))):
            file = fs.open(self.path, "rb", cache_type=cache)
            # On S3, each read then insists on the tag that the file had when it was opened.
            tag = file.details.get("ETag") if self.store.startswith("s3") and self.columns is None else None
            if getattr(file, "size", self.size) != self.size or (tag and tag != self.stamp):
                raise Changed.of(self.name)
            return RetryingFile(self.name, file)
        copy = tempfile.SpooledTemporaryFile(2**26)  # noqa: SIM115
        with fs.open(self.path, "rb", block_size=0) if web else fs.open(self.path, "rb") as stream:
            shutil.copyfileobj(stream, copy, 2**22)
        copy.seek(0)
        return copy

    def _sends_ranges(self, fs: Any) -> bool:
        with suppress(ValueError):
            return len(fs.cat_file(self.path, self.size - 1, self.size)) == 1
        return False

    def version(self, wanted: Wanted) -> str:
        """The stamp, whether it is a copy, and in a table what the wanted columns are stored as."""
        names = [column.name for column in self.columns or ()]
        indices = [wanted.find(name, names, self.name) for name in wanted.required]
        found = [self.columns[index] for index in indices if self.columns and index is not None]
        stored = [column.stored_as[0] if column.number is None else str(column.number) for column in found]
        return " ".join([self.stamp, *stored, *(["copy"] if self.copy_of else [])])

    def dated(self, time_column: str) -> tuple[int, int] | None:
        """The span of wall-clock time that the file's date partition allows its events, if it has one."""
        if self.values is None and not re.search(r"=\d{4}", self.path):
            return None
        keys = {normalise(key): value or "" for key, value in self.partitions.items()}
        try:
            for key in (normalise(time_column), *DATE_KEYS):
                if re.fullmatch(r"\d{4}-?\d\d-?\d\d( 00:00:00)?", keys.get(key, "")):
                    first, days = dt.datetime.fromisoformat(keys[key]).date(), 1
                    break
            else:
                first = dt.date(int(keys["year"]), int(keys.get("month", 1)), 1)
                days = 31 if "month" in keys else 366
                if "month" in keys and "day" in keys:
                    first, days = first.replace(day=int(keys["day"])), 1
        except (KeyError, ValueError):
            return None
        start = (first - dt.date(1970, 1, 1)).days * DAY
        return start - PARTITION_MARGIN, start + days * DAY + PARTITION_MARGIN
