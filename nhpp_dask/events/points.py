"""Longitude and latitude that come in one column, as text or as well-known binary (WKB)."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.fingerprints import buffers
from nhpp_dask.events.ids import is_text
from nhpp_dask.events.numbers import matches, tidy, truth
from nhpp_dask.model.arrays import Array

_LON, _LAT = (rf"(?P<{name}>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)" for name in ("lon", "lat"))
_SPELLINGS = (
    rf"(?i)^(?:SRID=\d+;)?POINT ?Z?M? ?\( ?{_LON} +{_LAT}[-+.\d ]*\)$",
    rf"""(?:^|coordinates["']: ?)\[ ?"?{_LON}"?, ?"?{_LAT}"?(?:,[^\]\[]*)?\]""",  # GeoJSON
    rf"(?:^|\() ?{_LAT}°? ?, ?{_LON}°? ?\)?$",  # perhaps after an address
)
_HEX = "^0[01]([0-9A-Fa-f]{2}){20,}$"
_HAS_SRID = 0x20000000


def read_points(column: pa.Array) -> tuple[Array, Array, Array]:
    """Longitudes and latitudes, which are NaN where a value is no point, and which rows are blank."""
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    points, blank = np.full((len(column), 2), np.nan), truth(column.is_null()).copy()
    if not is_text(column.type):
        return points[:, 0], points[:, 1], blank
    raw = column.cast(pa.large_binary())
    if (binary := matches(raw, r"^[\x00\x01]")).any():
        points[binary], blank[binary] = _from_wkb(*buffers(raw.filter(binary)))
    rows = np.flatnonzero(~binary & ~blank)
    text, empty = tidy(column.take(rows))
    text = pc.replace_substring(text, "\xa0", " ")
    blank[rows] = empty | matches(text, "(?i)^POINT ?Z?M? EMPTY$")
    if (spelt := matches(text, _HEX)).any():
        ends, digits = buffers(text.filter(spelt))
        data = np.frombuffer(bytes.fromhex(digits[: ends[-1]].tobytes().decode()), np.uint8)
        points[rows[spelt]], blank[rows[spelt]] = _from_wkb(ends // 2, data)
    for pattern in _SPELLINGS:
        found = pc.extract_regex(text, pattern)
        fits = truth(found.is_valid())
        for index, name in enumerate(("lon", "lat")):
            points[rows[fits], index] = pc.struct_field(found, name).filter(fits).cast(pa.float64()).to_numpy()
        rows, text = rows[~fits], text.filter(~fits)
    return points[:, 0].copy(), points[:, 1].copy(), blank


def _from_wkb(ends: Array, data: Array) -> tuple[Array, Array]:
    """A byte order, a type, perhaps a reference system, and the coordinates. An empty point has NaNs."""
    starts = ends[:-1]

    def number(at: Array, kind: str) -> Array:
        size = np.dtype(kind).itemsize
        cells = data.take(at[:, None] + np.arange(size), mode="clip")
        return np.where(data[starts, None] == 1, cells, cells[:, ::-1]).view(kind)[:, 0]

    kind = number(starts + 1, "<u4")
    first = starts + 5 + 4 * (kind & _HAS_SRID > 0)
    is_point = (kind % 2**16 % 1000 == 1) & (first + 16 <= ends[1:])
    points = np.where(is_point[:, None], np.column_stack([number(first, "<f8"), number(first + 8, "<f8")]), np.nan)
    return points, is_point & np.isnan(points).all(axis=1)
