"""Faulty input through the default path. Each fault is mended or stops the run, and its honest twin runs."""

import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from nhpp_dask import HeldBack, InputError, load_run, reduce_events, run_job
from nhpp_dask.events.files import frames

MONDAY = pd.Timestamp("2025-03-03")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def shops(count=8, days=28, daily=25, peak=13.0, spread=2.5, seed=0, first=MONDAY):
    rng = np.random.default_rng(seed)
    sales = rng.poisson(np.broadcast_to(daily, (days, count)))
    day, shop = np.divmod(np.repeat(np.arange(sales.size), sales.ravel()), count)
    seconds = day * 86400 + (rng.normal(peak, spread, len(day)) % 24 * 3600).astype(int)
    events = pd.DataFrame({"shop": shop, "day": day, "ts": first + pd.to_timedelta(seconds, "s")})
    return events.sort_values("ts", ignore_index=True)


SALES = shops()
PRICES = np.random.default_rng(1).integers(100, 9000, len(SALES)) / 100
RECEIPTS = SALES.assign(receipt=SALES.index, paid=PRICES)
LINES = RECEIPTS.loc[RECEIPTS.index.repeat(1 + RECEIPTS.index % 3)].reset_index(drop=True)
HOURLY = SALES.groupby(["shop", SALES.ts.dt.floor("h")]).size().reset_index(name="sold")


def run(events, command="cluster", **options):
    return run_job(command, events, **{"id": "shop", "time": "ts", "k": 1, "no_report": True, **options})


def codes(result):
    return [notice["code"] for notice in result.summary["notices"]]


def saved(**tables):
    Path("in").mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(f"in/{name}.csv", index=False)
    return "in"


def in_utc(events, zone):
    return events.assign(ts=events.ts.dt.tz_localize(zone, nonexistent="shift_forward").dt.tz_convert("UTC"))


def with_offsets(events, is_in_utc):
    local = events.ts.dt.tz_localize("Etc/GMT+6")
    text = np.where(is_in_utc, local.dt.tz_convert("UTC").dt.strftime("%FT%TZ"), local.map(pd.Timestamp.isoformat))
    return events.assign(ts=text)


def placed(far):
    rng = np.random.default_rng(0)
    events = SALES[(SALES.shop < 7) | (SALES.day < 4)]
    is_far = far(events)
    return events.assign(lon=rng.normal(5 + 3 * is_far, 0.02), lat=rng.normal(45 + 3 * is_far, 0.02))


