import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, NHPPMixture, run_job
from nhpp_dask.events.clock.zones import to_instants, to_wall
from tests.helpers import assert_same, events_by_id, exposures, left_out, mean_times, reduced, write

ZONES = ["America/New_York", "Europe/London", "Australia/Lord_Howe", "Asia/Kolkata", "Africa/Casablanca"]
YEAR = pd.date_range("2024-01-01 09:00", periods=366, freq="D", unit="us")


@given(st.sampled_from(ZONES), st.datetimes(dt.datetime(1975, 1, 1), dt.datetime(2030, 1, 1)), st.sampled_from([1, 40]))
def test_zone_tables_agree_with_pandas(zone, first, hours):
    instants = pd.date_range(first, periods=9000, freq=f"{hours}h", tz="UTC", unit="us")
    wall = instants.tz_convert(zone).tz_localize(None).asi8
    np.testing.assert_array_equal(to_wall(instants.asi8, [zone]), wall)
    np.testing.assert_array_equal(to_wall(to_instants(wall, zone), [zone]), wall)


def test_nine_in_the_morning_is_local_all_year_in_each_stores_zone(tmp_path):
    for number, zone in enumerate(ZONES):
        write(
            tmp_path / "events" / f"{number}.parquet", store=[number] * 366, ts=YEAR.tz_localize(zone).tz_convert("UTC")
        )
    pd.DataFrame({"Store": range(5), "Time zone": ZONES}).to_csv(tmp_path / "roster.csv", index=False)
    np.testing.assert_allclose(mean_times(reduced(tmp_path / "events", roster=tmp_path / "roster.csv")), 9, atol=1e-3)


def test_naive_and_zoned_files_need_a_source_zone(tmp_path):
    local = YEAR.tz_localize("America/New_York")
    write(tmp_path / "a.parquet", store=["a"] * 366, ts=local)
    write(tmp_path / "b.parquet", store=["b"] * 366, ts=local.tz_convert("UTC").tz_localize(None))
    with pytest.raises(InputError, match=r"b\.parquet.*a\.parquet.*--source-timezone"):
        reduced(tmp_path)
    np.testing.assert_allclose(mean_times(reduced(tmp_path, source_timezone="UTC")), 9, atol=1e-3)


def test_files_in_different_zones_need_a_choice(tmp_path):
    write(tmp_path / "a.parquet", store=["a"], ts=YEAR[:1].tz_localize("UTC"))
    write(tmp_path / "b.parquet", store=["b"], ts=YEAR[:1].tz_localize("Asia/Kolkata"))
    with pytest.raises(InputError, match="--timezone"):
        reduced(tmp_path)
    np.testing.assert_allclose(mean_times(reduced(tmp_path, timezone="UTC")), [9, 3.5], atol=1e-3)


def test_offsets_in_text_give_the_local_clock(tmp_path):
    frame = pd.DataFrame({"store": "a", "ts": YEAR.tz_localize("Europe/London")})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_same(reduced(tmp_path), reduced(frame))
    assert_same(reduced(tmp_path, timezone="Asia/Tokyo"), reduced(frame, timezone="Asia/Tokyo"))


def test_days_have_23_24_or_25_hours_of_exposure():
    times = pd.to_datetime(["2024-03-10 12:00", "2024-07-01 12:00", "2024-11-03 12:00"]).tz_localize("America/New_York")
    data = reduced(pd.DataFrame({"ts": times}), id=[], per="day")
    np.testing.assert_allclose(exposures(data).sum(axis=1), [23, 24, 25])
    assert exposures(data)[0, round(2.5 / 24 * 800)] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("per", "units", "hours"),
    [("week", ["2024-01-01", "2024-01-29"], [5 * 24, 4 * 24]), ("month", ["2024-01-01", "2024-02-01"], [29 * 24, 24])],
)
def test_calendar_units_are_cut_by_the_window(per, units, hours):
    data = reduced(
        pd.DataFrame({"store": "a", "ts": pd.to_datetime(["2024-01-03 10:00", "2024-02-01 10:00"])}), per=per
    )
    assert list(events_by_id(data)) == [f"a / {unit}" for unit in units]
    np.testing.assert_allclose(exposures(data).sum(axis=1), hours)


def test_part_periods_do_not_bias_the_rate():
    frame = pd.DataFrame({"store": "a", "ts": pd.date_range("2024-01-03", "2024-01-13", freq="1min", inclusive="left")})
    rate = NHPPMixture().fit(reduced(frame, period="week")).rate(np.linspace(0, 168, 500))
    np.testing.assert_allclose(rate, 60, rtol=0.01)
    assert mean_times(reduced(frame[:1], period="week")) == pytest.approx(48, abs=0.01)  # weeks start on Monday


def test_a_store_that_opened_late_is_not_taken_for_a_quiet_one(tmp_path):
    times = pd.date_range("2024-01-01", "2024-01-21", freq="10min", inclusive="left")
    spans = {
        "old 1": times,
        "old 2": times,
        "new": times[-576:],
        "quiet 1": times[::5],
        "quiet 2": times[1::5],
        "other": times[:3],
    }
    frame = pd.concat(pd.DataFrame({"store": name, "ts": ts}) for name, ts in spans.items())
    rows = [
        "store,start,end",
        "old 1,,",
        "old 2,,",
        "new,17 Jan 2024,",
        "quiet 1,,",
        "quiet 2,,",
        "silent,,",
        "shut,,2023-06-01",
    ]
    (tmp_path / "roster.csv").write_text("\n".join(rows))
    data = reduced(frame, roster=tmp_path / "roster.csv")
    found = dict(zip(data.ids.store, NHPPMixture(3, by="rate").fit_predict(data), strict=True))
    assert found["new"] == found["old 1"] != found["quiet 1"] == found["quiet 2"] != found["silent"]
    assert events_by_id(data)["silent"] == 0
    assert left_out(data) == {"not_in_roster": 3}
    assert data.account.observations_left_out["never_open"] == 1


