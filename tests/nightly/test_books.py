"""No night loses an event, and one that did could not be published."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nhpp_dask import RunError, run_job
from nhpp_dask.reduction.accumulator import Accumulator
from nhpp_dask.reduction.partial import Partial
from tests.helpers import reduced
from tests.nightly.changing_events import Files, check_nights_in_any_order, simulated_day
from tests.nightly.nights import date

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("reading", [{}, {"mark": "channel", "value": "amount"}, {"count": "n"}], ids=str)
def test_each_nights_sums_are_those_of_a_fresh_reading(monkeypatch, reading):
    check_nights_in_any_order(monkeypatch, Files, reading, stories=6)


def deliver(days, kind="timetable"):
    files = Files()
    for day in range(days):
        files.put(day, simulated_day(day, kind))
    return files


def night(day, **options):
    options = {"id": "store", "time": "ts", "k": 1, "last": "7d", "no_report": True, "force": True} | options
    return run_job("nightly", "events", as_of=date(day), out="out", **options)


def rebuilt_because(run):
    return run.summary["nightly"]["state"]["rebuilt_because"]


def test_members_with_the_same_events_each_day_keep_them_all():
    deliver(10)
    runs = [night(day) for day in (7, 8, 9, 10)]
    assert [run.summary["events"] for run in runs] == [7 * 24] * 4
    assert not any(map(rebuilt_because, runs[1:]))


def test_what_is_taken_away_cancels_on_the_night_that_totals_stop_paying(monkeypatch):
    files = deliver(8, "mixed")
    night(7)
    monkeypatch.setattr("nhpp_dask.nightly.state.totals_pay", lambda *_: False)
    files.put(0, simulated_day(0, "busy"))
    run = night(8)
    assert run.summary["events"] == sum(len(simulated_day(day, "mixed")) for day in range(1, 8))
    assert not rebuilt_because(run)


def lose_an_event(monkeypatch):
    add = Accumulator.add_at

    def all_but_one(self, codes, owners, seen, times, counts, spots):
        add(self, codes[1:], owners, seen, times[1:], None if counts is None else counts[1:], spots)

    monkeypatch.setattr(Accumulator, "add_at", all_but_one)


@pytest.mark.parametrize("options", [{}, {"count": "n"}, {"mark": "channel"}, {"event_id": "amount"}], ids=str)
@pytest.mark.parametrize("time", ["ts", "amount"])
def test_a_reading_that_loses_an_event_stops(monkeypatch, options, time):
    events = simulated_day(0, "busy")
    options = options | {"time": time, "period": "day" if time == "ts" else 24}
    assert len(reduced(events, **options)) == 12
    lose_an_event(monkeypatch)
    with pytest.raises(RunError, match="do not balance"):
        reduced(events, **options)


def test_a_night_that_loses_an_event_even_when_rebuilt_changes_nothing(monkeypatch):
    deliver(8)
    night(7)
    kept = [Path("out", name).read_bytes() for name in ("latest.json", "state/manifest.json")]
    lose_an_event(monkeypatch)
    with pytest.raises(RunError, match="do not balance"):
        night(8)
    assert kept == [Path("out", name).read_bytes() for name in ("latest.json", "state/manifest.json")]
    assert json.loads(Path("out/status.json").read_text())["state"] == "failed"


def test_a_state_with_the_right_total_on_the_wrong_days_is_rebuilt(monkeypatch):
    """Each member has two events a day, so taking away the wrong day leaves every total right."""
    deliver(8)
    night(7)
    negated = Partial.negated

    def of_the_next_day(partial):
        return negated(replace(partial, lasts=partial.lasts | {"second": partial.lasts["second"] + np.int64(86400)}))

    monkeypatch.setattr(Partial, "negated", of_the_next_day)
    run = night(8)
    assert "do not balance" in rebuilt_because(run)
    assert set(run.summary["nightly"]["daily_events"].values()) == {24}


def test_the_state_deletes_no_file_but_its_own():
    deliver(8)
    night(7)
    before = set(Path("out/state/parts").iterdir())
    Path("out/state/parts/notes.arrow").write_text("not a part")
    night(8)
    assert Path("out/state/parts/notes.arrow").exists()
    assert before - set(Path("out/state/parts").iterdir())
