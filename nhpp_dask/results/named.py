"""The members that a page names. It must hold them too, however few of the others it has room for."""

from collections.abc import Iterable, Mapping

import pyarrow as pa

from nhpp_dask.events.ids import keys_of, shown
from nhpp_dask.results.overview import LISTED
from nhpp_dask.results.summary import Summary


def named_members(summary: Summary, tables: Mapping[str, pa.Table], lists: Iterable[pa.Table], ids: int) -> set[str]:
    """Return their ids as people see them. Each of the `lists` begins with so many columns of `ids`."""
    named = {name for group in summary["groups"] for name in group.get("typical", ())}
    named |= {one["name"] for one in summary.get("most_different", ())}
    nightly = [tables[name][:LISTED] for name in ("incidents", "alerts") if name in tables]
    for table in (*lists, *nightly):
        named.update(map(shown, keys_of(table.select(range(ids))).drop_null().to_pylist()))
    return named
