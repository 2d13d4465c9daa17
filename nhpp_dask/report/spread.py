"""How the further columns of a roster, and the weekdays and months of --per, are spread over the groups."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.description import chance
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.ids import TEXT, combine, encode
from nhpp_dask.events.numbers import parse_numbers
from nhpp_dask.model.arrays import Array
from nhpp_dask.report.descriptions import DAY_NAMES
from nhpp_dask.runs.run import Run

MOST_COLUMNS = 12
MOST_VALUES = 15
MOST_STANDOUTS = 4
FEW_NUMBERS = 8  # distinct ones, which are then codes and not amounts
A_CROWD = 5  # observations with one value, below which it could point at a single member
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def roster_spread(run: Run) -> list[dict[str, Any]]:
    """For each column of categories its values' counts by group, and for one of amounts each group's median."""
    details, group, k = run.tables.get("roster_columns"), run.group_indices(), run.summary["k"]
    if not details or k == 1:
        return []
    ids = (encode(run.tables["assignments"][name].combine_chunks().cast(TEXT)) for name in run.model.reading.id)
    found, unit, columns = [], reduce(combine, ids).codes, min(details.num_columns, MOST_COLUMNS)
    for name, column in zip(details.column_names, details.columns, strict=True):
        coded = pc.dictionary_encode(column.combine_chunks().fill_null(""))
        values, codes = coded.dictionary.cast(pa.string()), coded.indices.to_numpy()
        numbers = parse_numbers(values)
        if len(values) > FEW_NUMBERS and np.isnan(numbers).sum() <= 1:
            amounts = (numbers[codes[group == index]] for index in range(k))
            medians = [np.nanmedian(own) if np.isfinite(own).any() else None for own in amounts]
            found.append({"name": name, "medians": medians})
        elif 1 < len(values) <= np.count_nonzero(np.bincount(unit)) / 2:
            common = np.argsort(-np.bincount(codes), kind="stable")[:MOST_VALUES]
            index = np.full(len(values), len(common))
            index[common] = np.arange(len(common))
            names = [value or "(blank)" for value in values.take(common).to_pylist()] + ["(all others)"]
            spread = _categories(names, index[codes], group, k, unit, columns)
            found.append({"name": name, **(spread if run.shows_ids else _without_rare_values(spread))})
        if len(found) == MOST_COLUMNS:
            break
    return found


def _without_rare_values(spread: dict[str, Any]) -> dict[str, Any]:
    return {
        "rows": [row for row in spread["rows"] if sum(row["counts"]) >= A_CROWD],
        "standouts": [standout for standout in spread["standouts"] if standout["of"] >= A_CROWD],
    }


def calendar_spread(run: Run) -> list[dict[str, Any]]:
    """As `roster_spread`. A week counts in the month in which it begins."""
    reading, k = run.model.reading, run.summary["k"]
    if not reading.per or k == 1:
        return []
    dates = run.tables["assignments"][reading.key_columns[-1]].to_numpy()
    days, months = dates.astype(np.int64), dates.astype("datetime64[M]").astype(np.int64) % 12
    columns = [("Weekday", DAY_NAMES, weekday(days))] * (reading.per == "day") + [("Month", MONTH_NAMES, months)]
    return [
        {"name": title, **_categories(names, codes, run.group_indices(), k, days - days.min(), len(columns))}
        for title, names, codes in columns
        if np.ptp(codes)
    ]


def _categories(names: Sequence[str], value: Array, group: Array, k: int, unit: Array, columns: int) -> dict[str, Any]:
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
            standouts.append((scores[to], {"value": names[row], "place": to, **own}))
    standouts.sort(key=lambda pair: -pair[0])
    rows = [{"value": name, "counts": own.tolist()} for name, own in zip(names, counts, strict=True) if own.any()]
    return {"rows": rows, "standouts": [standout for _, standout in standouts[:MOST_STANDOUTS]]}
