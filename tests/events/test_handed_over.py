"""Faults that files pick up on their way, and clean files that must not be taken for them."""

import gzip
import io
import json
import ntpath
import os
import struct
import tarfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import InputError
from nhpp_dask.events.checks import duplicates
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.lakes import plain_url
from nhpp_dask.events.files.listing import _committed, _Found, list_files
from nhpp_dask.reduction import sources
from nhpp_dask.secrets import redact
from tests.helpers import assert_same, events_by_id, left_out, mean_times, reduced, summary, write
from tests.nightly.nights import published


def sales(stores=6, each=5, days=28):
    day, store = np.divmod(np.arange(days * stores * each) // each, stores)
    seconds = np.random.default_rng(0).uniform(9 * 3600, 18 * 3600, len(day)).astype(int)
    times = pd.Timestamp("2024-01-08") + pd.to_timedelta(day * 86400 + seconds, "s")
    return pd.DataFrame({"store": store + 1, "ts": times})


SALES = sales()
HOURLY = SALES.groupby(["store", SALES.ts.dt.floor("h")]).size().reset_index(name="n")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def saved(*frames):
    for number, frame in enumerate(frames):
        frame.to_csv(f"in/{number}.csv", index=False)
    return "in"


def warned(events, **options):
    return " ".join(reduced(events, **options).account.warnings)


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ([SALES[:420], SALES[420:], SALES[420:].sample(frac=1, random_state=0)], "1.csv and .*2.csv"),
        ([SALES[:603], SALES[388:]], "0.csv and .*1.csv"),
        ([SALES[SALES.store <= 4], SALES[SALES.store >= 4]], "0.csv and .*1.csv"),
        ([SALES, SALES[0::3], SALES[1::3], SALES[2::3]], "0.csv and the other files"),
    ],
    ids=["again", "days", "stores", "archive"],
)
def test_files_with_the_same_rows_are_named(files, named):
    assert pd.Series([warned(saved(*files))]).str.contains(f"same rows.*{named}").all()


def test_large_files_are_compared_by_a_sample_across_shares_and_formats(monkeypatch):
    monkeypatch.setattr("nhpp_dask.events.checks.duplicates.BYTES_A_CELL", 2**7)
    monkeypatch.setattr(sources, "SMALLEST_PIECE", 2**16)
    rows = sales(stores=40, each=50)
    saved(rows[:40_000], rows[40_000:])
    assert not warned("in")
    write("in/copy.parquet", rows[30_000:40_000])
    assert "0.csv and " in warned("in")
    assert duplicates.cells_to_keep([File("a", 1)] * 10**6, 2**17) == 4


@pytest.mark.parametrize("shards", [2, 5, 40])
def test_shards_of_the_same_days_are_no_duplicates(shards):
    lines = SALES.loc[SALES.index.repeat(np.random.default_rng(0).geometric(0.1, len(SALES)))]
    assert not warned(saved(*(lines[n::shards] for n in range(shards))))
    assert not warned(saved(*(HOURLY.assign(store=n) for n in range(shards))), count="n", resolution="1h")


def test_a_night_leaves_out_a_copy_for_as_long_as_it_is_one(cli):
    saved(SALES[:420], SALES[420:])
    night = "nightly in --id store --time ts --last 28d --as-of 2024-02-05 -k 1 --no-report --out out"
    assert "same rows" not in cli(night).err
    SALES[:420].to_csv("in/copy.csv", index=False)
    assert "exact copies" in cli(night).err
    assert (summary(published())["events"], summary(published())["rows_left_out"]["duplicate_file"]) == (
        len(SALES),
        420,
    )
    assert summary(published())["nightly"]["state"]["files_read"] == 1
    Path("in/0.csv").unlink()
    assert "exact copies" not in cli(night).err
    assert summary(published())["events"] == len(SALES)


