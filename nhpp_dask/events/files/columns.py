"""Finding the wanted columns of a file, and the form in which every format hands them over."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import pyarrow as pa

from nhpp_dask.errors import InputError


@lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """Headers that differ only in case, spaces, hyphens or underscores are one header."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def find(wanted: str, header: Sequence[str], file: str) -> int | None:
    """The column's place. An exact spelling wins over a loose one."""
    places = [i for i, name in enumerate(header) if name == wanted]
    places = places or [i for i, name in enumerate(header) if normalise(name) == normalise(wanted)]
    if len(places) > 1:
        raise InputError(f"{file} has {len(places)} columns that could be {wanted!r}. Rename all but one.")
    return places[0] if places else None


@dataclass(frozen=True)
class Wanted:
    required: Sequence[str]
    optional: Sequence[str] = ()

    def locate(self, header: Sequence[str], partitions: Sequence[str], file: str) -> dict[str, int]:
        """The place of each wanted column that is in the header. The required rest must be partition keys."""
        places = {name: find(name, header, file) for name in (*self.required, *self.optional)}
        for name in self.required:
            if places[name] is None and find(name, partitions, file) is None:
                present = ", ".join(repr(column[:60]) for column in [*header, *partitions][:60])
                raise InputError(f"{file} has no column {name!r}. Its columns are {present}. Name one of those.")
        return {name: place for name, place in places.items() if place is not None}

    def score(self, header: Sequence[str]) -> int:
        """How many of the required columns a line would give, were it the header."""
        cells = {normalise(cell[:200]) for cell in header}
        return sum(normalise(name) in cells for name in self.required)


@dataclass
class Chunk:
    """Some rows of the wanted columns, under the names they were asked for by."""

    columns: dict[str, pa.Array]
    rows: int
    first: int  # rows of the file that come before these
    untyped: frozenset[str] = frozenset()  # text only because the format has no types
    broken: list[str] = field(default_factory=list)  # why further rows could not be split into columns


def flattened(table: pa.Table) -> pa.Table:
    """With a column `outer.inner` for each field of a struct."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table
