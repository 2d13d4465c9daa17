"""Known labels."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.checks.spelling import spelt_twice
from nhpp_dask.events.files.columns import MissingColumn, Wanted
from nhpp_dask.events.ids import TEXT, is_text, shown, typed
from nhpp_dask.events.side.table import SideTable
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import MAX_K, Frame


@dataclass(frozen=True)
class Labels:
    name: str
    keys: pa.Array
    values: pa.Array  # whole numbers or text
    notices: list[Notice]


def read_labels(given: str | Frame, reading: Reading, column: str = "label") -> Labels:
    if column in reading.key_columns:
        raise InputError(f"{column!r} cannot be both an id and the label. Name another column with --label-column.")
    try:
        table = SideTable(given, "labels", Wanted([*reading.key_columns, column]), reading)
    except MissingColumn as error:
        if error.name != column:
            raise
        raise MissingColumn(error.file, column, error.present, "Name one of those with --label-column.") from None
    table.rename(column, "label")
    location, keys, values = table.location, table.keys(reading.per), table.text("label")
    known: dict[str, str] = {}
    for key, value in zip(keys.to_pylist(), values.to_pylist(), strict=True):
        if key is not None and value is not None and known.setdefault(key, value) != value:
            raise InputError(
                f"{location} gives {shown(key)!r} two labels, {known[key]!r} and {value!r}. Keep one of them."
            )
    if not known:
        raise InputError(f"{location} has no row with both an id and a label. Fill in its label column.")
    if (count := len(set(known.values()))) > MAX_K:
        raise InputError(
            f"{location} has {count:,} different labels, and the limit is {MAX_K}. Check its label column."
        )
    labels = pa.array(list(known.values()), pa.string())
    notices = table.notices(keys)
    notices += spelt_twice(pc.unique(labels), "labels", f" in {location}")
    first = table.parts[0][1]
    if "label" in first.untyped or not is_text(first.columns["label"].type):
        labels = typed(labels)
    if pa.types.is_floating(kind := first.columns["label"].type) and is_text(labels.type):
        labels = labels.cast(pa.float64())
    elif pa.types.is_boolean(kind):
        labels = labels.cast(kind)
    return Labels(location, pa.array(list(known), TEXT), labels, notices)
