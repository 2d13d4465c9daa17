"""Who is in each group, by the columns of --attributes and of a roster. Blanks are left out of every figure.

A sample settles what kind each column is, and which values it lists. Then all the observations are counted.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.sums import Summable
from nhpp_dask.events.files.columns import words
from nhpp_dask.events.money import are_one_unit, read_column
from nhpp_dask.events.numbers import matches
from nhpp_dask.events.volumes import median_of
from nhpp_dask.model.arrays import Array
from nhpp_dask.results.bands import band_order
from nhpp_dask.results.grouping import A_CROWD, Grouping
from nhpp_dask.results.rows import Part, Rows, sum_over_parts
from nhpp_dask.results.spread import categories

MOST_COLUMNS = 12
MOST_VALUES = 15
MOST_BANDS = 30
FEW_NUMBERS = 8  # distinct ones, which are then shown one by one. So are up to MOST_BANDS whole ones
LEAST_SIDE = 0.1  # of the members, on each side of the cut by which a trend is told
BLANKS = ("", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "-", "(blank)")  # not NA or None, which may be answers
OTHERS = "(all others)"
_CODE = " (code|id|no|zip|postcode|key) | number $"  # in the name of a column whose numbers only name things


@dataclass(frozen=True)
class AttributeSample(Summable):
    """Some observations' `details`, and beside them the `group` of each and a number for its `member`."""

    details: pa.Table
    whose: pa.Table

    @classmethod
    def of(cls, part: Part, rows: Array, group: Array, members: Array) -> "AttributeSample":
        whose = pa.table({"group": group[rows], "member": part.first + members[rows]})
        return cls(part.tables["roster_columns"].take(rows), whose)


@dataclass(frozen=True)
class _Coding:
    """How a column is counted. Each of the `values` has a code, and the next code is for all others.

    Bands and amounts have `places`, which rise, and are NaN for a value that has none. An amount that the sample
    lacked takes the code of the next one below it.
    """

    name: str
    kind: Literal["categories", "bands", "amounts"]
    values: pa.Array
    places: Array | None = None

    def codes(self, text: pa.Array) -> Array:
        coded = pc.dictionary_encode(text)
        codes = pc.index_in(coded.dictionary, self.values).fill_null(len(self.values)).to_numpy().copy()
        unseen = np.flatnonzero(codes == len(self.values))
        if self.kind == "amounts" and self.places is not None and len(unseen):
            # The sample's own values go along, so that the decimal mark is taken as it was there.
            numbers = _numbers(pa.concat_arrays([self.values, coded.dictionary.take(unseen)]))[0][len(self.values) :]
            below = np.maximum(np.searchsorted(self.places, numbers, side="right") - 1, 0)
            codes[unseen] = np.where(np.isnan(numbers), len(self.values), below)
        return codes[coded.indices.to_numpy()]


@dataclass(frozen=True)
class _Counted(Summable):
    """The observations with each code in each group, and their weights, by which a member counts once in all.

    `members` are each group's distinct ones that have a value.
    """

    counts: sparse.csr_array
    weights: sparse.csr_array
    members: Array


def attribute_spreads(
    rows: Mapping[str, Rows], sample: AttributeSample, grouping: Grouping, is_hidden: Array, no_ids: bool
) -> list[dict[str, Any]]:
    """Return for a column of categories its values' counts by group, and for one of amounts each group's median.

    Each has its `name`, and the number of observations that are `known`. Groups that are hidden do not count.
    """
    codings = list(islice(_codings(sample, is_hidden), MOST_COLUMNS))
    if not codings:
        return []
    tables = {name: rows[name] for name in ("assignments", "roster_columns")}
    totals = sum_over_parts(tables, _count_part, (codings, grouping, is_hidden)).columns
    columns, found = min(sample.details.num_columns, MOST_COLUMNS), []
    for coding in codings:
        counted = totals[coding.name]
        spread = _spread(coding, counted.counts.toarray(), counted.weights.toarray(), columns)
        if no_ids:
            spread = _without_rare_values(spread, counted.members)
        found.append({"name": coding.name, "known": int(counted.counts.sum()), **spread})
    return found


def is_blank(text: pa.Array) -> Array:
    return pc.is_in(pc.utf8_lower(text.fill_null("")), pa.array(BLANKS)).to_numpy(zero_copy_only=False)


def _known_text(column: pa.ChunkedArray, group: Array, is_hidden: Array) -> tuple[pa.Array, Array]:
    """Return the values that count, and which rows they are of."""
    text = column.combine_chunks().cast(pa.string())
    known = ~is_blank(text) & (group >= 0) & ~is_hidden[group]
    return text.filter(known), known


def _codings(sample: AttributeSample, is_hidden: Array) -> Iterator[_Coding]:
    group, member = (column.to_numpy() for column in sample.whose.columns)
    for name, column in zip(sample.details.column_names, sample.details.columns, strict=True):
        text, known = _known_text(column, group, is_hidden)
        coded = pc.dictionary_encode(text)
        if len(coded.dictionary) > 1 and (coding := _coding(name, coded, len(np.unique(member[known])))):
            yield coding


def _coding(name: str, coded: pa.DictionaryArray, members: int) -> _Coding | None:
    """None for a column such as a name, which nearly every member has to itself."""
    values, is_code = coded.dictionary, bool(re.search(_CODE, words(name)))
    numbers = None if is_code else _as_amounts(values)
    is_shared = len(values) <= members / 2
    if numbers is not None:
        may_be_codes = is_shared and len(values) <= MOST_BANDS and not np.nan_to_num(numbers % 1).any()
        if len(values) > FEW_NUMBERS and not may_be_codes:
            return _in_order(name, "amounts", values, numbers)
    if not is_shared:
        return None
    if len(values) <= MOST_BANDS and not is_code:
        places = band_order(values.to_pylist()) if numbers is None else numbers
        if places is not None:
            return _in_order(name, "bands", values, places)
    commonest = np.argsort(-np.bincount(coded.indices.to_numpy()), kind="stable")[:MOST_VALUES]
    return _Coding(name, "categories", values.take(commonest))


