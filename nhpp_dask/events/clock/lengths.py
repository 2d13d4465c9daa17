"""The time-of-day half of a pair of columns, when it is stored as a length of time or as a typed time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.numbers import matches
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND

# ISO 8601, and what pandas, Postgres and Oracle print.
_ISO = r"^P(?:(?P<d>\d+)D)?T(?:(?P<h>\d+)H)?(?:(?P<m>\d+)M)?(?:(?P<s>\d+(?:\.\d+)?)S)?$"
_PRINTED = r"^\+?(?P<d>\d{1,9})(?: days?,?)? (?P<h>\d{1,2}):(?P<m>\d\d):(?P<s>\d\d(?:\.\d+)?)$"


def is_interval(column: pa.Array) -> bool:
    """Parquet's INTERVAL reaches Arrow as 12 bytes. Text of that length has no zeros among them."""
    if column.type == pa.binary(12):
        return all(b"\0" in value for value in pc.drop_null(column)[:1].to_pylist())
    return bool(column.type == pa.month_day_nano_interval())


def from_interval(column: pa.Array) -> pa.Array:
    """As durations. One with months has no fixed length, and becomes too long to be a time of day."""
    parquet = column.type == pa.binary(12)
    layout = np.dtype([("months", "<i4"), ("days", "<i4"), ("rest", "<u4" if parquet else "<i8")])
    fields = np.frombuffer(column.buffers()[1], layout, len(column), column.offset * layout.itemsize)
    rest = fields["rest"].astype(np.int64) * 1000 if parquet else fields["rest"] // 1000
    days = np.clip(fields["days"].astype(np.int64) + 99 * (fields["months"] != 0), -99, 99)
    return pa.array(days * DAY + rest, pa.duration("us"), mask=column.is_null().to_numpy(zero_copy_only=False))


def from_text(text: pa.Array) -> pa.Array | None:
    """As durations, if that is how all of the text is written."""
    for pattern in (_ISO, _PRINTED):
        if matches(text[:20], pattern).any() and matches(text, pattern).sum() == len(text) - text.null_count:
            parts = (pc.utf8_lpad(part.fill_null(""), 1, "0") for part in pc.extract_regex(text, pattern).flatten())
            seconds = np.array([86400, 3600, 60, 1]) @ np.array([part.cast(pa.float64()) for part in parts])
            return from_days(seconds * SECOND / DAY, text.is_null().to_numpy(zero_copy_only=False))
    return None


def from_days(days: Array, missing: Array) -> pa.Array:
    """To the millisecond, which is all that a spreadsheet's fractions of a day hold."""
    milliseconds = np.round(np.clip(np.nan_to_num(days, nan=99), -99, 99) * (DAY / 1000)).astype(np.int64)
    return pa.array(milliseconds, pa.duration("ms"), mask=missing)
