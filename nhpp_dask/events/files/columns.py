"""Finding the wanted columns of a file, and the form in which every format hands them over."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.settings.values import parse_alias

LATITUDE = "\0latitude"
_POINT_FIELDS = (("coordinates",), ("x", "y"), ("lon", "lat"), ("lng", "lat"), ("longitude", "latitude"))
_REMEDY = (
    "Name one of those. If this file is not meant, give the right ones by name or by a glob. If it has another name "
    "for the column than other files, give --alias OLD=NEW."
)


@lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """Headers that differ only in case, spaces, hyphens or underscores are one header."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def words(name: str) -> str:
    """`StartStation_ID` gives ` start station id `."""
    return f" {' '.join(re.findall(r'[a-z]+', re.sub(r'(?<=[a-z])(?=[A-Z])', ' ', name).lower()))} "


def find(wanted: str, header: Sequence[str], file: str) -> int | None:
    """The column's index. An exact spelling wins over a loose one."""
    indices = [i for i, name in enumerate(header) if name == wanted]
    indices = indices or [i for i, name in enumerate(header) if normalise(name) == normalise(wanted)]
    if len(indices) > 1:
        raise InputError(f"{file} has {len(indices)} columns that could be {wanted!r}. Rename all but one.")
    return indices[0] if indices else None


class MissingColumn(InputError):
    def __init__(self, file: str, name: str, present: Sequence[str], remedy: str = _REMEDY) -> None:
        listed = ", ".join(repr(column[:60]) for column in present[:60])
        super().__init__(f"{file} has no column {name!r}. Its columns are {listed}. {remedy}")
        self.file, self.name, self.present, self.remedy = file, name, present, remedy

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return MissingColumn, (self.file, self.name, self.present, self.remedy)


@dataclass(frozen=True)
class Wanted:
    """With `everything`, the other columns come too, under their own names. `hints` only help to find a header.

    `aliases` are written OLD=NEW. A `nullable` column may be absent where a format leaves nulls out. If the `point` is
    a struct, its longitude comes under its name, and its latitude under `LATITUDE`.
    """

    required: Sequence[str]
    everything: bool = False
    hints: Sequence[str] = ()
    aliases: Sequence[str] = ()
    nullable: Sequence[str] = ()
    point: str | None = None

    @cached_property
    def _new_names(self) -> dict[str, str]:
        return {normalise(old): new for old, new in map(parse_alias, self.aliases)}

    def current(self, name: str) -> str:
        return self._new_names.get(normalise(name), name) if self.aliases else name

    def renamed(self, header: Sequence[str]) -> Sequence[str]:
        """A file that has the new name keeps the old one for another column."""
        own = set(map(normalise, header)) if self.aliases else set()
        return [name if normalise(self.current(name)) in own else self.current(name) for name in header]

    def find(self, name: str, header: Sequence[str], file: str) -> int | None:
        return find(self.current(name), self.renamed(header), file)

    def locate(self, header: Sequence[str], partitions: Sequence[str], file: str) -> dict[str, int]:
        """The index of each wanted column that is in the header. The required rest must be partition keys."""
        found = {name: self.find(name, header, file) for name in self.required}
        for fields in _POINT_FIELDS if self.point and found.get(self.point) is None else ():
            parts = [self.find(f"{self.point}.{field}", header, file) for field in fields]
            found |= {} if None in parts else dict(zip((str(self.point), LATITUDE), parts, strict=False))
        for name, index in found.items():
            if index is None and self.find(name, partitions, file) is None:
                raise MissingColumn(file, name, [*header, *partitions])
        indices = {name: index for name, index in found.items() if index is not None}
        for index, name in enumerate(self.renamed(header) if self.everything else ()):
            if name.strip() and index not in found.values():
                indices[f"{name} ({index + 1})" if name in indices else name] = index
        return indices

    def score(self, header: Sequence[str]) -> tuple[int, bool]:
        """How many of the required columns a line would give, were it the header, and whether any hinted one."""
        cells = {normalise(self.current(cell[:200])) for cell in header}
        given = sum(normalise(self.current(name)) in cells for name in self.required)
        return given, any(normalise(name) in cells for name in self.hints)

    def satisfied(self, score: tuple[int, bool]) -> bool:
        return score[0] == len(self.required) and any(score)


@dataclass
class Chunk:
    """Some rows of the wanted columns, under the names they were asked for by."""

    columns: dict[str, pa.Array]
    rows: int
    first: int  # rows of the file that come before these
    untyped: frozenset[str] = frozenset()  # text only because the format has no types
    broken: list[str] = field(default_factory=list)  # why further rows could not be split into columns
    swallowed: list[int] = field(default_factory=list)  # lines within a quoted value that look like rows of their own


def flattened(table: pa.Table) -> pa.Table:
    """With a column `outer.inner` for each field of a struct."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def plain_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """In one piece, and without the view types that Polars hands over and few of Arrow's functions take."""
    views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    kind = column.type
    if kind in views:
        column = column.cast(views[kind])
    elif pa.types.is_dictionary(kind) and kind.value_type in views:
        column = column.cast(pa.dictionary(pa.int32(), views[kind.value_type]))
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
