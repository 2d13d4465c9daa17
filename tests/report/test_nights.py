"""The first screen of a night that has something wrong."""

from pathlib import Path

import pandas as pd
import pytest

from tests.nightly.nights import date
from tests.nightly.shops import deliver, deliver_until, night, shut, status, trade
from tests.report.pages import in_view

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def without(day, shops, hours=range(24)):
    events = trade(day)
    return events[~(events.shop.isin(shops) & events.ts.dt.hour.isin(hours))]


def swap_hours(days):
    """Four shops take the hours of others."""
    for day in days:
        deliver(day, trade(day).replace({"shop": {0: 1, 1: 0, 4: 5, 5: 4}}))


@pytest.mark.parametrize(
    ("fault", "reason", "action"),
    [
        (lambda: swap_hours(range(15)), "4 of 9 observations moved", "Look in changes.parquet"),
        (lambda: deliver(14, without(14, range(9), range(11, 24))), "the newest day", "Run again once"),
    ],
)
def test_a_held_night_gives_its_reason_what_stands_and_what_to_do(opened, fault, reason, action):
    deliver_until(15)
    night(14)
    fault()
    page = opened(night(15, no_report=False).folder, 400)
    said = page.inner_text("#held")
    assert said.startswith(f"Held back. The run was not published, because {reason.replace('observation', 'shop')}")
    assert "The last published run stands" in said and action in said and "--force" in said and in_view(page, "#held")
    assert "looks whole" not in said and page.inner_text("#front").count("Held back") == 1


def test_incidents_that_go_on_are_named_on_the_first_screen(opened):
    deliver_until(13)
    for day in (13, 14):
        deliver(day, without(day, [1, 5, 6]))
        run = night(day + 1, max_silent=1, no_report=False)
    page = opened(run.folder, 400)
    assert sorted(page.locator(".news a").all_inner_texts()) == ["1", "5", "6"] and in_view(page, ".news")
    page.tap(".news a >> text='5'")
    assert page.inner_text("#member .warning").startswith("Continuing incident: no events")


@pytest.mark.parametrize(
    ("hours", "said"),
    [
        (range(15), "no events until 15:00 on {}"),
        (range(11, 17), "no events from 11:00 to 17:00 on {}"),
        (range(12, 24), "stopped, last event {} 11:"),
    ],
)
def test_a_stop_is_told_by_its_hours(opened, hours, said):
    deliver_until(13)
    deliver(13, without(13, [4], hours))
    page, said = opened(night(14, no_report=False).folder), said.format(date(13))
    assert said in page.inner_text(".news") and said in status()["message"]
    page.click(".news a")
    assert said in page.inner_text("#member .warning")


def test_a_silence_keeps_its_first_day_over_a_holiday():
    Path("holidays.csv").write_text(f"date\n{date(14)}\n")
    deliver_until(13)
    deliver(13, shut(13, 4, from_hour=12))
    for day in (14, 15):
        night(day, holidays="holidays.csv")
        deliver(day, shut(day, 4))
    run = night(16, holidays="holidays.csv")
    assert run.alerts.since.tolist() == run.incidents.since.tolist() == [date(13)]


def test_a_typical_member_is_in_its_group_both_tonight_and_steadily():
    deliver_until(15)
    night(14)
    swap_hours(range(15))
    run = night(15, force=True)
    rows = run.assignments.set_index("shop")
    assert (rows.cluster != rows.steady_cluster).sum() == 4
    for group in run.summary["groups"]:
        typical = rows.loc[pd.to_numeric(group["typical"])]
        assert set(typical.cluster) == set(typical.steady_cluster) == {group["name"]}
