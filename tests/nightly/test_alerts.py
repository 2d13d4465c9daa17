import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nhpp_dask import HeldBack, InputError, run_job
from nhpp_dask.nightly.expectation import surprise
from tests.benchmarks.nights import stores
from tests.helpers import write
from tests.nightly.nights import date

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = {"id": "station", "time": "ts", "last": "28d", "by": "shape", "k": 1, "basis": 24, "no_report": True}


@pytest.fixture(scope="module")
def chain():
    """40 stores with about 120 events a day, for 32 days."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(120 * rng.lognormal(0, 0.3, (40, 1)) * rng.lognormal(0, 0.15, 32))
    store, day = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 32)
    hour = rng.uniform(7, 21, len(day))
    ts = pd.Timestamp(date(0)) + pd.to_timedelta(24 * day + hour, "h").floor("s")
    return pd.DataFrame({"station": store, "ts": ts, "n": day, "hour": hour, "luck": rng.random(len(day))})


@pytest.fixture
def night(tmp_path):
    def run(events, day=28, **options):
        for number, own in events.groupby("n"):
            if not (path := tmp_path / f"events/{number}.parquet").exists() and number < day:
                write(path, own.reset_index(drop=True))
        return run_job("nightly", tmp_path / "events", as_of=date(day), out=tmp_path / "out", **OPTIONS | options)

    return run


def kinds(run):
    return dict(zip(run.alerts.station, run.alerts.kind, strict=True))


def faulty(chain):
    events = chain.query(
        "not (n == 27 and (station == 1 or station == 2 and hour > 12 or station == 3 and luck > 0.1))"
    )
    return pd.concat([events, *[chain.query("n == 27 and station == 4")] * 3], ignore_index=True)


@pytest.mark.parametrize(
    "options", [{}, {"period": "week"}, {"per": "day"}, {"event_id": "receipt"}, {"count": "count"}]
)
def test_each_kind_of_fault_is_named_and_counted_in_events(night, chain, options):
    events = faulty(chain).assign(receipt=lambda frame: frame.index, count=1)
    given = pd.concat([events] * 2) if "event_id" in options else events
    if "count" in options:
        given = events.groupby(["station", "n", events.ts.dt.floor("h")])["count"].sum().reset_index()
    run = night(given, **options)
    assert kinds(run) == {1: "silent", 2: "stopped", 3: "low", 4: "high"}
    assert list(run.alerts) == ["station", "day", "kind", "events", "expected", "since"]
    for row in run.alerts.itertuples():
        assert row.events == len(events.query("n == 27 and station == @row.station")) and row.day == row.since == date(
            27
        )
        assert row.expected == pytest.approx(len(chain.query("n == 27 and station == @row.station")), rel=0.25)


def test_what_touches_all_or_is_planned_is_no_alert(night, chain):
    rain = "n == 27 and (luck > 0.6 or hour > 16)"
    sundays, short_sundays = "station == 1 and n % 7 == 6", "station == 2 and n % 7 == 6 and hour > 12"
    opens, closes, outage = (
        "station == 3 and n < 26",
        "station == 4 and n > 25",
        "station == 5 and n == 27 and hour > 9",
    )
    roster = pd.DataFrame({"station": range(40), "end": [date(26) if n == 4 else None for n in range(40)]})
    unwatched = pd.DataFrame({"station": [5], "start": [f"{date(27)} 09:00"], "end": [f"{date(28)} 00:00"]})
    events = chain.query(f"not ({' or '.join((rain, sundays, short_sundays, opens, closes, outage))})")
    assert kinds(night(events, roster=roster, unwatched=unwatched, force=True)) == {}


def test_a_silence_is_listed_with_its_first_day_for_as_long_as_it_is_in_the_window(night, chain):
    events = chain.query("not (station == 1 and n >= 24)")
    for day in range(25, 31):
        assert night(events, day, last="7d").alerts[["station", "day", "since"]].values.tolist() == [
            [1, date(day - 1), date(24)]
        ]


def test_held_and_missed_nights_are_covered(night, chain, tmp_path):
    events = chain.query("not (n == 28 and (station == 1 and hour > 12 or luck > 0.3) or n == 30 and station == 2)")
    night(events, 28)
    with pytest.raises(HeldBack, match="looks quiet everywhere"):
        night(events, 29)
    status = json.loads((tmp_path / "out/status.json").read_text())
    assert (status["state"], status["run"], status["alerts"]) == ("held", f"held/{date(29)}", 1)
    run = night(events, 32)
    assert run.alerts[["station", "day", "kind"]].values.tolist() == [[2, date(30), "silent"], [1, date(28), "stopped"]]
    assert run.summary["nightly"]["state"]["files_read"] == 3
    assert night(events, 32).alerts.equals(run.alerts) and night(events, 32, rebuild=True).alerts.equals(run.alerts)


@pytest.mark.parametrize(
    ("missing", "sign"), [("hour > 11", "almost no events at 11:00-24:00"), ("station >= 10", "30 of 40 observations")]
)
def test_a_held_day_that_was_cut_short_is_told_from_a_quiet_one(night, chain, missing, sign):
    with pytest.raises(HeldBack, match=f"looks cut short: .*{sign}"):
        night(chain.query(f"not (n == 27 and {missing})"))


@pytest.mark.parametrize(
    "content",
    ["date\n2025-02-02\n", "2025-02-02\n2025-12-25", "\ufeffName;Day\r\nFeast;02.02.2025\r\nYule;25.12.2025\r\n"],
)
def test_a_holiday_passes_the_gates_and_raises_nothing(night, chain, tmp_path, content):
    (path := tmp_path / "holidays.csv").write_bytes(content.encode())
    events = chain.query("not (n == 27 and (station > 5 or luck > 0.3))")
    assert kinds(night(events, holidays=path)) == kinds(night(events, 29, holidays=path)) == {}


def test_an_empty_holiday_is_no_gap(night, chain):
    for day in (28, 29):
        night(chain.query("n != 27"), day, holidays=pd.DataFrame({"date": [date(27)]}))


def test_the_status_follows_every_outcome(night, chain, tmp_path):
    def status():
        return json.loads((tmp_path / "out/status.json").read_text())

    night(faulty(chain))
    found = status()
    assert (found["state"], found["as_of"], found["run"], found["alerts"]) == (
        "published",
        str(date(28)),
        f"runs/{date(28)}",
        4,
    )
    assert pd.Timestamp.now("UTC") - pd.Timestamp(found["finished"]) < pd.Timedelta("5min")
    (tmp_path / "holidays.csv").write_text("name\nYule\n")
    with pytest.raises(InputError, match="no column of dates"):
        night(chain, 29, holidays=tmp_path / "holidays.csv")
    assert (status()["state"], status()["run"]) == ("failed", None) and "holidays.csv" in status()["message"]


def test_ordinary_stores_and_rare_customers_raise_next_to_nothing(tmp_path):
    rng = np.random.default_rng(0)
    visits = pd.DataFrame(
        {
            "station": rng.integers(0, 5000, 15_000),
            "ts": pd.Timestamp(date(0)) + pd.to_timedelta(rng.uniform(0, 28, 15_000), "D"),
        }
    )
    for name, events in (
        ("stores", stores(0)),
        ("customers", visits.loc[visits.index.repeat(rng.geometric(0.15, 15_000))]),
    ):
        assert len(run_job("nightly", events, as_of=date(28), out=tmp_path / name, **OPTIONS).alerts) <= 1


@pytest.mark.parametrize(
    ("events", "mean", "dispersion"), [(0, 9, 0.1), (3, 30, 0.05), (40, 200, 0.05), (90, 30, 0.02)]
)
def test_surprise_is_the_negative_binomials_tail(events, mean, dispersion):
    counts = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    exact = -(counts.logcdf(events) if events < mean else counts.logsf(events - 1))
    assert surprise(*np.array([[events], [mean], [dispersion]])) == pytest.approx(exact, abs=0.5)


def test_an_id_may_be_called_kind(tmp_path, chain):
    events = faulty(chain).rename(columns={"station": "kind"})
    run = run_job("nightly", events, as_of=date(28), out=tmp_path, **OPTIONS | {"id": "kind", "no_report": False})
    assert sorted(run.alerts.kind_id) == [1, 2, 3, 4] and "4 alerts for" in Path(run.folder, "report.html").read_text()
