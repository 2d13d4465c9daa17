"""How categories, such as the weekdays and months of --per, are spread over the groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.model.arrays import Array
from nhpp_dask.report.descriptions import DAY_NAMES
from nhpp_dask.report.small_groups import counted_indices
from nhpp_dask.runs.run import Run

MOST_STANDOUTS = 4
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def calendar_spread(run: Run) -> list[dict[str, Any]]:
    """Each value's counts by group, and those that stand out. A week counts in the month in which it begins."""
    reading, k = run.model.reading, run.summary["k"]
    if not reading.per or k == 1:
        return []
    group = counted_indices(run)
    dates, group = run.tables["assignments"][reading.key_columns[-1]].to_numpy()[group >= 0], group[group >= 0]
    days, months = dates.astype(np.int64), dates.astype("datetime64[M]").astype(np.int64) % 12
    columns = [("Weekday", DAY_NAMES, weekday(days))] * (reading.per == "day") + [("Month", MONTH_NAMES, months)]
    return [
        {"name": title, **categories(names, codes, group, k, days - days.min(), len(columns))}
        for title, names, codes in columns
        if len(np.unique(codes)) > 1
    ]


def categories(names: Sequence[str], value: Array, group: Array, k: int, unit: Array, columns: int) -> dict[str, Any]:
    """Observations of one `unit`, such as a store's days, got their value together, and so count as one."""
    cell, size = value * k + group, len(names) * k
    counts = np.bincount(cell, minlength=size).reshape(-1, k)
    units = np.bincount(cell, 1 / np.bincount(unit)[unit], size).reshape(-1, k)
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