@pytest.mark.parametrize(
    ("ids", "said"),
    [
        (["1", "2", "3", "4", "5", "NA"], "'NA' in 'store' looks like a missing value"),
        (["a1", "b2", "c3", "d4", "e5", "#REF!"], "'#REF!'"),
        (["007", "7", "8", "9", "10", "11"], "'007' and '7' differ only in zeros"),
        (["4100.10", "4100.1", "8", "9", "10", "11"], "'4100.1' and '4100.10'"),
        (["1.1", "1.2", "1.8", "1.9", "1.10", "1.11"], None),
        (["2.02401E+14", "2", "3", "4", "5", "6"], "scientific"),
        ([f"45320151128303{n}0" for n in range(6)], "end in zeros"),
        (["1-Mar", "14-2", "15-3", "16-4", "17-5", "18-6"], "dates"),
        (["NA", "EU", "APAC", "UK", "ZA", "BR"], None),
        (["10", "100", "1000", "1.5", "15", "007"], None),
        ([f"45320151128303{n}{n}" for n in range(6)], None),
    ],
)
def test_damaged_ids_are_kept_and_warned_of(ids, said):
    data = reduced(saved(SALES.assign(store=np.array(ids)[SALES.store - 1])))
    assert set(events_by_id(data)) == set(ids)
    assert [said in text for text in data.account.warnings] == [True] * bool(said)


def test_damaged_event_ids_and_floats_too_short_for_their_ids_are_warned_of():
    receipts = 202401080000000 + SALES.index * 41_000_001
    assert not warned(saved(SALES.assign(receipt=receipts)), event_id="receipt")
    assert "scientific" in warned(saved(SALES.assign(receipt=receipts.map("{:.5E}".format))), event_id="receipt")
    assert "stored as floats" in warned(SALES.assign(store=1e17 + 64.0 * SALES.store))


def test_a_pasted_line_in_a_roster_is_no_store_or_is_warned_of():
    Path("roster.csv").write_text("```csv\nstore\n1\n2\n3\n4\n5\n6\n70\n```\n\n")
    data = reduced(SALES, roster="roster.csv")
    assert (len(data), data.account.warnings) == (7, [])
    Path("roster.csv").write_text("store\n1\n2\n3\n4\n5\n6\nSent from my phone\n")
    assert "'Sent from my phone'" in warned(SALES, roster="roster.csv")


def test_rows_between_stray_quotes_are_counted_and_a_value_of_several_lines_is_not():
    def with_items(items):
        rows = (f"{row.store},{row.ts},{items.get(row.Index, 'Tea')}\n" for row in SALES.itertuples())
        Path("in/a.csv").write_text("store,ts,item\n" + "".join(rows))
        return reduced("in")

    data = with_items({200: '"Big bun', 225: 'Pizza 12"'})
    assert (data.account.tally.rows, left_out(data)) == (840, {"within_quotes": 25})
    assert "a.csv, from line 203" in data.account.warnings[0]
    data = with_items({200: '"12 Mill Lane\nFlat 4, Leeds, LS1\n\nUK"'})
    assert (data.account.tally.rows, data.account.warnings) == (840, [])


def test_a_day_whose_counts_are_all_zero_is_no_observation():
    hours = HOURLY.assign(n=HOURLY.n.where(HOURLY.ts.dt.day != 17, 0))
    data = reduced(hours, id=[], per="day", count="n", resolution="1h")
    assert (len(data), data.account.rows_used) == (27, len(hours))


