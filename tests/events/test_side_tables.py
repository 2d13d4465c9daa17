import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError, run_job
from nhpp_dask.events.side.roster import read_roster
from nhpp_dask.settings.reading import Reading

JAN_22 = pd.Timestamp("2024-01-22").value / 1000


def roster(tmp_path, content, **reading):
    (tmp_path / "roster.csv").write_text(content)
    return read_roster(str(tmp_path / "roster.csv"), Reading(id="store", **reading))


@pytest.mark.parametrize(
    "header",
    [
        "start_date,end_date,tz",
        "Opening Date,Closing Date,Time Zone",
        "valid_from,valid_to,zone",
        "openedAt,closedAt,iana_timezone",
        "from,until,TZ Name",
        "date_opened,date_closed,timezone_id",
    ],
)
def test_the_obvious_names_are_taken(tmp_path, header):
    found = roster(tmp_path, f"store,{header}\na,22/01/2024,,Asia/Tokyo\nb,,22/01/2024,\n")
    assert (found.start.tolist(), found.end.tolist()) == ([JAN_22, -np.inf], [np.inf, JAN_22])
    assert (found.zones, found.zone.tolist(), found.notices) == (["Asia/Tokyo"], [0, -1], [])


def test_columns_that_mean_something_else_are_left_alone(tmp_path):
    found = roster(tmp_path, "store,zone,opening_time,start_time,closed,from,spend\na,North,09:00,08:30,no,Leeds,12\n")
    assert (found.limited, found.zones, found.notices) == (False, [], [])


def test_other_dates_are_pointed_out(tmp_path):
    found = roster(tmp_path, "store,start,start_date,lease_end\na,2024-01-22,2020-01-01,2030-01-01\n")
    assert (found.start.tolist(), found.end.tolist()) == ([JAN_22], [np.inf])
    assert ["'start_date'" in found.notices[0].message, "'lease_end'" in found.notices[1].message] == [True, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("store,opened,start_date\na,2024-01-01,2024-01-02", "'opened' and 'start_date'"),
        ("store,start,Start\na,2024-01-01,2024-01-02", "'start' and 'Start'"),
        ("store,last_day\na,2024-01-01", "the day after"),
        ("store,utc_offset\na,-6", "America/Chicago"),
        ("store,start_date\na,spring", "'spring'"),
        ("store,tz\na,Eastern", "not a time zone"),
    ],
)
def test_what_cannot_be_taken_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        roster(tmp_path, content)


def test_a_start_with_an_offset_is_moved_to_the_models_clock(tmp_path):
    content = "store,start,tz\na,2024-01-21T15:00Z,Asia/Tokyo\nb,2024-01-22T01:00+01:00,\nc,2024-01-22,Asia/Tokyo\n"
    assert roster(tmp_path, content, timezone="Europe/London").start.tolist() == [JAN_22] * 3


def test_the_label_column_can_be_named():
    events = pd.DataFrame({"store": [1, 2], "t": [1.5, 8.5]})
    job = {"id": "store", "time": "t", "labels": pd.DataFrame({"store": [1, 2], "Segment": ["a", "b"], "size": 3})}
    assert run_job("train", events, label_column="segment", **job).assignments.true_label.tolist() == ["a", "b"]
    with pytest.raises(InputError, match=r"'Segment'.*--label-column"):
        run_job("train", events, **job)
    with pytest.raises(InputError, match="give --labels too"):
        run_job("cluster", events, id="store", time="t", k=1, label_column="segment")
