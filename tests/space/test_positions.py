import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nhpp_dask import InputError, simulate
from nhpp_dask.events import positions
from tests.helpers import assert_same, assert_same_run, command, left_out, reduced, summary, table, write
from tests.processes import ON_WORKERS

PLACE = {"id": "driver", "lon": "lon", "lat": "lat", "time": None, "period": None}


@pytest.fixture(scope="module")
def rows():
    return pd.concat(simulate.pickup_table(24, 120, day=day).to_pandas() for day in range(2)).reset_index(drop=True)


def warned(data, text):
    return any(text in warning for warning in data.account.warnings)


@pytest.mark.parametrize("sample", [2**15, 500])
def test_strays_and_blanks_are_counted_and_told(rows, monkeypatch, sample):
    monkeypatch.setattr(positions, "SAMPLE", sample)
    odd = rows[:2003].assign(lon=[0.0] * 2000 + [50.0, 999, np.nan], lat=[0.0] * 2000 + [10.0, 999, 50])
    data = reduced(pd.concat([rows, odd]), **PLACE)
    assert left_out(data) == {"outside_box": 2002, "no_position": 1}
    assert warned(data, "2,002 rows outside the box 9.") and warned(data, "coordinates swapped")
    assert not left_out(reduced(rows, **PLACE))


def test_text_positions(rows):
    few = rows[:300]
    text = few.assign(lon=few.lon.map(lambda v: str(v).replace(".", ",")), lat=few.lat.astype(str))
    assert_same(reduced(text, **PLACE), reduced(few, **PLACE))
    text.loc[4, "lat"] = "north"
    with pytest.raises(InputError, match="row 5: the position 'north'"):
        reduced(text, **PLACE)
    assert left_out(reduced(text, **PLACE, bad_rows="skip")) == {"unreadable": 1}


def test_swapped_positions(rows):
    assert warned(reduced(rows, **PLACE | {"lon": "lat", "lat": "lon"}), "look swapped")
    assert warned(reduced(rows.assign(lon=rows.lat - 9, lat=rows.lon - 84), **PLACE), "look swapped")
    with pytest.raises(InputError, match="swapped"):
        reduced(rows.assign(lon=rows.lat - 20, lat=rows.lon - 105), **PLACE)


def test_the_date_line_is_like_any_other_meridian(rows):
    usual = reduced(rows, **PLACE, box=(9.5, 49.8, 10.5, 50.2))
    moved = rows.assign(lon=(rows.lon + 350) % 360 - 180)
    crossing = reduced(moved, **PLACE, box=(179.5, 49.8, -179.5, 50.2))
    assert crossing.domain.basis.volume == pytest.approx(usual.domain.basis.volume) and not left_out(crossing)
    for frame in (moved, rows.assign(lon=(rows.lon - 10) % 360), rows.assign(lon=rows.lon + 170)):
        found = reduced(frame, **PLACE)
        assert not left_out(found) and found.domain.basis.volume < 1000


@pytest.mark.parametrize(
    "flags", ["", "--space-basis 7", "--time ts --period day --resolution 1s", "--time ts --event-id trip"]
)
def test_order_layout_and_workers_change_nothing(cli, rows, flags):
    rows = pd.concat([rows.assign(trip=rows.index), rows[::5].assign(trip=rows.index[::5], lon=rows.lon[::5] + 0.01)])
    rows = rows[(rows.driver > 5) | (rows.index % 9 == 0)]
    write("one/all.parquet", rows)
    for number in range(7):
        write(f"seven/{number}.parquet", rows.sample(frac=1, random_state=0)[number::7])
    line = f"--id driver --lon lon --lat lat {flags} --by shape -k 3 --restarts 2 --no-report"
    cli(f"cluster one {line} --out here")
    command(f"cluster seven {line} --workers 2 --out there", env={**os.environ, **ON_WORKERS})
    assert_same_run("there", "here")
    assert table("here", "member_counts").counts.map(tuple).equals(table("there", "member_counts").counts.map(tuple))
    assert summary("here")["events"] == (rows.trip.nunique() if "trip" in flags else len(rows))


def test_counts_stand_for_rows(rows):
    few = rows[:500].assign(n=np.arange(500) % 3)
    options = PLACE | {"time": "ts", "period": "day", "box": (9, 49, 11, 51)}
    assert_same(reduced(few, count="n", **options), reduced(few.loc[few.index.repeat(few.n)], **options))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--x lon", "both --x and --y"),
        ("--x lon --lat lat", "both --x and --y"),
        ("--x lon --y lon", "both coordinates"),
        ("--x lon --y lat --period day", "--period is about time"),
        ("--time ts --box 0,0,1,1", "--box is about space"),
        ("--time ts --basis 1", "at least 4"),
        ("--x lon --y lat --box 1,2,3", "four numbers"),
        ("--x lon --y lat --box 5,0,1,1", "is empty"),
        ("--lon lon --lat lat --box -5,-100,5,100", "not on the globe"),
        ("--lon lon --lat lat --box -50,-5,-40,5", "outside the box"),
        ("--x lon --y lat --space-basis 3000", "of memory"),
        ("--x lon --y lat --time ts --space-basis 100 --basis 100", "of memory"),
    ],
)
def test_mistakes_are_named(cli, rows, flags, message):
    write("a.parquet", rows)
    if "memory" in message:
        Path("a.parquet").write_bytes(b"refused before anything is read")
    assert message in cli(f"cluster a.parquet --id driver {flags} -k 2 --out run", code=2).err


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e4), st.integers(-2, 2))
@example(179.605, 0.5, -1)
def test_the_box_holds_the_extremes(low, side, ulps):
    x = np.linspace(low + ulps * np.spacing(low), low + side, 20)
    (scatter := positions.Scatter()).see(x, -x)
    x0, y0, x1, y1 = scatter.box(False)
    assert x0 <= x.min() and x1 >= x.max() and y0 <= -x.max() and y1 >= -x.min()


def test_a_box_may_cross_the_seam_of_0_to_360(rows):
    usual = reduced(rows, **PLACE, box=(9.5, 49.8, 10.5, 50.2))
    crossing = reduced(rows.assign(lon=(rows.lon - 10) % 360), **PLACE, box=(359.5, 49.8, 0.5, 50.2))
    assert crossing.domain.basis.volume == pytest.approx(usual.domain.basis.volume) and not left_out(crossing)


def test_rows_without_events_do_not_stretch_the_box(rows):
    padded = pd.concat([rows.assign(n=1), rows.assign(n=0, lon=rows.lon + 5)])
    assert reduced(padded, count="n", **PLACE).domain.place.box == reduced(rows, **PLACE).domain.place.box
    with pytest.raises(InputError, match="count is 0"):
        reduced(rows.assign(n=0), count="n", **PLACE)


def test_a_box_that_is_too_coarse_gets_a_warning(rows):
    assert not warned(reduced(rows, **PLACE), "little detail")
    assert warned(reduced(rows.assign(lon=rows.lon.where(rows.index % 7 > 0, -rows.lon)), **PLACE), "little detail")


@pytest.mark.parametrize(("decimals", "doubtful"), [(3, True), (4, False)])
def test_commas_that_may_mark_thousands(rows, decimals, doubtful):
    text = rows.assign(lon=rows.lon.map(lambda v: f"{v:.{decimals}f}".replace(".", ",")))
    assert warned(reduced(text, **PLACE | {"lon": None, "lat": None}, x="lon", y="lat"), "thousands") == doubtful