def as_lines(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_an_absent_json_field_is_null_however_late_it_appears(monkeypatch):
    monkeypatch.setattr("nhpp_dask.events.files.json_lines.HEAD_BYTES", 1000)
    monkeypatch.setattr("nhpp_dask.events.files.text_files.PIECE_BYTES", 1000)
    rows = SALES.astype({"ts": str}).to_dict("records")
    as_lines("in/a.json", rows[:420])
    assert "No file has the field 'is_refund'" in warned("in", where="is_refund != y")
    as_lines("in/b.json", [*rows[420:], rows[0] | {"IsRefund": "y"}])
    data = reduced("in", where="is_refund != y")
    assert (left_out(data), data.account.warnings) == ({"where": 1}, [])
    with pytest.raises(InputError, match="has no column 'shop'"):
        reduced("in", id="shop")


def test_a_file_that_a_streams_log_lists_is_missed():
    Path("in/_spark_metadata").mkdir()
    for n in range(2):
        write(f"in/part-{n}.parquet", SALES[n::2])
        Path(f"in/_spark_metadata/{n}").write_text("v1\n" + json.dumps({"path": f"file:/C:/in/part-{n}.parquet"}))
    assert not warned("in")
    os.remove("in/part-1.parquet")
    assert "not there, such as part-1.parquet" in warned("in")


def test_windows_paths_and_urls_with_an_account_keep_their_meaning(monkeypatch):
    azure = "abfss://sales@shop.dfs.core.windows.net"
    assert redact(File("sales/2024/a.parquet", 1, store=f"{azure}/2024").name) == f"{azure}/2024/a.parquet"
    assert File("/data/a", 1, store="hdfs://head:8020/data").name == "hdfs://head:8020/data/a"
    assert plain_url("file:/C:/sales/a") == "C:/sales/a"
    for name in ("_started_1", "a-tid-1-0.parquet", "b.parquet"):
        Path("in", name).write_text("x")
    listing = list_files(["in"])
    assert len(listing.uncommitted) == 1
    with monkeypatch.context() as windows:
        windows.setattr(os, "sep", ntpath.sep)
        found = [_Found(File(ntpath.join("in", name), 1), name, name) for name in os.listdir("in")]
        kept = [item.relative for item in _committed(found, listing, os.listdir)]
    assert kept == ["b.parquet"]


def test_a_zone_that_moves_nothing_is_warned_of():
    assert "--source-timezone" in warned(SALES, timezone="America/New_York")
    assert "add --timezone" in warned(SALES, source_timezone="UTC")
    assert not warned(SALES, timezone="America/New_York", source_timezone="America/New_York")
    assert not warned(SALES.assign(ts=SALES.ts.dt.tz_localize("UTC")), timezone="Europe/Paris")


def test_unknown_times_at_midnight_are_warned_of_and_the_remedy_works():
    some = SALES.assign(ts=SALES.ts.where(SALES.index % 5 > 0, SALES.ts.dt.normalize()))
    assert "20.0% of the events are exactly at midnight" in warned(some)
    assert not warned(some, where="ts != 00:00")
    assert "midnight as stored" in warned(some, source_timezone="UTC", timezone="Asia/Kolkata")
    rows = sales(each=10, days=300)
    assert "1.csv" in warned(saved(rows[60:], rows[:60].assign(ts=rows.ts.dt.date)))
    round_the_clock = pd.DataFrame({"store": 1, "ts": pd.date_range("2024-01-08", periods=2400, freq="h")})
    assert not warned(round_the_clock, resolution="1h")


@pytest.mark.parametrize("band", ["{:%H}:00-{:%H}:00", "{:%H}:00 – {:%H}:00", "{0:%H}:00-{0:%H}:59"])
def test_an_hour_band_is_its_start_and_an_offset_stays_one(band):
    options = {"count": "n", "resolution": "1h", "timezone": "Asia/Singapore"}
    bands = HOURLY.assign(d=HOURLY.ts.dt.date, t=[band.format(t, t + pd.Timedelta("1h")) for t in HOURLY.ts])
    assert_same(reduced(saved(bands), time=["d", "t"], **options), reduced(HOURLY, **options))
    offsets = HOURLY.assign(ts=HOURLY.ts.dt.strftime("%Y-%m-%d %H:%M-10:00"))
    assert_same(reduced(offsets, **options), reduced(HOURLY, source_timezone="Pacific/Honolulu", **options))
    with pytest.raises(InputError, match="bands of unequal length"):
        reduced(bands.assign(t=np.where(HOURLY.n > 1, "06:00-09:00", "09:00-16:00")), time=["d", "t"])


@pytest.mark.parametrize(
    ("sale", "refund"),
    [("$4.50", "-$4.50"), ("$1,234", "$-4.50"), ("4,50 €", "-4,50 €"), ("USD 4.50", "($4.50)"), ("£4.50", "4.50-")],
)
def test_amounts_compare_as_numbers(sale, refund):
    rows = SALES.assign(amount=np.where(SALES.index % 7, sale, refund))
    for condition in ("amount > 2", "amount > $2.00", "amount != -4.5"):
        assert left_out(reduced(rows, where=condition)) == {"where": 120}


def tarred(content):
    sink, member = io.BytesIO(), tarfile.TarInfo("a.csv")
    member.size = len(content)
    with tarfile.open(fileobj=sink, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return sink.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("a.csv.deflate", zlib.compress, "compressed as deflate"),
        ("a.tar.gz", tarred, "a tar archive"),
        ("a.csv.gz", lambda text: gzip.compress(gzip.compress(text)), "compressed twice"),
        ("a.csv", lambda text: text + bytes(100), "text with NUL bytes"),
        ("a.csv", lambda _: b"<!DOCTYPE html>\n<p>Sign in", "a web page"),
        ("a.json", lambda _: SALES.to_json(orient="records", date_format="iso").encode(), r"jq -c '\.\[\]'"),
        ("a.csv", lambda text: text.replace(b" ", " 오후 ".encode()), "must be in English"),
    ],
)
def test_a_refusal_gives_the_true_cause(name, change, cause):
    Path("in", name).write_bytes(change(SALES.to_csv(index=False).encode()))
    with pytest.raises(InputError, match=cause):
        reduced("in")


