"""How the further columns of a roster are spread over the groups."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.numbers import parse_numbers
from nhpp_dask.model.arrays import Array

MOST_COLUMNS = 12
MOST_VALUES = 15
FEW_NUMBERS = 8  # distinct ones, which are then codes and not amounts


def roster_spread(details: pa.Table, group: Array, k: int) -> list[dict[str, Any]]:
    """For each column of categories its values' counts by group, and for one of amounts each group's median."""
    found = []
    for name, column in zip(details.column_names, details.columns, strict=True):
        coded = pc.dictionary_encode(column.combine_chunks().fill_null(""))
        values, codes = coded.dictionary.cast(pa.string()), coded.indices.to_numpy()
        numbers = parse_numbers(values)
        if len(values) > FEW_NUMBERS and np.isnan(numbers).sum() <= 1:
            amounts = (numbers[codes[group == index]] for index in range(k))
            medians = [np.nanmedian(own) if np.isfinite(own).any() else None for own in amounts]
            found.append({"name": name, "medians": medians})
        elif 1 < len(values) <= len(codes) / 2:
            found.append({"name": name, **_categories(values, codes, group, k)})
        if len(found) == MOST_COLUMNS:
            break
    return found


def _categories(values: pa.Array, codes: Array, group: Array, k: int) -> dict[str, Any]:
    common = np.argsort(-np.bincount(codes), kind="stable")[:MOST_VALUES]
    index = np.full(len(values), len(common))
    index[common] = np.arange(len(common))
    counts = np.bincount(index[codes] * k + group, minlength=(len(common) + 1) * k).reshape(-1, k)
    names = [value or "(blank)" for value in values.take(common).to_pylist()] + ["(all others)"]
    overall = counts.sum(axis=0) / counts.sum()
    expected = counts.sum(axis=1, keepdims=True) * overall
    excess = (counts - expected) / np.sqrt(expected * (1 - overall) + 0.5)
    clear = 1 + np.sqrt(2 * np.log(counts.size))  # the largest of so many chance excesses is about that root
    leaning = [row for row in np.argsort(-excess.max(axis=1), kind="stable")[:4] if excess[row].max() > clear]
    standouts = [
        {"value": names[row], "place": int(to), "share": counts[row, to] / counts[row].sum(), "overall": overall[to]}
        for row, to in zip(leaning, excess[leaning].argmax(axis=1), strict=True)
    ]
    rows = [{"value": name, "counts": own.tolist()} for name, own in zip(names, counts, strict=True) if own.any()]
    return {"rows": rows, "standouts": standouts}
