"""Times written as bands, such as 09:00-10:00, which must not pass for 09:00 at ten hours behind UTC."""

import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.numbers import matches

_BAND = r"(?P<before>^|[ ,])(?P<start>\d\d?:\d\d)(?P<dash> ?(?:-|–|—|~|to) ?)(?P<end>\d\d?:\d\d)$"
_FARTHEST_WEST = 12 * 60  # minutes
_DAY = 24 * 60


def band_starts(text: pa.Array, file: str) -> pa.Array:
    """The text without the bands' ends. An offset stays as the time moves on, while a band's end moves with it."""
    if not matches(text[:1000], _BAND).any():
        return text
    _, *parts = pc.extract_regex(text, _BAND).drop_null().flatten()
    written = [band.split("|") for band in pc.unique(pc.binary_join_element_wise(*parts, "|")).to_pylist()]
    bands = {(_minutes(start), _minutes(end)) for start, _, end in written}
    lengths = {(end - start) % _DAY for start, end in bands}
    no_offset = any(_minutes(end) > _FARTHEST_WEST or dash.lstrip() != "-" for _, dash, end in written)
    if not no_offset and (len(bands) == 1 or max(lengths) - min(lengths) > 1):
        return text
    if max(lengths) - min(lengths) > 1:  # the last of a day may end at 23:59
        raise InputError(
            f"{file} has times as bands of unequal length, such as {''.join(written[0])}. A row needs a time, or the "
            "start of a step of one length. Export the events by hour or finer."
        )
    return pc.replace_substring_regex(text, _BAND, r"\1\2")


def _minutes(time: str) -> int:
    return 60 * int(time[:-3]) + int(time[-2:])