def test_an_alias_joins_columns_in_any_format_and_under_either_name():
    old = SALES.rename(columns={"store": "Shop No", "ts": "starttime"})
    old[:200].assign(starttime=old.starttime.dt.strftime("%d/%m/%Y %H:%M:%S")).to_csv("in/a.csv", index=False)
    as_lines("in/b.json", old[200:400].astype({"starttime": str}).to_dict("records"))
    for store, rows in old[400:600].groupby("Shop No"):
        write(f"in/shop_no={store}/c.parquet", starttime=rows.starttime)
    write("in/d.parquet", SALES[600:].assign(starttime=0))
    alias = ["starttime=ts", "shop_no=store"]
    assert_same(reduced("in", alias=alias), reduced(SALES))
    assert_same(reduced("in", alias=alias, time="starttime"), reduced(SALES))
    assert "--alias a=b is about no column" in warned(SALES, alias="a=b")
    with pytest.raises(InputError, match="each old name once"):
        reduced(SALES, alias=["a=b", "b=ts"])


LON, LAT = (np.round(np.random.default_rng(n).uniform(low, low + 0.1, 840), 5) for n, low in enumerate((-87.7, 41.8)))


@pytest.mark.parametrize(
    "spelt",
    [
        "POINT ({} {})".format,
        "SRID=4326;POINT Z({} {} 12)".format,
        "1 Mill Lane (rear)\n({1}, {0})".format,
        '{{"type": "Point", "coordinates": [{}, {}]}}'.format,
        lambda *point: struct.pack("<BIdd", 1, 1, *point),
        lambda *point: struct.pack(">BIIdd", 0, 0x20000001, 4326, *point).hex(),
        lambda x, y: {"x": x, "y": y},
    ],
)
def test_a_point_is_its_two_coordinates(spelt):
    points = pa.array([None, *map(spelt, LON[1:], LAT[1:])])
    data = reduced(write("in/a.parquet", store=SALES.store, place=points), point="place", time=[], period=None)
    assert_same(data, reduced(SALES.assign(lon=LON, lat=LAT)[1:], lon="lon", lat="lat", time=[], period=None))
    assert left_out(data) == {"no_position": 1}


def test_a_model_fitted_on_points_takes_two_columns_and_what_is_no_point_is_refused(cli):
    places = ({"type": "Point", "coordinates": point} for point in zip(LON, LAT, strict=True))
    as_lines("in/a.json", ({"store": store, "place": place} for store, place in zip(SALES.store, places, strict=True)))
    cli("cluster in --id store --point place -k 1 --space-basis 6 --no-report --out run")
    write("b.parquet", store=SALES.store, lon=LON, lat=LAT, place=["LINESTRING (1 2, 3 4)"] * 840)
    cli("predict b.parquet --model run --lon lon --lat lat --no-report --out again")
    assert summary("again")["log_likelihood"] == pytest.approx(summary("run")["log_likelihood"])
    assert "is not a point" in cli("predict b.parquet --model run --out bad", code=2).err


def test_hhmm_beside_a_date_needs_only_the_clocks_format():
    rows = SALES.assign(d=SALES.ts.dt.strftime("%m/%d/%Y 12:00:00 AM"), t=SALES.ts.dt.strftime("%H%M").astype(int))
    ours = mean_times(reduced(rows, time=["d", "t"], time_format="%H%M"))
    np.testing.assert_allclose(ours, mean_times(reduced(SALES.assign(ts=SALES.ts.dt.floor("min")))))