@pytest.mark.parametrize("period", ["day", None])
def test_stray_dates_do_not_stretch_the_window(tmp_path, period):
    times = [*YEAR[:50].to_pydatetime(), dt.datetime(1900, 1, 1), dt.datetime(9999, 12, 31)]
    write(tmp_path / "a.parquet", options={"use_deprecated_int96_timestamps": True}, store=["a"] * 52, ts=times)
    data = reduced(tmp_path, period=period)
    assert exposures(data).sum() == pytest.approx(50 * 24)
    assert left_out(data) == {"outside_window": 2}
    assert "1900-01-01 and 9999-12-31" in data.account.warnings[0]


def test_rounded_times_are_noticed_and_resolution_spreads_them():
    hours = pd.DataFrame({"store": "a", "ts": pd.date_range("2024-01-01", periods=240, freq="h"), "n": 1000})
    assert "--resolution 1h" in reduced(hours).account.warnings[0]
    assert "midnight" in reduced(hours.assign(ts=hours.ts.dt.date)).account.warnings[0]
    data = reduced(hours, count="n", resolution="1h")
    assert data.account.warnings == []
    np.testing.assert_allclose(NHPPMixture().fit(data).rate(np.linspace(0, 24, 999)), 1000, rtol=0.01)
    assert mean_times(reduced(hours[9:10], resolution="1h")) == pytest.approx(9.5, abs=1e-3)


def test_numbers_where_dates_are_expected_suggest_the_unit():
    with pytest.raises(InputError, match="--time-unit ms"):
        reduced(pd.DataFrame({"store": ["a"], "ts": [1_700_000_000_000]}))


def test_a_lone_day_is_a_stray_and_a_window_that_is_mostly_empty_stops():
    times = pd.date_range("2024-03-01", periods=2000, freq="601s")
    frame = pd.DataFrame({"store": "a", "ts": [pd.Timestamp("2023-09-01"), *times]})
    assert left_out(reduced(frame)) == {"outside_window": 1}
    sprinkled = pd.DataFrame({"store": "a", "ts": [*pd.date_range("2023-06-01", times[0], freq="41h"), *times]})
    assert "thin_window" in [notice.code for notice in reduced(sprinkled).account.notices]
    assert reduced(frame[1:]).account.warnings == []
    seconds = pd.DataFrame({"store": "a", "ts": [0, *(times.as_unit("s").asi8)]})
    assert "hardly any events" in reduced(seconds, period=86400).account.warnings[0]


def test_a_rosters_zones_and_absentees_are_explained(tmp_path):
    (tmp_path / "roster.csv").write_text("store,start,end,timezone\na,01/01/2024,14/01/2024,Asia/Tokyo\nb,,,\n")
    data = reduced(pd.DataFrame({"store": "a", "ts": YEAR[:5]}), per="day", roster=tmp_path / "roster.csv")
    assert "1 ids in the roster have no events" in data.account.warnings[0]
    assert "--source-timezone" in data.account.warnings[1]


def test_rates_can_be_asked_for_on_any_clock():
    model = NHPPMixture().fit(reduced(pd.DataFrame({"store": "a", "ts": YEAR.tz_localize("America/New_York")})))
    for t in (pd.Timestamp("2024-07-01 13:00", tz="UTC"), pd.to_timedelta(["9h"]), ["2024-03-01 09:00"]):
        assert model.rate(t) == pytest.approx(model.rate([9]))


@pytest.mark.parametrize(("period", "days"), [("week", 7), (72, 3), (336, 14)])
def test_identical_days_get_identical_rates(period, days):
    hours = np.random.default_rng(0).normal(17.4, 0.4, 2000)
    times = pd.Timestamp("2024-01-08") + pd.to_timedelta((hours + 24 * np.arange(42)[:, None]).ravel(), "h")
    events = pd.DataFrame({"store": 1, "ts": times})
    run = run_job("cluster", events, id="store", time="ts", period=period, k=1, start="2024-01-08", end="2024-02-19")
    peaks = run.rates.rate.groupby(run.rates.t // 24).max()[:days]
    assert peaks.max() < 1.001 * peaks.min()


@pytest.mark.parametrize("ids", [48, 96, 363, 576])
def test_a_table_by_hour_is_seen_as_that_whatever_its_length(ids):
    rows = pd.DataFrame({"store": np.repeat(np.arange(ids), 24), "ts": np.tile(np.arange(24), ids)})
    rows["n"] = np.random.default_rng(0).poisson(3, len(rows))
    counted, forgotten = (" ".join(reduced(rows, period=24, **how).account.warnings) for how in ({"count": "n"}, {}))
    assert "--resolution 1." in counted and "--count" not in counted
    assert "--count n" in forgotten
    assert "--count" not in " ".join(reduced(rows[["store", "ts"]], period=24).account.warnings)


def test_an_empty_result_names_what_emptied_it():
    rows = pd.DataFrame({"store": "a", "ts": YEAR + pd.Timedelta("1.5s"), "kind": "Sale"})
    with pytest.raises(InputError, match=r"none of the 366 rows .* passes --where"):
        reduced(rows, where="kind = sale")
    with pytest.raises(InputError, match=r"window from 2025-03-01 to 2025-04-01: .* about 2024-12-31T09:00\."):
        reduced(rows, window=("2025-03-01", "2025-04-01"))