IN_SPACE = {"lon": "lon", "lat": "lat", "time": None}
TOTALS = HOURLY.groupby("ts", as_index=False).sold.sum().assign(shop="Gesamt")
# For each code: faulty events, honest ones that look like them, and the options for both.
STOPS = {
    "overlapping_files": (
        lambda: saved(a=SALES[SALES.day < 20], b=SALES[SALES.day >= 17]),
        lambda: saved(a=SALES[::2], b=SALES[1::2]),
        {},
    ),
    "doubled_rows": (
        lambda: pd.concat([SALES, SALES[SALES.day == 9]]),
        lambda: LINES.assign(ts=LINES.ts.dt.floor("min")),
        {},
    ),
    "hidden_files": (
        lambda: saved(a=SALES[::2], _b=SALES[1::2]),
        lambda: saved(a=SALES, _b=SALES[["shop"]].drop_duplicates()),
        {},
    ),
    "many_rows_left_out": (
        lambda: SALES.assign(shop=SALES.shop.where(SALES.index % 5 > 0)),
        lambda: SALES.assign(shop=SALES.shop.where(SALES.index % 50 > 0)),
        {},
    ),
    "unclear_event_ids": (
        lambda: SALES.assign(receipt=SALES.index % 997),
        lambda: LINES,
        {"event_id": "receipt"},
    ),
    "other_case": (
        lambda: SALES.assign(kind=np.array(["sale", "void", "VOID"])[SALES.index % 3]),
        lambda: SALES.assign(kind=np.array(["sale", "void", "SALE"])[SALES.index % 3]),
        {"where": "kind != void"},
    ),
    "uncounted": (lambda: HOURLY, lambda: HOURLY.assign(sold=HOURLY.shop + 1), {}),
    "amount_as_count": (
        lambda: SALES.assign(value=(PRICES * 100).astype(int)),
        lambda: HOURLY.assign(value=HOURLY.sold * 100),
        {"count": "value"},
    ),
    "placeholder_id": (
        lambda: pd.concat([HOURLY, TOTALS]).astype({"shop": str}),
        lambda: pd.concat([HOURLY, TOTALS.assign(sold=TOTALS.sold + 1)]).astype({"shop": str}),
        {"count": "sold"},
    ),
    "spelt_twice": (
        lambda: SALES.assign(shop=SALES.shop.astype(str).replace("7", "07")),
        lambda: SALES.assign(shop=SALES.shop.astype(str).where(SALES.index % 99 > 0, "70")),
        {"roster": pd.DataFrame({"shop": range(8)})},
    ),
    "repeated_amounts": (
        lambda: LINES,
        lambda: LINES.assign(paid=4.5),
        {"event_id": "receipt", "value": "paid"},
    ),
    "mixed_currencies": (
        lambda: SALES.assign(paid=np.where(SALES.shop % 2, "12.50 CHF", "€9.90")),
        lambda: SALES.assign(paid=np.where(SALES.shop % 2, "12.50", "€9.90")),
        {"value": "paid"},
    ),
    "unclear_amounts": (
        lambda: SALES.assign(paid=np.where(SALES.index % 2, "1.250", "80")),
        lambda: SALES.assign(paid=np.where(SALES.index % 2, "1.250", "80,5")),
        {"where": "paid > 50"},
    ),
    "utc_clock": (lambda: in_utc(SALES, "Asia/Tokyo"), lambda: shops(peak=3), {}),
    "mixed_clocks": (
        lambda: with_offsets(SALES, SALES.day > 9),
        lambda: with_offsets(SALES, SALES.shop > 5),
        {},
    ),
    "members_outside_box": (
        lambda: placed(lambda events: events.shop == 7),
        lambda: placed(lambda events: events.index % 200 == 0),
        IN_SPACE,
    ),
}


@pytest.mark.parametrize("code", STOPS)
def test_a_stop_names_its_code_and_accepting_it_goes_on(code):
    faulty, _, options = STOPS[code]
    with pytest.raises(InputError, match=f"--accept {code}"):
        run(faulty(), out="run", **options)
    assert not Path("run").exists()
    assert code in codes(run(faulty(), accept=[code, "many_rows_left_out"][: 1 + (code == "spelt_twice")], **options))


@pytest.mark.parametrize("code", STOPS)
def test_honest_events_that_look_like_a_fault_run(code):
    _, honest, options = STOPS[code]
    assert code not in codes(run(honest(), **options))


def test_a_code_must_exist_and_one_that_is_accepted_is_not_printed(cli):
    saved(a=SALES.assign(shop=SALES.shop.where(SALES.index > 2)))
    line = "cluster in --id shop --time ts -k 1 --no-report --out run --accept"
    assert "Did you mean midnight" in cli(line, "midnite", code=2).err
    assert "warning" not in cli(line, "rows_left_out").err
    assert codes(load_run("run")) == ["rows_left_out"]


@pytest.mark.parametrize(
    ("numbers", "remedy"),
    [
        ((SALES.ts - pd.Timestamp("1970-01-01")).dt.total_seconds(), {"time_unit": "s"}),
        ((SALES.ts - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), {"time_unit": "excel"}),
        (SALES.ts.dt.strftime("%Y%m%d%H%M%S").astype(int), {"time_format": "%Y%m%d%H%M%S"}),
    ],
)
def test_dates_as_numbers_are_not_taken_for_plain_numbers_unasked(numbers, remedy):
    events = SALES.assign(ts=numbers)
    with pytest.raises(InputError, match=f"one long stretch.*{next(iter(remedy))}"):
        run(events)
    assert run(events, **remedy).summary["groups"][0]["peak"] == run(SALES).summary["groups"][0]["peak"]
    assert "time_unit" not in codes(run(events, period="none", accept="thin_window"))


