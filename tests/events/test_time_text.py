"""Zones in the text, formats, and every type that can hold a date or a time of day."""

import datetime as dt
import itertools
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import InputError
from tests.helpers import left_out, reduced, write


def moment(*columns, **options):
    """The one time in these columns, on the model's clock."""
    named = {
        name: column if isinstance(column, pa.Array) else [column] for name, column in zip("ab", columns, strict=False)
    }
    data = reduced(pa.table({"store": [1], **named}), time=list(named), **options)
    return str(pd.Timestamp(data.account.tally.low, unit="us"))


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("2024-07-18 15:30:00.000 America/New_York", "%Y-%m-%d %H:%M:%S.%f %Z"),
        ("2024-07-18 15:30:00 US/Eastern", "%F %T"),
        ("2024-07-18 15:30:00 America/New_York", "%Y-%m-%d %H:%M:%S America/New_York"),
        ("2024-07-18T15:30-04:00[America/New_York]", "%Y-%m-%dT%H:%M%z[%Z]"),
        ("18-JUL-24 03.30.00.000000 PM AMERICA/NEW_YORK", "%d-%b-%y %I.%M.%S.%f %p %Z"),
        ("Thu Jul 18 15:30:00 EDT 2024", "%a %b %d %H:%M:%S %Z %Y"),
        ("Thu Jul 18 15:30:00 -0400 2024", "%a %b %d %H:%M:%S %z %Y"),
        ("Thu Jul 18 2024 15:30:00 GMT-0400 (Eastern Daylight Time)", "%a %b %d %Y %H:%M:%S GMT%z (%Z)"),
        ("2024-07-18 15:30:00 -0400 EDT", "%Y-%m-%d %H:%M:%S %z %Z"),
        ("Jul 18, 2024 3:30:00 PM EDT", "%b %d, %Y %I:%M:%S %p %Z"),
        ("7/18/2024 3:30 pm ET", "%m/%d/%Y %H:%M %p"),
        ("-04:00 2024-07-18 15:30", "%z %Y-%m-%d %H:%M"),
        ("2024-07-18 15:30 (UTC-4)", "%Y-%m-%d %H:%M (UTC%z)"),
        ("2024-07-18 15:30:00-04", "%Y-%m-%d %H:%M:%S%z"),
        ("20240718T153000-0400", "%Y%m%dT%H%M%S%z"),
        ("18/Jul/2024:15:30:00 -0400", "%d/%b/%Y:%H:%M:%S %z"),
    ],
)
def test_a_zone_is_honoured_wherever_it_stands(text, spelling):
    for time_format in (None, spelling):
        assert moment(text, time_format=time_format) == "2024-07-18 15:30:00"
        assert moment(text, time_format=time_format, timezone="Europe/Paris") == "2024-07-18 21:30:00"


@pytest.mark.parametrize("zone", ["Z", " UTC", "+00:00", " GMT"])
def test_a_zone_that_the_format_only_spells_out_counts_too(zone):
    found = moment(f"2024-07-18T15:30:00{zone}", time_format=f"%Y-%m-%dT%H:%M:%S{zone}", timezone="Asia/Tokyo")
    assert found == "2024-07-19 00:30:00"


def test_an_abbreviation_of_several_zones_must_be_settled_before_it_moves_a_time():
    assert moment("2024-01-18 15:30 IST") == "2024-01-18 15:30:00"
    assert moment("2024-01-18 15:30 CST", timezone="America/New_York") == "2024-01-18 16:30:00"
    assert moment("2024-01-18 15:30 CST", timezone="UTC", source_timezone="Asia/Shanghai") == "2024-01-18 07:30:00"
    with pytest.raises(InputError, match=r"several zones.*--source-timezone"):
        moment("2024-01-18 15:30 IST", timezone="UTC")


@pytest.mark.parametrize(
    ("value", "spelling", "meant"),
    [
        ("01/08/2024 03:30 PM", "%m/%d/%Y %H:%M %p", "2024-01-08 15:30:00"),
        ("01/08/2024 12:30 AM", "%m/%d/%Y %H:%M %p", "2024-01-08 00:30:00"),
        ("01/08/2024 15:30 PM", "%m/%d/%Y %I:%M %p", "2024-01-08 15:30:00"),
        ("01/08/2024 00:30 AM", "%m/%d/%Y %H:%M %p", "2024-01-08 00:30:00"),
        (130, "%H%M", "1900-01-01 01:30:00"),
        (13005.0, "%H%M%S", "1900-01-01 01:30:05"),
        ("130.0", "%H%M", "1900-01-01 01:30:00"),
        (1122024, "%m%d%Y", "2024-01-12 00:00:00"),
        ("20240108 45", "%Y%m%d %H%M", "2024-01-08 00:45:00"),
        (202401082530, "%Y%m%d%H%M", "2024-01-09 01:30:00"),
        ("08.01.2024 26:15", "%d.%m.%Y %H:%M", "2024-01-09 02:15:00"),
        ("08-01-2024 9:05", "%d-%m-%Y %H:%M", "2024-01-08 09:05:00"),
        ("Thursday 09:30", "%A %H:%M", "1970-01-01 09:30:00"),
    ],
)
def test_a_format_gives_what_the_text_means(value, spelling, meant):
    assert moment(value, time_format=spelling) == meant


