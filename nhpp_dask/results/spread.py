"""How categories, such as the weekdays and months of --per, are spread over the groups."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nhpp_dask.analysis.description import chance
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.model.arrays import Array
from nhpp_dask.results.descriptions import DAY_NAMES

MOST_STANDOUTS = 4
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def calendar_spreads(by_day: Counter[tuple[int, int]], per: str, is_hidden: Array) -> list[dict[str, Any]]:
    """Return how the weekdays and the months are spread, from the observations of each day and group.

    A week counts in the month in which it begins. Groups that are hidden do not count.
    """
    cells = [(day, group, count) for (day, group), count in by_day.items() if group >= 0 and not is_hidden[group]]
    days, groups, counts = np.array(cells, np.int64).reshape(-1, 3).T
    day = np.unique(days, return_inverse=True)[1]
    weights = counts / np.bincount(day, counts)[day]
    columns: dict[str, tuple[Sequence[str], Array]] = {"Weekday": (DAY_NAMES, weekday(days))} if per == "day" else {}
    columns["Month"] = MONTH_NAMES, days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
    found = []
    for title, (names, codes) in columns.items():
        if len(np.unique(codes)) > 1:
            shape = len(names), len(is_hidden)
            counted, units = (sparse.coo_array((own, (codes, groups)), shape).toarray() for own in (counts, weights))
            found.append({"name": title, **categories(names, counted, units, len(columns))})
    return found


def categories(names: Sequence[str], counts: Array, units: Array, columns: int) -> dict[str, Any]:
    """Return each value's counts by group, and the values that stand out, allowing for so many `columns`.

    In the `units`, observations that got their value together, such as a store's days, count as one.
    """
    k, size = counts.shape[1], counts.size
    rest, critical, standouts = units.sum(axis=0) - units, chance.critical(size * columns), []
    for row in np.flatnonzero(counts.any(axis=1)).tolist():
        scores = [chance.of_counts(units[row, to], units[row].sum(), rest[row, to], rest[row].sum()) for to in range(k)]
        to, others = int(np.argmax(scores)), counts.sum(axis=0) - counts[row]
        if scores[to] > critical:
            own = {"count": int(counts[row, to]), "of": int(counts[row].sum()), "others": others[to] / others.sum()}
            standouts.append((scores[to], {"value": names[row], "place": to, "score": scores[to], **own}))
    standouts.sort(key=lambda pair: -pair[0])
    rows = [{"value": name, "counts": own.tolist()} for name, own in zip(names, counts, strict=True) if own.any()]
    return {"rows": rows, "standouts": [standout for _, standout in standouts[:MOST_STANDOUTS]]}
