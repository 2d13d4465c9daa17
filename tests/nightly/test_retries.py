"""What an orchestrator does: it runs a date again, fills in an old one, and prunes."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError, storage
from nhpp_dask.storage import NoRoom
from tests.nightly.nights import date
from tests.nightly.shops import (
    assert_same_night,
    codes,
    deliver,
    deliver_until,
    is_held,
    night,
    point_at,
    previous,
    shut,
    status,
    trade,
)

pytestmark = pytest.mark.usefixtures("scratch")


def test_an_older_date_gives_again_what_it_gave():
    deliver_until(17)
    deliver(14, shut(14, 2, from_hour=12))
    first = [night(day) for day in (14, 15, 16, 17)][1]
    assert first.alerts.kind.tolist() == ["stopped"]
    assert_same_night(night(15), first)


def test_a_retry_keeps_to_the_run_that_was_rolled_back_to():
    deliver_until(17)
    night(14)
    night(15, k=4, force=True)
    point_at(f"runs/{date(14)}")
    first = night(17)
    again = night(17)
    assert previous(first) == previous(again) == f"runs/{date(14)}"
    assert_same_night(again, first)
    assert previous(night(16)) == f"runs/{date(14)}"


def test_dates_that_are_filled_in_in_order_build_on_each_other():
    deliver_until(18)
    night(14)
    newest = night(18)
    assert [previous(night(day)) for day in (15, 16, 17)] == [f"runs/{date(day)}" for day in (14, 15, 16)]
    assert_same_night(night(18), newest)


def test_a_retry_outlives_the_pruning_of_its_previous_run():
    deliver_until(16)
    deliver(14, shut(14, 5))
    night(14, keep=1)
    first = night(16, keep=1)
    assert os.listdir("out/runs") == [str(date(16))]
    assert first.incidents.status.tolist() == ["recovered"]
    assert_same_night(night(16, keep=1), first)


def test_a_previous_run_that_was_deleted_by_hand_is_told_of():
    deliver_until(15)
    night(14)
    first = night(15)
    shutil.rmtree(f"out/runs/{date(14)}")
    again = night(15)
    assert "previous_lost" in codes(again)
    assert again.assignments.cluster.equals(first.assignments.cluster)


def test_keep_counts_dates_and_covers_held_runs():
    deliver_until(15)
    for day in (13, 14, 15, 15, 15):
        night(day, keep=3, last="7d")
    assert {name[:10] for name in os.listdir("out/runs")} == {str(date(day)) for day in (13, 14, 15)}
    for day in (16, 16, 17, 18, 19):
        assert is_held(night(day, keep=3, last="7d"))
    assert sorted(os.listdir("out/held")) == [str(date(day)) for day in (17, 18, 19)]
    assert Path(f"out/runs/{date(15)}.3").exists()


def test_the_status_speaks_of_the_newest_date_that_was_tried():
    deliver_until(14)
    night(13)
    assert is_held(night(15))
    held = status()
    assert (held["state"], held["as_of"]) == ("held", str(date(15)))
    assert not is_held(night(14))
    with pytest.raises(InputError):
        night(12, id="nothing")
    assert status() == held


def test_a_date_that_has_not_come_does_not_hide_the_real_ones():
    deliver_until(14)
    assert night(100 * 365) is None
    night(14)
    assert status()["state"] == "published"


def test_the_status_is_written_where_there_is_no_room_for_a_draft(monkeypatch):
    deliver_until(15)
    night(14)

    def full(location, *_):
        raise NoRoom(f"{location}: the disk is full")

    monkeypatch.setattr(storage, "writing", full)
    with pytest.raises(NoRoom):
        night(15)
    assert (status()["state"], status()["as_of"]) == ("failed", str(date(15)))


@pytest.mark.parametrize(("share", "held"), [(1, False), (3, True)])
def test_gates_count_a_repeated_event_once(share, held):
    for day in range(1, 15):
        deliver(day, pd.concat([trade(day - 1), trade(day)]))
    night(15, event_id="receipt")
    for copy in "abc":
        deliver(15, trade(15)[::share], copy)
    run = night(16, event_id="receipt")
    assert is_held(run) == held
    assert run.summary["nightly"]["daily_events"][str(date(15))] == len(trade(15)[::share])


def test_adding_an_event_id_holds_no_night_and_says_how_it_was_checked():
    for day in range(15):
        deliver(day, pd.concat([trade(day)] * 3))
    night(14)
    run = night(15, event_id="receipt")
    assert not is_held(run)
    assert "not_checked" in codes(run)


@pytest.mark.parametrize("until", [18, 24])
def test_unwatched_hours_are_not_missed(until):
    deliver_until(14)
    night(14)
    deliver(14, trade(14).loc[lambda events: events.ts.dt.hour >= until])
    assert is_held(night(15))
    start = pd.Timestamp(date(14))
    Path("unwatched.csv").write_text(f"start,end\n{start},{start + pd.Timedelta(hours=until)}\n")
    assert not is_held(night(15, unwatched="unwatched.csv"))


def test_a_day_below_min_events_is_not_a_silent_one():
    deliver_until(14)
    events = trade(14)
    deliver(14, events[(events.shop != 4) | (events.groupby("shop").cumcount() < 55)])
    assert night(15, per="day", min_events=60).alerts.empty


def test_the_model_carries_on_as_marks_come_and_go():
    for day in range(17):
        events = trade(day).assign(channel=lambda events: np.where(events.receipt % 3, "till", "web"))
        events.loc[0, "channel"] = {0: "fax", 15: None}.get(day, "till")
        deliver(day, events)
    night(14, mark="channel")
    assert [night(day, mark="channel").summary["nightly"]["kept_incumbent"] for day in (15, 16)] == [True, True]


def test_days_that_alerts_cannot_reach_are_told_of():
    deliver_until(17)
    night(7, last="7d")
    assert "not_checked" in codes(night(17, last="7d"))
