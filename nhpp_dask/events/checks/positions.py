"""Checks of the positions."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.ids import TEXT
from nhpp_dask.events.ids import shown as shown_id
from nhpp_dask.events.positions import SWAPPED, shown
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import Place
from nhpp_dask.notices import Notice
from nhpp_dask.settings.reading import Reading

NO_STRAY = 10  # rows of one id
CROWDED = (20, 0.15)  # cells, and their share of the box, that are too few to hold nine tenths of the events


def position_notices(tally: Tally, reading: Reading, place: Place) -> Iterator[Notice]:
    if outside := tally.left_out["outside_box"]:
        swapped = " Some would be inside with their two coordinates swapped." if "swapped" in tally.notes else ""
        yield Notice(
            "outside_box",
            f"Left out {outside:,} row{'s' if outside > 1 else ''} outside the box {shown(place.box)} (for example in "
            f"{tally.notes['outside_box']}), and with them any id that has no other rows.{swapped} To keep them, fit "
            "with a larger --box.",
        )
    if file := tally.notes.get("three_decimals"):
        yield Notice(
            "decimal_comma",
            f"Positions such as 10,003 in {file} can be read two ways. If the comma marks thousands, save them "
            "without it.",
        )
    yield from _wrong_way_round(reading, place)


def members_outside_box(tally: Tally, ids: pa.Array, place: Place) -> Iterator[Notice]:
    """For a box that was taken from the data, which is meant to leave out only stray positions."""
    outside = pa.array(sorted(key for key, rows in tally.outside_box.items() if rows >= NO_STRAY), TEXT)
    if len(lost := outside.filter(pc.invert(pc.is_in(outside, ids)))):
        yield Notice(
            "members_outside_box",
            f"All the events of some ids, such as {shown_id(lost[0].as_py())!r}, lie outside the box "
            f"{shown(place.box)} that holds the rest, and would be left out. Say what region to model with --box.",
        )


def crowded_box(cells: Array, place: Place) -> Iterator[Notice]:
    """From everyone's events in each cell of the basis."""
    needed = 1 + int(np.searchsorted(np.cumsum(np.sort(cells)[::-1]), 0.9 * cells.sum()))
    if needed <= min(CROWDED[0], CROWDED[1] * len(cells)):
        yield Notice(
            "crowded_box",
            f"Nine tenths of the events lie in {needed} of the {len(cells):,} cells of the box {shown(place.box)}, so "
            "little detail can be seen. Look for wrong positions, such as a lost minus sign, and fit with a smaller "
            "--box or a larger --space-basis.",
        )


def _wrong_way_round(reading: Reading, place: Place) -> Iterator[Notice]:
    first, second = ("", "") if reading.point else (name.lower() for name in reading.position)
    is_swapped = re.search(r"(^|[^a-z])lat|latitude", first) or re.search(r"(^|[^a-z])(lon|lng)|longitude", second)
    if is_swapped and place.geographic:
        flags = " and --".join(place.names)
        yield Notice(
            "swapped_coordinates",
            f"By their names, {first!r} and {second!r} look swapped. If they are, exchange --{flags}.",
        )
    elif place.geographic and max(map(abs, place.box[::2])) <= 80 and (place.box[3] < -60 or place.box[1] > 72):
        yield Notice(
            "swapped_coordinates",
            f"The positions lie near a pole, in the box {shown(place.box)}, and look swapped. {SWAPPED}",
        )
    elif not place.geographic and re.search("lon|lng", first) and "lat" in second:
        yield Notice(
            "degrees_as_plane",
            "--x and --y take degrees for plain numbers, so areas are not true. Give --lon and --lat instead.",
        )