def test_seconds_of_the_day_are_plain_numbers():
    seconds = np.random.default_rng(0).uniform(8 * 3600, 20 * 3600, len(SALES))
    assert "time_unit" not in codes(run(SALES.assign(ts=seconds)))


def test_python_is_told_keywords():
    with pytest.raises(InputError, match=r'`timezone`.*accept="utc_clock"') as stop:
        reduce_events(in_utc(SALES, "Asia/Tokyo"), id="shop", time="ts")
    with pytest.warns(UserWarning, match='empty_days="zero"') as told:
        run(SALES[SALES.day != 9])
    assert "--" not in f"{stop.value}{told[0].message}"


@pytest.mark.parametrize("options", [{}, {"event_id": "receipt"}])
def test_a_copied_file_is_counted_under_its_reason(options):
    saved(a=RECEIPTS)
    shutil.copy("in/a.csv", "in/a (2).csv")
    found = run("in", value="paid", **options).summary
    assert (found["events"], found["value"]["total"]) == (len(SALES), pytest.approx(PRICES.sum()))
    assert found["rows_left_out"]["duplicate_file"] == found["rows_read"] - found["rows_used"] == len(SALES)
    assert run("in", accept="duplicate_files").summary["events"] == 2 * len(SALES)


def test_the_same_bytes_in_another_partition_are_other_events():
    for shop in (1, 2):
        Path(f"in/shop={shop}").mkdir(parents=True)
        SALES[["ts"]].to_csv(f"in/shop={shop}/a.csv", index=False)
    assert run("in").summary["events"] == 2 * len(SALES)


def test_event_ids_that_start_again_hold_for_a_day():
    numbered = SALES.assign(receipt=SALES.groupby(["shop", "day"]).cumcount())
    lines = numbered.loc[LINES.receipt]
    result = run(lines, event_id="receipt")
    assert (result.summary["events"], codes(result)) == (len(SALES), ["reused_event_ids"])
    kept = len(numbered.drop_duplicates(["shop", "receipt"]))
    assert run(lines, event_id="receipt", accept="reused_event_ids").summary["events"] == kept


def test_blank_later_lines_find_their_shop_though_receipt_numbers_start_again():
    lines = SALES.assign(receipt=SALES.groupby("day").cumcount()).loc[LINES.receipt].assign(paid=1.0)
    is_later = lines.index.duplicated()
    found = run(
        lines.assign(shop=lines.shop.mask(is_later), ts=lines.ts.mask(is_later)), event_id="receipt", value="paid"
    )
    assert found.assignments.value.tolist() == lines.groupby("shop").paid.sum().tolist()


def test_orders_with_a_row_on_each_of_three_days_are_one_event():
    orders = RECEIPTS[RECEIPTS.day < 25]
    result = run(pd.concat(orders.assign(ts=orders.ts + pd.Timedelta(days=n)) for n in range(3)), event_id="receipt")
    assert (result.summary["events"], codes(result)) == (len(orders), ["long_events"])


@pytest.mark.parametrize("batch", [101, 10**6])
@pytest.mark.parametrize("condition", ["state = paid", "state != void"])
def test_a_condition_on_a_first_line_keeps_or_drops_the_whole_event(monkeypatch, batch, condition):
    monkeypatch.setattr(frames, "BATCH_ROWS", batch)
    state = pd.Series(np.where(LINES.receipt % 4, "paid", "void"))
    lines = LINES.assign(state=state.where(~LINES.receipt.duplicated()), paid=1.0)
    found = run(lines, event_id="receipt", value="paid", where=condition).summary
    assert (found["events"], found["value"]["total"]) == ((SALES.index % 4 > 0).sum(), (state == "paid").sum())


def test_a_column_of_single_lines_is_not_filled_in():
    lines = LINES.assign(state=np.where(LINES.index % 7, None, "void"), paid=1.0)
    assert run(lines, event_id="receipt", value="paid", where="state != void").summary["value"]["total"] == len(
        lines[lines.state != "void"]
    )


