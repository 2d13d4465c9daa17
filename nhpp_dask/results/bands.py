"""The order of an attribute's values, such as 19-24, 75-99K and Under 15K, where that order is certain."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nhpp_dask.events.money import are_one_unit, read_column
from nhpp_dask.model.arrays import Array

_BELOW = "under|below|less than|up to|<=?|≤"
_ABOVE = "over|above|more than|>=?|≥"
_BAND = re.compile(
    rf"(?i)(?P<below>{_BELOW})?(?P<above>{_ABOVE})?\s*(?P<first>[^-–+]*?\d[^-–+]*?)(?:\s*(?:-|–|\bto\b)\s*(?P<last>.+?))?"
    r"\s*(?:(?P<up>\+|plus|or more|and over|or older)|(?P<down>or less|and under))?(?:\s+(?P<unit>[^\W\d][\w²/]+))?"
)
_SCALED = re.compile(r"(?i)(.*\d)\s?([km])")
_SCALES = {"k": 1e3, "m": 1e6}


class _Band(NamedTuple):
    start: float
    end: float
    units: set[str]


def band_order(values: list[str]) -> Array | None:
    """Return a number by which to sort each value, or None unless they are in one unit and do not overlap.

    One value, such as Unknown, may have none, and gets NaN.
    """
    bands = [_band(value) for value in values]
    known = sorted(filter(None, bands), key=lambda band: band[:2])
    if len(known) < max(len(values) - 1, 3) or not are_one_unit(sorted(set().union(*(band.units for band in known)))):
        return None
    if any(later.start < earlier.end for earlier, later in itertools.pairwise(known)):
        return None
    return np.array([known.index(band) if band else np.nan for band in bands], dtype=float)


def _band(value: str) -> _Band | None:
    parts = _BAND.fullmatch(value.strip())
    if not parts:
        return None
    start, own_scale, start_unit = _end(parts["first"])
    end, scale, end_unit = _end(parts["last"] or parts["first"])
    start *= own_scale or (scale if scale and start <= end else 1)  # 75-99K begins at 75K, and 500-1K at 500
    end *= scale or 1
    if not start <= end:
        return None
    units = {unit.removesuffix("S") for unit in (start_unit, end_unit, (parts["unit"] or "").upper()) if unit}
    start = -np.inf if parts["below"] or parts["down"] else start
    return _Band(start, np.inf if parts["above"] or parts["up"] else end, units)


def _end(text: str) -> tuple[float, float | None, str]:
    """Return the number at one end of a band, what K or M multiplies it by, and its unit."""
    scaled = _SCALED.fullmatch(text)
    written = read_column(pa.array([scaled[1] if scaled else text]))
    is_name = bool(re.match(r"[^\W\d]|0\d", text)) and not written.has_currency[0]  # such as Zone 3, or 007
    number = np.nan if is_name else float(written.numbers[0])
    return number, _SCALES[scaled[2].lower()] if scaled else None, written.units[0].as_py()
