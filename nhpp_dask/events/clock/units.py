"""The days, weeks and months of --per."""

import numpy as np
import pyarrow as pa

from nhpp_dask.events.ids import TEXT, Coded, encode
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, MONDAY


def unit_starts(wall: Array, per: str) -> Array:
    """The day, counted from 1970, on which each time's day, week or month begins."""
    if per == "week":
        return (wall - MONDAY) // (7 * DAY) * 7 + MONDAY // DAY
    days = wall // DAY
    return (
        days
        if per == "day"
        else days.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").view("i8")
    )


def unit_column(wall: Array, per: str) -> Coded:
    days = encode(pa.array(np.clip(wall // DAY, -719_000, 2_932_000)))
    starts = unit_starts(days.values.to_numpy() * DAY, per)
    return Coded(days.codes, pa.array(starts.astype(np.int32), pa.date32()).cast(TEXT))


def weekday(days: Array) -> Array:
    """Of days counted from 1970. Monday is 0."""
    return (days - MONDAY // DAY) % 7


def iso_dates(days: Array) -> list[str]:
    return list(np.asarray(days, dtype=np.int64).astype("datetime64[D]").astype(str).tolist())
