import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import InputError
from nhpp_dask.events.clock.dates import DateReader
from nhpp_dask.events.numbers import parse_numbers
from tests.helpers import events_by_id, left_out, mean_times, reduced


def read_dates(values, time_format=None):
    text = pa.array(values)
    written = DateReader("file", time_format, lambda: [text]).read(text)
    return [
        str(np.datetime64(int(t), "us")) if ok else None for t, ok in zip(written.clock, written.readable, strict=True)
    ]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2024-3-5 9:07", "2024-03-05T09:07:00"),
        ("13/03/2024 12:30 AM", "2024-03-13T00:30:00"),
        ("3/13/2024 12:30\u202fPM", "2024-03-13T12:30:00"),
        ("Tue, 05 Mar 2024 09:07:01 GMT", "2024-03-05T09:07:01"),
        ("March 5th, 2024 at 9:07 p.m.", "2024-03-05T21:07:00"),
        ("2024-03-05 09:07:01,25", "2024-03-05T09:07:01.25"),
        ("2024-03-05 09:07:01.123456789", "2024-03-05T09:07:01.123456"),
        ("13.03.2024 09.07.01", "2024-03-13T09:07:01"),
        ("2024年3月5日 9:07", "2024-03-05T09:07:00"),
        ("05MAR2024:09:07:01", "2024-03-05T09:07:01"),
        ("2024-03-05 24:00", "2024-03-06T00:00:00"),
        ("5 Mar 2024 9am", "2024-03-05T09:00:00"),
        ("2024-02-30 10:00", None),
        ("2024-03-05 25:00", "2024-03-06T01:00:00"),
        ("2024-03-05 48:00", None),
        ("2024-03-05-09.07.01.000000", "2024-03-05T09:07:01"),
        ("2024-03-05 09:07 XYZ", None),
        ("2024-03-05 09:07 Europe/Atlantis", None),
        ("yesterday", None),
    ],
)
def test_date_spellings(text, meant):
    assert read_dates([text]) == [meant and str(np.datetime64(meant, "us"))]


@pytest.mark.parametrize(
    "values", [["01/02/2024", "03/02/2024"], ["13/02/2024", "02/13/2024"], ["24-01-05", "24-01-06"]]
)
def test_dates_that_the_file_cannot_settle_name_the_flag(values):
    with pytest.raises(InputError, match="--time-format"):
        read_dates(values)


def test_a_format_settles_them_and_leaves_iso_files_alone():
    assert read_dates(["01/02/2024 09:00", "2024-01-02 09:00"], "%d/%m/%Y %H:%M") == [
        "2024-02-01T09:00:00.000000",
        "2024-01-02T09:00:00.000000",
    ]


def test_the_last_row_can_settle_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr("nhpp_dask.events.files.text_files.PIECE_BYTES", 200)
    (tmp_path / "a.csv").write_text("store,ts\n" + "a,01/02/2024 10:00\n" * 300 + "a,13/02/2024 10:00\n")
    account = reduced(tmp_path, accept=["stray_dates"]).account
    assert (account.end - account.start) / 86400e6 == 13


@pytest.mark.parametrize(
    ("values", "whole", "meant"),
    [
        (["1,5", "2,250", "1.234,5"], False, [1.5, 2.25, 1234.5]),
        (["1.5", "2,250", "1,234.5"], False, [1.5, 2250, 1234.5]),
        (["1,234", "1 234 567", "4.0", "1,234,567"], True, [1234, 1234567, 4, 1234567]),
        (["1.000", "17"], True, [np.nan, 17]),
        (["1.000", "1.250", "2.000"], True, [1, 1.25, 2]),
        (["1,000", "0,000"], True, [1, 0]),
        (["1,234", "2,000", "17"], True, [1234, 2000, 17]),
        (["1.000", "17.000"], True, [1, 17]),
        (["1e3", "x", "inf"], False, [1000, np.nan, np.nan]),
    ],
)
def test_number_spellings(values, whole, meant):
    np.testing.assert_array_equal(parse_numbers(pa.array(values), whole), meant)


def test_semicolons_with_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("store;ts\na;9,5\nb;10,25\n")
    np.testing.assert_allclose(mean_times(reduced(tmp_path, period=24)), [9.5, 10.25], atol=1e-3)


def test_times_of_day_alone(tmp_path):
    (tmp_path / "a.csv").write_text("store,ts\na,09:30\nb,10:15:00 PM\n")
    np.testing.assert_allclose(mean_times(reduced(tmp_path)), [9.5, 22.25], atol=1e-3)


def test_an_unreadable_time_names_file_row_and_value(tmp_path):
    (tmp_path / "a.csv").write_text("Title\nstore,ts\na,2024-01-01 10:00\n\nb,soon\n")
    with pytest.raises(InputError, match=r"a\.csv, row 2 \(line 5\).*'soon'.*--bad-rows skip"):
        reduced(tmp_path)
    assert left_out(reduced(tmp_path, bad_rows="skip")) == {"unreadable": 1}


def test_ragged_rows_and_repeated_headers(tmp_path):
    rows = [
        "store,ts,note",
        "a,2024-01-01 10:00",
        "store,ts,note",
        'b,2024-01-01 11:00,5" nail',
        "c,d,2024-01-01 12:00,x",
    ]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 5 has 4 fields"):
        reduced(tmp_path)
    data = reduced(tmp_path, bad_rows="skip")
    assert (events_by_id(data), left_out(data)) == ({"a": 1, "b": 1}, {"unreadable": 1})


def test_an_open_quote_does_not_swallow_rows(tmp_path):
    (tmp_path / "a.csv").write_text('store,ts,note\na,2024-01-01 10:00,"oops\nb,2024-01-01 11:00,x\n')
    with pytest.raises(InputError, match="line 2: a quote is never closed"):
        reduced(tmp_path)


def test_text_that_is_not_utf_8_needs_its_encoding(tmp_path):
    (tmp_path / "a.csv").write_text("store,ts\nМосква,2024-01-01 10:00\n", encoding="cp1251")
    with pytest.raises(InputError, match=r"a\.csv is not utf-8.*--encoding"):
        reduced(tmp_path)
    assert events_by_id(reduced(tmp_path, encoding="cp1251")) == {"Москва": 1}


def test_ids_survive_being_copied_and_edited(tmp_path):
    spellings = ["Café Süd".encode(), "Cafe\u0301\xa0Süd\u200b".encode(), "Café Süd ".encode()]
    (tmp_path / "a.csv").write_bytes(b"store,ts\n" + b"".join(name + b",2024-01-01 10:00\n" for name in spellings))
    assert events_by_id(reduced(tmp_path, timezone="europe/london")) == {"Café Süd": 3}


def test_a_row_of_totals_that_parses_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("store,ts,n\na,9.5,3\nb,10.5,4\nTotal,20,7\n")
    assert "row of totals" in reduced(tmp_path, period=24, count="n").account.warnings[0]


def test_a_clock_kept_as_a_number_gets_its_zeros_back():
    frame = pd.DataFrame({"store": ["a", "b"], "day": 20240101, "clock": [45, 930]})
    data = reduced(frame, time=["day", "clock"], time_format="%Y%m%d %H%M")
    np.testing.assert_allclose(mean_times(data), [0.75, 9.5], atol=1e-3)