def _in_order(name: str, kind: Literal["bands", "amounts"], values: pa.Array, places: Array) -> _Coding:
    order = np.argsort(places, kind="stable")
    return _Coding(name, kind, values.take(order), places[order])


def _as_amounts(values: pa.Array) -> Array | None:
    """Return the numbers, if at least three values and all but one are amounts of one thing."""
    numbers, units = _numbers(values)
    are_enough = np.count_nonzero(~np.isnan(numbers)) >= max(len(values) - 1, 3)
    return numbers if are_enough and are_one_unit(units) else None


def _numbers(values: pa.Array) -> tuple[Array, list[str]]:
    """Return each value's amount or NaN, and the units of those amounts."""
    written = read_column(values)
    is_amount = ~np.isnan(written.numbers) & ~matches(values, r"^0\d")
    is_amount &= written.has_currency | ~matches(values, r"^\pL")  # Zone 3 is a name
    return np.where(is_amount, written.numbers, np.nan), pc.unique(written.units.filter(is_amount)).to_pylist()


@dataclass(frozen=True)
class _AllCounted(Summable):
    columns: dict[str, _Counted]


def _count_part(part: Part, task: tuple[list[_Coding], Grouping, Array]) -> _AllCounted:
    codings, grouping, is_hidden = task
    group, members = grouping.described(part.tables["assignments"]), grouping.members(part.tables["assignments"])
    counted = {}
    for coding in codings:
        text, known = _known_text(part.tables["roster_columns"][coding.name], group, is_hidden)
        cells, shape = (coding.codes(text), group[known]), (len(coding.values) + 1, len(is_hidden))
        weights = 1 / np.bincount(members[known])[members[known]]
        counted[coding.name] = _Counted(
            counts=sparse.csr_array((np.ones(len(weights), np.int64), cells), shape),
            weights=sparse.csr_array((weights, cells), shape),
            members=grouping.count_members(members[known], group[known]),
        )
    return _AllCounted(counted)


def _spread(coding: _Coding, counts: Array, weights: Array, columns: int) -> dict[str, Any]:
    """The tests allow for the number of `columns` that are looked at."""
    values = coding.values.to_pylist()
    if coding.places is None:
        return categories([*values, OTHERS], counts, weights, columns)
    placed = np.flatnonzero(~np.isnan(coding.places))
    places = coding.places[placed]
    trend = _trend(places, values, counts[placed], weights[placed], columns)
    if coding.kind == "amounts":
        return {"medians": [median_of(places, own) if own.any() else None for own in counts[placed].T], "trend": trend}
    listed = len(values) + bool(counts[-1].any())
    return categories([*values, OTHERS][:listed], counts[:listed], weights[:listed], columns) | {"trend": trend}


def _trend(places: Array, values: list[str], counts: Array, weights: Array, columns: int) -> dict[str, Any] | None:
    """Return the group whose share rises most clearly with the values, if any does, and the cut that shows it best."""
    firsts = np.unique(places, return_index=True)[1]
    counts, weights = (np.add.reduceat(own, firsts) for own in (counts, weights))
    sizes, k = weights.sum(axis=1), counts.shape[1]
    level, group = np.nonzero(counts)
    ranks = (np.cumsum(sizes) - sizes / 2)[level]
    scores = np.array([chance.of_trend(ranks, group == index, weights[level, group]) for index in range(k)])
    place = int(scores.argmax() if scores.max() >= -0.999 * scores.min() else scores.argmin())
    if abs(scores[place]) <= chance.critical(columns * (k if k > 2 else 1)):
        return None

    everyone, inside = np.cumsum(counts.sum(axis=1)), np.cumsum(counts[:, place])
    below, above = inside[:-1] / everyone[:-1], (inside[-1] - inside[:-1]) / (everyone[-1] - everyone[:-1])
    share = everyone[:-1] / everyone[-1]
    clearness = np.sign(scores[place]) * (above - below) * np.sqrt(share * (1 - share))
    fair = np.minimum(share, 1 - share) >= LEAST_SIDE
    cut = int(np.argmax(np.where(fair | ~fair.any(), clearness, -np.inf)))
    return {
        "place": place,
        "score": abs(float(scores[place])),
        "from": values[firsts[cut + 1]],
        "of": int(everyone[-1] - everyone[cut]),
        "fewest": int(min(everyone[cut], everyone[-1] - everyone[cut])),
        "above": float(above[cut]),
        "below": float(below[cut]),
    }


def _without_rare_values(spread: dict[str, Any], known: Array) -> dict[str, Any]:
    """Return a column's figures, less those of few members. `known` is how many of each group have a value."""
    kept = dict(spread)
    if "medians" in spread:
        kept["medians"] = [
            own if count >= A_CROWD else None for own, count in zip(spread["medians"], known, strict=True)
        ]
    if "rows" in spread:
        kept["rows"] = [row for row in spread["rows"] if sum(row["counts"]) >= A_CROWD]
        kept["standouts"] = [standout for standout in spread["standouts"] if standout["of"] >= A_CROWD]
    if spread.get("trend") and spread["trend"]["fewest"] < A_CROWD:
        kept["trend"] = None
    return kept
