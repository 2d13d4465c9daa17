"""Who is in each group, by the columns of --attributes and of a roster. Blanks are left out of every figure."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.description import chance
from nhpp_dask.events.files.columns import words
from nhpp_dask.events.money import are_one_unit, read_column
from nhpp_dask.events.numbers import matches
from nhpp_dask.model.arrays import Array
from nhpp_dask.report.bands import band_order
from nhpp_dask.report.descriptions import percent
from nhpp_dask.report.small_groups import A_CROWD, count_members, counted_indices, member_codes
from nhpp_dask.report.spread import categories
from nhpp_dask.report.text import shortened
from nhpp_dask.runs.run import Run

MOST_COLUMNS = 12
MOST_VALUES = 15
MOST_BANDS = 30
FEW_NUMBERS = 8  # distinct ones, which are then shown one by one. So are up to MOST_BANDS whole ones
LEAST_SIDE = 0.1  # of the members, on each side of the cut by which a trend is told
BLANKS = ("", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "-", "(blank)")  # not NA or None, which may be answers
_CODE = " (code|id|no|zip|postcode|key) | number $"  # in the name of a column whose numbers only name things


@dataclass(frozen=True)
class _Members:
    """Those that have a value. Observations of one `unit`, such as a store's days, got it together."""

    codes: Array
    group: Array
    unit: Array
    k: int
    columns: int  # that are looked at, which the tests allow for

    @property
    def weights(self) -> Array:
        return 1 / np.bincount(self.unit)[self.unit]


def attribute_spread(run: Run) -> list[dict[str, Any]]:
    """For a column of categories its values' counts by group, and for one of amounts each group's median.

    Each has the number of members that are `known`, and in words what it `says`, which may be nothing.
    """
    details, k = run.tables.get("roster_columns"), run.summary["k"]
    if not details or k == 1:
        return []
    group, unit = counted_indices(run), member_codes(run)
    columns = min(details.num_columns, MOST_COLUMNS)
    found = []
    for name, column in zip(details.column_names, details.columns, strict=True):
        text = column.combine_chunks().cast(pa.string())
        known = ~pc.is_in(pc.utf8_lower(text.fill_null("")), pa.array(BLANKS)).to_numpy(zero_copy_only=False)
        known &= group >= 0
        coded = pc.dictionary_encode(text.filter(known))
        members = _Members(coded.indices.to_numpy(), group[known], unit[known], k, columns)
        if len(coded.dictionary) > 1 and (spread := _spread(name, coded.dictionary, members)):
            if not run.shows_ids:
                spread = _without_rare_values(spread, count_members(run, np.where(known, group, -1)))
            says = _said(name, spread, run.named_titles())
            found.append({"name": name, "known": int(known.sum()), **spread, "says": says})
        if len(found) == MOST_COLUMNS:
            break
    return found


def clearest(columns: list[dict[str, Any]], most: int) -> list[str]:
    """The first thing that each of the columns says, for those with the strongest evidence."""
    telling = sorted((column for column in columns if column["says"]), key=_strength, reverse=True)
    return [column["says"][0] for column in telling[:most]]


def _strength(column: dict[str, Any]) -> float:
    return float((column.get("trend") or column["standouts"][0])["score"])


def _spread(name: str, values: pa.Array, members: _Members) -> dict[str, Any] | None:
    """None for a column such as a name, which nearly every member has to itself."""
    is_code = bool(re.search(_CODE, words(name)))
    numbers = None if is_code else _as_amounts(values)
    is_shared = len(values) <= np.count_nonzero(np.bincount(members.unit)) / 2
    if numbers is not None:
        may_be_codes = is_shared and len(values) <= MOST_BANDS and not np.nan_to_num(numbers % 1).any()
        if len(values) > FEW_NUMBERS and not may_be_codes:
            return _of_amounts(numbers, values.to_pylist(), members)
    if not is_shared:
        return None
    if len(values) <= MOST_BANDS and not is_code:
        places = band_order(values.to_pylist()) if numbers is None else numbers
        if places is not None:
            return _of_bands(places, values.to_pylist(), members)
    common = np.argsort(-np.bincount(members.codes), kind="stable")[:MOST_VALUES]
    index = np.full(len(values), len(common))
    index[common] = np.arange(len(common))
    names = [*values.take(common).to_pylist(), "(all others)"]
    return categories(names, index[members.codes], members.group, members.k, members.unit, members.columns)