@pytest.mark.parametrize(
    ("value", "spelling", "message"),
    [
        ("2024-01-08 12:30", "%Y-%m-%d %I:%M", "add %p"),
        ("08/01/2024 10:11", "%d/%M/%Y %H:%m", "Swap them"),
        ("08/01/2024 10:11", "%d/%m/%Y %H:%S", "no minutes"),
        ("08/01/2024", "dd/MM/yyyy", "no % codes"),
        (2024111, "%Y%m%d", "cannot read"),
        ("now", "%H:%M", "cannot read"),
        ("08/01/2024 15:30 AM", "%d/%m/%Y %H:%M %p", "cannot read"),
        ("8 févr. 2024 10:11", None, "English"),
    ],
)
def test_what_a_format_cannot_mean_is_refused(value, spelling, message):
    with pytest.raises(InputError, match=message):
        moment(value, time_format=spelling)


MIDNIGHT = dt.datetime(2024, 1, 18)
DATES = [
    *(pa.array([MIDNIGHT.date()], kind) for kind in (pa.date32(), pa.date64())),
    pa.array([MIDNIGHT], pa.timestamp("ns")),
    pa.array([pd.Timestamp(MIDNIGHT, tz="Asia/Tokyo")]),
    *(pa.array([value]) for value in (20240118, 20240118.0, Decimal(20240118), "18/01/2024", "2024-01-18 00:00:00")),
    pa.array(["2024-01-18"]).dictionary_encode(),
]
CLOCKS = [
    *(pa.array([dt.time(15, 30)], kind) for kind in (pa.time32("s"), pa.time32("ms"), pa.time64("ns"))),
    *(pa.array([dt.timedelta(hours=15.5)], pa.duration(unit)) for unit in ("s", "ns")),
    *(
        pa.array([dt.datetime(year, month, day, 15, 30)])
        for year, month, day in ((1970, 1, 1), (1899, 12, 30), (2024, 1, 18))
    ),
    pa.array([(0, 0, 55_800 * 10**9)], pa.month_day_nano_interval()),
    *(pa.array([text]) for text in ("15:30", "3:30 PM", "PT15H30M", "0 days 15:30:00", "+00 15:30:00.000", b"15:30")),
]


def test_any_type_of_date_goes_with_any_type_of_time():
    for date, clock in itertools.product(DATES, CLOCKS):
        assert moment(date, clock) == "2024-01-18 15:30:00", (date, clock)


@pytest.mark.parametrize(
    "clock", ["25:30:00", "1 day, 1:30:00", dt.timedelta(hours=25.5), dt.datetime(2024, 1, 19, 1, 30)]
)
def test_a_business_day_runs_past_midnight(clock):
    assert moment(MIDNIGHT.date(), clock) == "2024-01-19 01:30:00"


def test_a_typed_date_needs_no_place_in_the_format():
    assert moment(MIDNIGHT.date(), 130, time_format="%H%M") == "2024-01-18 01:30:00"
    assert moment(MIDNIGHT.date(), 2530, time_format="%H%M") == "2024-01-19 01:30:00"
    assert moment("01/02/2024", dt.time(9), time_format="%d/%m/%Y") == "2024-02-01 09:00:00"


def test_parquets_interval_and_blanks(tmp_path):
    rows = "(DATE '2024-01-18', INTERVAL 930 MINUTE), (NULL, INTERVAL 1 HOUR), (DATE '2024-01-18', INTERVAL 1 MONTH)"
    duckdb.sql(f"COPY (SELECT 1 AS store, * FROM (VALUES {rows}) v(d, t)) TO '{tmp_path}/a.parquet'")
    data = reduced(tmp_path, time=["d", "t"], bad_rows="skip")
    assert pd.Timestamp(data.account.tally.low, unit="us") == pd.Timestamp("2024-01-18 15:30")
    assert left_out(data) == {"no_time": 1, "unreadable": 1}


@pytest.mark.parametrize(
    "columns",
    [
        [45309.6458333333],
        ["45309,6458333333"],
        [45309, 0.6458333333],
        ["45309", "15:30"],
        ["18.01.2024", "0.6458333333"],
    ],
)
def test_a_spreadsheets_numbers(columns):
    assert moment(*columns, time_unit="excel", timezone="Asia/Tokyo", start=45309) == "2024-01-18 15:30:00"


@pytest.mark.parametrize(
    ("number", "unit", "advice"),
    [(45309.6, "s", "--time-unit excel"), (1705591800, "ms", "--time-unit s"), (202401181530, "us", "--time-format")],
)
def test_a_wrong_unit_is_pointed_out(tmp_path, number, unit, advice):
    path = write(tmp_path / "a.parquet", store=[1], ts=[number])
    assert advice in reduced(path, time_unit=unit).account.warnings[0]
