import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.nightly.nights import date
from tests.nightly.shops import deliver, deliver_until, is_held, night, shut, status, trade

pytestmark = pytest.mark.usefixtures("scratch")


def only(run):
    (row,) = run.incidents.itertuples()
    return row


def test_a_stop_that_becomes_a_silence_is_one_incident_until_it_recovers():
    deliver_until(19)
    assert night(14).incidents.empty
    deliver(14, shut(14, 2, from_hour=11))
    deliver(15, shut(15, 2))
    deliver(16, shut(16, 2))
    last_event = shut(14, 2, from_hour=11).query("shop == 2").ts.max()
    lost = sum(trade(14).query("shop == 2").ts > last_event)

    stories = [("stopped", "new"), ("silent", "continuing"), ("silent", "continuing"), ("silent", "recovered")]
    for day, story in enumerate(stories, 15):
        run = night(day)
        row = only(run)
        assert (row.shop, row.kind, row.status, row.since, row.last_event) == (2, *story, date(14), last_event)
        assert row.events_lost == pytest.approx(lost, rel=0.25)
        assert status()["message"].startswith("1 new incident: shop 2" if day == 15 else "No new incidents. Others: 1")
        assert set(run.alerts.since) <= {date(14)}
        lost += sum(trade(day).shop == 2) if day < 17 else 0
    assert list(run.incidents) == ["shop", "kind", "status", "since", "last_event", "events_lost"]
    assert night(19).incidents.empty


def test_a_long_silence_loses_as_much_each_day_and_lapses_with_its_window():
    deliver_until(14)
    lost = []
    for day in range(14, 29):
        deliver(day, shut(day, 7))
        run = night(day + 1)
        lost += run.incidents.events_lost.tolist()
        if run.incidents.empty:
            break
    np.testing.assert_allclose(lost, 90 * np.arange(1, 14), rtol=0.15)
    assert run.summary["nightly"]["incidents"]["lapsed"] == 1


def test_events_that_come_late_are_no_longer_lost():
    deliver_until(16)
    deliver(14, shut(14, 3))
    assert only(night(15)).events_lost > 60
    deliver(14)
    row = only(night(16))
    assert row.status == "recovered"
    assert row.events_lost < 25


def test_a_surge_loses_nothing():
    deliver_until(16)
    deliver(14, pd.concat([trade(14), *[trade(14).query("shop == 1")] * 3]))
    rows = [only(night(day)) for day in (15, 16)]
    assert [(row.kind, row.status, row.events_lost) for row in rows] == [("high", "new", 0), ("high", "recovered", 0)]


def test_a_held_night_tells_of_its_incidents_as_provisional():
    deliver_until(14)
    night(14)
    deliver(14, shut(14, 6)[::3])
    run = night(15, no_report=False)
    assert is_held(run)
    assert (only(run).shop, only(run).status) == (6, "new")
    assert "1 new incident (provisional, as the run is held back): shop 6" in status()["message"]
    assert "Incidents (provisional)" in Path(run.folder, "report.html").read_text()

    deliver(14)
    assert night(15).incidents.empty


def test_new_incidents_come_before_running_ones():
    deliver_until(14)
    deliver(14, shut(14, 0))
    night(15)
    deliver(15, shut(15, 0).query("shop != 8"))
    assert night(16).incidents[["shop", "status"]].to_numpy().tolist() == [[8, "new"], [0, "continuing"]]
    assert status()["incidents"] == {"new": 1, "continuing": 1, "recovered": 0, "lapsed": 0}


def test_the_alerts_of_a_run_without_incidents_are_carried_on():
    """As release 0.3 wrote them."""
    deliver_until(14)
    deliver(14, shut(14, 4))
    deliver(15, shut(15, 4))
    folder = Path(night(15).folder)
    (folder / "incidents.parquet").unlink()
    diagnostics = json.loads((folder / "diagnostics.json").read_text())
    diagnostics["tables"].remove("incidents")
    (folder / "diagnostics.json").write_text(json.dumps(diagnostics))
    row = only(night(16))
    assert (row.status, row.since) == ("continuing", date(14))


def test_a_day_off_loses_nothing():
    for day in range(17):
        deliver(day, shut(day, 5) if day % 7 == 1 or day >= 14 else None)
    lost = [only(night(day)).events_lost for day in (15, 16, 17)]
    assert np.diff(lost).tolist() == [pytest.approx(0, abs=10), pytest.approx(90, abs=25)]
