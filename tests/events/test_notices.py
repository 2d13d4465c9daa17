"""Each check on a small simulated log that it is true of, and on a like one that it is not."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import InputError
from nhpp_dask.events.files import frames
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Code
from tests.helpers import ROOT, events_by_id, exposures, left_out, reduced, summary


def log(stores=8, days=30, each=6, opens=8, closes=20, seed=0):
    rng = np.random.default_rng(seed)
    rows = stores * days * each
    seconds = rng.integers(days, size=rows) * 86400 + rng.integers(opens * 3600, closes * 3600, rows)
    times = pd.Timestamp("2025-03-03") + pd.to_timedelta(np.sort(seconds), "s")
    return pd.DataFrame({"store": rng.integers(stores, size=rows), "ts": times})


LOG = log()


def told(events, **options):
    return {notice.code: notice.message for notice in reduced(events, **options).account.notices}


def test_the_manual_lists_every_code_and_the_source_uses_each():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/notices.md").read_text(), re.MULTILINE)
    source = "".join(path.read_text() for path in (ROOT / "nhpp_dask").rglob("*.py"))
    assert sorted(listed) == sorted(get_args(Code)) == sorted(set(re.findall(r'Notice\(\s*"(\w+)"', source)))


def test_the_summary_has_each_notice_with_its_code_and_as_a_warning(cli):
    LOG.assign(store=LOG.store.where(LOG.index > 2)).to_csv("a.csv", index=False)
    said = cli("cluster a.csv --id store --time ts -k 1 --no-report --out run").err
    notices = summary("run")["notices"]
    assert [notice["code"] for notice in notices] == ["rows_left_out"]
    assert [notice["message"] for notice in notices] == summary("run")["warnings"]
    assert all(notice["message"] in said for notice in notices)


def test_facts_that_an_older_state_kept_among_its_notes_are_found():
    notes = {"text:store": "a", "misfiled": "a", "lacks:x": "why", "passed_over:b": "how", "code_page": "a"}
    tally = Tally.from_json({"notes": notes})
    assert (tally.text_columns, tally.misfiled, tally.lacks) == ({"store": "a"}, 1, {"x": "why"})
    assert (tally.passed_over, tally.notes) == ({"b": "how"}, {"code_page": "a"})


@pytest.mark.parametrize(("opens", "closes"), [(8, 20), (5, 13), (0, 24), (17, 24), (11, 26)])
def test_ordinary_trades_get_no_notice(opens, closes):
    assert told(log(opens=opens, closes=closes, days=40)).keys() <= ({"night_peak"} if closes > 24 else set())


@pytest.mark.parametrize("options", [{}, {"source_timezone": "UTC", "timezone": "Asia/Tokyo"}])
def test_a_clock_without_its_pm(options):
    assert list(told(LOG.assign(ts=LOG.ts.dt.strftime("%Y-%m-%d %I:%M:%S")), **options)) == ["twelve_hour_clock"]


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "America/New_York", "Asia/Tokyo", "Australia/Sydney"])
def test_a_trade_that_runs_through_the_night_in_utc(zone):
    instants = LOG.ts.dt.tz_localize(zone).dt.tz_convert("UTC")
    if zone != "America/New_York":  # in summer time it closes at midnight in UTC, as a restaurant might
        assert "--timezone" in told(LOG.assign(ts=instants))["utc_clock"]
        assert "--source-timezone UTC" in told(LOG.assign(ts=instants.dt.tz_localize(None)))["night_peak"]
    assert told(LOG.assign(ts=instants), timezone=zone) == {}


@pytest.mark.parametrize(("spelling", "offered"), [("%y/%m/%d", "'%y/%m/%d %H:%M'"), ("%d.%m.%Y", "'%d.%m.%Y %H:%M'")])
def test_the_formats_offered_for_an_unsettled_date_are_spelt_as_it_is(spelling, offered):
    days = log(days=9)
    with pytest.raises(InputError, match=re.escape(offered)):
        reduced(days.assign(ts=days.ts.dt.strftime(f"{spelling} %H:%M")))


def order_lines(*first_only):
    lines = LOG.assign(channel=np.where(LOG.index % 3, "till", "web")).loc[LOG.index.repeat(1 + LOG.index % 3)]
    lines = lines.reset_index(names="order").astype({"store": str})
    return lines.assign(**{name: lines[name].where(~lines.order.duplicated()) for name in first_only})


@pytest.mark.parametrize("blank", [["store"], ["ts"], ["store", "ts"]])
def test_the_blank_later_lines_of_an_order_are_repeats_even_across_batches(monkeypatch, blank):
    monkeypatch.setattr(frames, "BATCH_ROWS", 101)
    lines = order_lines(*blank)
    data = reduced(lines, event_id="order")
    assert events_by_id(data) == events_by_id(reduced(LOG))
    assert (left_out(data), data.account.notices) == ({"repeated_event_id": len(lines) - len(LOG)}, [])


def test_an_order_with_no_id_on_any_line_is_still_told_of():
    lines = order_lines("store")
    assert told(lines.drop(index=1), event_id="order")["rows_left_out"].startswith("1 rows have no id")


@pytest.mark.parametrize("use", [{"mark": "channel"}, {"where": ["channel != web"]}])
def test_a_mark_or_a_condition_on_a_first_line_only_holds_for_its_event(use):
    lines = order_lines("channel")
    assert told(lines, event_id="order", **use)["first_line_only"].count(f"{len(lines) - len(LOG):,} blank")
    assert events_by_id(reduced(lines, event_id="order", **use)) == events_by_id(
        reduced(order_lines(), event_id="order", **use)
    )
    mended = reduced(lines, event_id="order", **use | {"where": [*use.get("where", ()), "channel != null"]})
    assert events_by_id(mended) == events_by_id(reduced(order_lines(), event_id="order", **use))
    assert told(order_lines(), event_id="order", **use) == {} == {notice.code: 1 for notice in mended.account.notices}


def test_an_amount_is_not_a_count():
    rng = np.random.default_rng(0)
    assert list(told(LOG.assign(betrag=rng.integers(100, 5000, len(LOG))), count="betrag")) == ["amount_as_count"]
    assert told(LOG.assign(items=rng.integers(1, 20, len(LOG))), count="items") == {}
    hourly = LOG.assign(ts=LOG.ts.dt.floor("h"), n=rng.integers(100, 5000, len(LOG)))
    assert told(hourly, count="n", resolution="1h") == {}
    assert list(told(hourly.rename(columns={"n": "net_cents"}), count="net_cents", resolution="1h")) == [
        "amount_as_count"
    ]


@pytest.mark.parametrize("options", [{}, {"mark": "channel"}, {"event_id": "order"}, {"period": "week"}])
def test_members_that_opened_or_closed_are_counted(options):
    late = (LOG.store < 2) & (LOG.ts < "2025-03-17")
    closed = (LOG.store == 5) & (LOG.ts > "2025-03-20")
    events = LOG.assign(channel=LOG.index % 2, order=LOG.index)[~late & ~closed]
    assert told(events, **options)["partly_watched"].startswith("3 of the 8 observations, such as '0'")
    assert told(events, **options, empty_days="unwatched") == {}
    dealt = events.assign(store=np.random.default_rng(0).permutation(events.store))
    assert told(dealt, **options) == {}


@pytest.mark.parametrize("visits_a_day", [0.05, 0.3, 0.7])
def test_customers_who_buy_seldom_did_not_open_late(visits_a_day):
    visits = log(stores=3000, days=28, each=1).sample(frac=visits_a_day, random_state=0)
    assert told(visits.loc[visits.index.repeat(7)]) == {}


def test_the_number_of_empty_days_is_the_true_total():
    events = log(stores=1, days=200, each=7)
    day = (events.ts - events.ts.min().normalize()).dt.days
    data = reduced(events[(day % 19 != 5) & ~day.between(90, 93)])
    empty = 200 - day[(day % 19 != 5) & ~day.between(90, 93)].nunique()
    assert data.account.warnings[0].startswith(f"{empty} days have no events at all. Chance does not explain")


@pytest.mark.parametrize("twins", [("web", "WEB"), ("7", "07")])
def test_marks_that_are_spelt_in_two_ways(twins):
    assert "The marks" in told(LOG.assign(channel=np.array(twins)[LOG.index % 2]), mark="channel")["spelt_twice"]


def test_rows_that_count_nothing_have_no_unknown_mark():
    rows = LOG.assign(channel=np.where(LOG.index % 5, "till", "web"), n=np.where(LOG.index % 5, 1, 0))
    data = reduced(rows, mark="channel", count="n")
    assert (left_out(data), data.account.rows_used) == ({}, len(LOG))


def test_an_alias_for_the_events_leaves_a_rosters_own_columns_alone():
    roster = pd.DataFrame({"shop": range(8), "start": ["2025-03-18"] + [None] * 7})
    data = reduced(LOG.rename(columns={"ts": "start"}), alias=["start=ts", "shop=store"], roster=roster)
    assert exposures(data).sum(axis=1)[:2] == pytest.approx([15 * 24, 30 * 24])


@pytest.mark.parametrize("columns", [["store", "ts", "item"], ["item", "store", "ts"], ["store", "item", "ts"]])
@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_rows_between_ditto_marks_are_counted(columns, delimiter):
    rows = LOG.assign(item=np.where(LOG.index % 20, "Tea", '"')).astype(str)[columns]
    Path("a.txt").write_text("".join(delimiter.join(row) + "\n" for row in [columns, *rows.to_numpy()]))
    data = reduced("a.txt")
    assert data.account.tally.rows == len(LOG)
    assert [notice.code for notice in data.account.notices] == ["stray_quotes"]


def test_a_database_of_any_version_is_not_to_be_removed():
    Path("sales.duckdb").write_bytes(b"\x11" * 8 + b"DUCK\xe7\x03" + bytes(4000))
    with pytest.raises(InputError, match=r"is a database\. Export"):
        reduced("sales.duckdb")


def test_a_frame_is_asked_for_arrow_in_its_own_way_and_its_failure_is_explained():
    class Streaming:
        def __arrow_c_stream__(self, requested_schema=None):
            raise AssertionError

    class LikeSpark(Streaming):
        def toArrow(self):
            return pa.concat_tables([pa.table(LOG)[first : first + 48] for first in range(0, len(LOG), 48)])

    assert events_by_id(reduced(LikeSpark())) == events_by_id(reduced(LOG))
    with pytest.raises(InputError, match="Write it as Parquet"):
        reduced(Streaming())


def test_a_night_refuses_an_endless_window_and_tells_of_empty_holidays(cli):
    LOG.to_parquet("a.parquet")
    night = "nightly a.parquet --id store --time ts -k 1 --as-of 2025-04-01 --no-report --force --out out"
    assert "ten years" in cli(f"{night} --last 36500d", code=2).err
    Path("holidays.csv").write_text("date\n")
    assert "lists no dates" in cli(f"{night} --last 14d --holidays holidays.csv").err
