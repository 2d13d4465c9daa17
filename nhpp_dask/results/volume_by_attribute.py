"""How the volume changed between two periods for each value of an attribute."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.agreement import Z_95
from nhpp_dask.model.arrays import Array
from nhpp_dask.results.attributes import MOST_BANDS, MOST_COLUMNS, is_blank
from nhpp_dask.results.bands import band_order
from nhpp_dask.results.rows import Part, Rows, sum_over_parts
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import AttributeVolumes, ValueVolume

TERMS = "_ratio_terms"  # a table that is never stored, with each member's terms of the ratio: `after` and `before`
BLANK = "(blank)"


@dataclass(frozen=True)
class _Sums:
    """By column and value: the members, and the sums of a, b, a², ab and b² for their terms a after and b before.

    A column with too many values is left out.
    """

    columns: dict[str, dict[str, Array]]

    def __add__(self, other: "_Sums") -> "_Sums":
        both = {name: _merged(own, other.columns[name]) for name, own in self.columns.items() if name in other.columns}
        return _Sums({name: values for name, values in both.items() if len(values) <= MOST_BANDS})


def _merged(one: dict[str, Array], other: dict[str, Array]) -> dict[str, Array]:
    return one | {value: sums + one.get(value, 0) for value, sums in other.items()}


def volume_by_attribute(rows: Mapping[str, Rows]) -> Section:
    """Return the ratios of the columns that have few values, the column whose values differ most clearly first."""
    if "roster_columns" not in rows:
        return Section()
    sums = sum_over_parts({name: rows[name] for name in ("roster_columns", TERMS)}, _sum_part).columns
    found = []
    for name, values in sums.items():
        if 1 < len(values) <= sum(own[0] for own in values.values()) / 2:
            listed = [_value_volume(value, values[value]) for value in _in_order(values)]
            found.append(AttributeVolumes(name=name, values=listed, differs=_is_uneven(listed, len(sums))))
    found.sort(key=lambda column: not column["differs"])
    return Section({"volume_by_attribute": found[:MOST_COLUMNS]})


def _sum_part(part: Part, _: None) -> _Sums:
    after, before = (part.tables[TERMS][side].to_numpy() for side in ("after", "before"))
    terms = [after + before > 0, after, before, after**2, after * before, before**2]
    details, columns = part.tables["roster_columns"], {}
    for name, column in zip(details.column_names, details.columns, strict=True):
        text = column.combine_chunks().cast(pa.string())
        coded = pc.dictionary_encode(pc.if_else(is_blank(text), BLANK, text))
        if len(coded.dictionary) <= MOST_BANDS:
            sums = np.column_stack([np.bincount(coded.indices.to_numpy(), own) for own in terms])
            columns[name] = {
                value: own for value, own in zip(coded.dictionary.to_pylist(), sums, strict=True) if own[0]
            }
    return _Sums(columns)


def _in_order(values: dict[str, Array]) -> list[str]:
    """Return bands in their own order, and other values from the commonest. Blanks come last."""
    known = sorted(values.keys() - {BLANK}, key=lambda value: (-values[value][0], value))
    if len(known) > 1 and (places := band_order(known)) is not None:
        known = [known[index] for index in np.argsort(places, kind="stable")]
    return [*known, *values.keys() & {BLANK}]


def _value_volume(value: str, sums: Array) -> ValueVolume:
    """The interval is from the scatter of the members, as a ratio estimator's is."""
    from scipy.special import stdtrit

    members, after, before, aa, ab, bb = sums.tolist()
    ratio, interval = after / before if before else None, None
    if ratio and members > 1:
        squares = max(aa - 2 * ratio * ab + ratio**2 * bb, 0) * members / (members - 1)
        reach = min(stdtrit(members - 1, 0.975) * np.sqrt(squares) / after, 20)
        interval = [float(ratio * np.exp(-reach)), float(ratio * np.exp(reach))]
    return ValueVolume(value=value, members=int(members), volume_ratio=ratio, interval=interval)


def _is_uneven(values: list[ValueVolume], columns: int) -> bool:
    """Return whether Cochran's Q finds the ratios unequal, allowing for so many columns."""
    from scipy.special import chdtrc

    ends = np.log([own["interval"] for own in values if own["interval"]]).reshape(-1, 2)
    if len(ends) < 2:
        return False
    logs, weights = ends.mean(axis=1), (2 * Z_95 / np.maximum(ends[:, 1] - ends[:, 0], 1e-9)) ** 2
    scatter = weights @ (logs - np.average(logs, weights=weights)) ** 2
    return bool(chdtrc(len(ends) - 1, scatter) < 0.05 / columns)