def _as_amounts(values: pa.Array) -> Array | None:
    """Return the numbers, if at least three values and all but one are amounts of one thing."""
    written = read_column(values)
    is_amount = ~np.isnan(written.numbers) & ~matches(values, r"^0\d")
    is_amount &= written.has_currency | ~matches(values, r"^\pL")  # Zone 3 is a name
    units = pc.unique(written.units.filter(is_amount)).to_pylist()
    if is_amount.sum() < max(len(values) - 1, 3) or not are_one_unit(units):
        return None
    return np.where(is_amount, written.numbers, np.nan)


def _of_bands(places: Array, values: list[str], members: _Members) -> dict[str, Any]:
    order = np.argsort(places, kind="stable")
    rank = np.argsort(order)
    names = [values[index] for index in order]
    spread = categories(names, rank[members.codes], members.group, members.k, members.unit, members.columns)
    return spread | {"trend": _trend(places, values, members)}


def _of_amounts(numbers: Array, values: list[str], members: _Members) -> dict[str, Any]:
    amounts = (numbers[members.codes[members.group == index]] for index in range(members.k))
    medians = [np.nanmedian(own) if np.isfinite(own).any() else None for own in amounts]
    return {"medians": medians, "trend": _trend(numbers, values, members)}


def _trend(places: Array, values: list[str], members: _Members) -> dict[str, Any] | None:
    """The group whose share rises most clearly with the values, if any does, and the cut that shows it best."""
    own = places[members.codes]
    rows = np.flatnonzero(~np.isnan(own))
    levels, level = np.unique(own[rows], return_inverse=True)
    group, weights = members.group[rows], members.weights[rows]
    sizes = np.bincount(level, weights)
    ranks = (np.cumsum(sizes) - sizes / 2)[level]
    scores = np.array([chance.of_trend(ranks, group == index, weights) for index in range(members.k)])
    place = int(scores.argmax() if scores.max() >= -0.999 * scores.min() else scores.argmin())
    if abs(scores[place]) <= chance.critical(members.columns * (members.k if members.k > 2 else 1)):
        return None

    counts = np.cumsum(np.bincount(level))
    inside = np.cumsum(np.bincount(level, group == place))
    below, above = inside[:-1] / counts[:-1], (inside[-1] - inside[:-1]) / (counts[-1] - counts[:-1])
    share = counts[:-1] / counts[-1]
    clearness = np.sign(scores[place]) * (above - below) * np.sqrt(share * (1 - share))
    fair = np.minimum(share, 1 - share) >= LEAST_SIDE
    cut = int(np.argmax(np.where(fair | ~fair.any(), clearness, -np.inf)))
    return {
        "place": place,
        "score": abs(float(scores[place])),
        "from": values[int(np.flatnonzero(places == levels[cut + 1])[0])],
        "of": int(counts[-1] - counts[cut]),
        "fewest": int(min(counts[cut], counts[-1] - counts[cut])),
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


def _said(name: str, spread: dict[str, Any], titles: list[str]) -> list[str]:
    name, titles, said = shortened(name, 60), [shortened(title, 60) for title in titles], []
    if trend := spread.get("trend"):
        said.append(
            f"The higher the {name}, the {'more' if trend['above'] > trend['below'] else 'fewer'} are in "
            f"{titles[trend['place']]}: {percent(trend['above'])} of the {trend['of']:,} from "
            f"“{shortened(trend['from'], 60)}” up, against {percent(trend['below'])} of those below."
        )
    for one in spread.get("standouts", ()):
        said.append(
            f"{one['count']:,} of the {one['of']:,} whose {name} is “{shortened(one['value'], 60)}” "
            f"({percent(one['count'] / one['of'])}) are in {titles[one['place']]}, against {percent(one['others'])} of "
            "those with another value."
        )
    return said