@pytest.mark.parametrize("blank", [["ts"], ["ts", "shop"]])
def test_later_lines_in_a_database_keep_their_amounts(blank):
    lines = LINES.assign(paid=1.0).astype({"shop": "Int64"})
    with duckdb.connect("a.duckdb") as database:
        database.from_df(
            lines.assign(**{name: lines[name].where(~lines.receipt.duplicated()) for name in blank})
        ).create("t")
    found = run("duckdb:///a.duckdb", table="t", event_id="receipt", value="paid").assignments
    assert found.value.tolist() == lines.groupby("shop").paid.sum().tolist()


def test_rounded_times_give_the_rates_of_a_stated_resolution_and_fixed_times_stay():
    rounded = SALES.assign(ts=SALES.ts.dt.floor("h"))
    pd.testing.assert_frame_equal(run(rounded).rates, run(rounded, resolution="1h").rates)
    assert "rounded_times" not in codes(run(SALES.assign(ts=SALES.ts.dt.normalize() + pd.Timedelta("12h"))))


def night(day, **options):
    return run("in", "nightly", as_of=(MONDAY + pd.Timedelta(days=day)).date(), last="21d", out="out", **options)


def test_a_stop_that_new_data_bring_holds_the_night():
    saved(a=SALES[SALES.day < 21])
    night(21)
    saved(b=SALES[SALES.day.between(20, 21)])
    with pytest.raises(HeldBack, match=r"run of 2025-03-24 stands.*--accept overlapping_files"):
        night(22)
    assert load_run("out").summary["nightly"]["as_of"] == "2025-03-24"
    saved(b=SALES[SALES.day == 21])
    assert night(22).summary["events"] == SALES.day.between(1, 21).sum()


def test_nights_remember_that_event_ids_start_again():
    numbered = SALES.assign(receipt=SALES.groupby(["shop", "day"]).cumcount())
    saved(**{f"day-{day}": own for day, own in numbered.groupby("day")})
    night(21, event_id="receipt")
    found = night(22, event_id="receipt").summary
    assert (found["events"], found["nightly"]["state"]["files_read"]) == (SALES.day.between(1, 21).sum(), 1)


@pytest.mark.parametrize("events", [SALES, shops(count=2000, daily=0.1)], ids=["shops", "customers"])
def test_a_newest_day_that_stops_early_is_held_unless_that_weekday_always_does(events):
    is_late = events.ts.dt.hour >= 14
    saved(a=events[~(is_late & (events.day == 21))])
    with pytest.raises(HeldBack, match=r"2025-03-24, has no events after 1[34]:"):
        night(22)
    saved(a=events[~(is_late & (events.day % 7 == 0))])
    assert night(22).summary["nightly"]["gates"] == []


def compare(events, before="2025-03-03/2025-03-17", after="2025-03-17/2025-03-31", **options):
    return run(events, "compare", before=before, after=after, **options)


def test_periods_need_like_weekdays_only_where_the_weekdays_differ():
    uneven = {"before": "2025-03-08/2025-03-17", "after": "2025-03-17/2025-03-29"}
    with pytest.raises(InputError, match="whole weeks"):
        compare(shops(daily=np.where(np.arange(28) % 7 > 4, 60, 20)[:, None]), **uneven)
    assert compare(SALES, **uneven).summary["comparison"]["volume_ratio"] == pytest.approx(1, abs=0.08)


def test_summer_time_in_utc_is_not_taken_for_a_change():
    periods = {"before": "2025-03-03/2025-03-24", "after": "2025-03-31/2025-04-21"}
    events = shops(days=49, daily=60)
    with pytest.raises(InputError, match="--accept summer_time"):
        compare(in_utc(events, "Europe/Paris"), **periods)
    for own in (
        compare(in_utc(events, "Europe/Paris"), timezone="Europe/Paris", **periods),
        compare(in_utc(events, "UTC"), **periods),
    ):
        assert own.summary["comparison"]["traits"] == []
