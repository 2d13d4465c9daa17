"""Names for the groups."""

import re
from dataclasses import dataclass

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import Frame

LONGEST = 200  # characters


@dataclass(frozen=True)
class Names:
    """`given` is by each group's number or label, as text."""

    location: str
    given: dict[str, str]

    def of_clusters(self) -> "Names":
        """A column of numbers that once had a blank is often saved as 0.0, 1.0 and so on."""
        return Names(self.location, {re.sub(r"\.0+$", "", key): name for key, name in self.given.items()})


def read_names(location: str | Frame, encoding: str | None = None) -> Names:
    table = SideTable(location, "names", Wanted(["cluster", "name"]), Reading(encoding=encoding))
    given: dict[str, str] = {}
    for group, name in zip(table.text("cluster").to_pylist(), table.text("name").to_pylist(), strict=True):
        if name is None:
            continue
        if group is None:
            raise InputError(f"{table.location} has no cluster for the name {name[:60]!r}. Fill in its number.")
        if len(name) > LONGEST:
            raise InputError(f"{table.location}: cluster {group[:60]}'s name has over {LONGEST} letters. Shorten it.")
        if given.setdefault(group, name) != name:
            raise InputError(f"{table.location} gives cluster {group[:60]} two names. Keep one of them.")
    return Names(table.location, given)
