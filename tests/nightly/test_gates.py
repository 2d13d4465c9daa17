"""The gates for gaps, for silence and for members."""

import os

import numpy as np
import pandas as pd
import pytest

from tests.helpers import summary, write
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores, write_days

CHAIN = stores(0, 1, 4, each=5)
TWO_THIRDS = dict(list(CHAIN.items())[:10])


@pytest.fixture
def night(cli):
    def run(day, flags="", code=0, last=14):
        line = f"nightly events {NIGHTLY} -k 1 --last {last}d --as-of {date(day)} --out out {flags}"
        return cli(line, code=code).err

    return run


def test_a_gap_holds_the_run_until_it_is_accepted(night):
    write_days("events", [day for day in range(18) if day not in (4, 5)], CHAIN)
    assert f"no events at all on {date(4)} to {date(5)}" in night(14, code=3)
    night(14, "--force")
    assert f"{date(4)} to {date(5)}" in night(15)
    assert summary(published())["empty_days"] == [str(date(4)), str(date(5))]
    os.remove("events/day-009.parquet")
    assert f"because there are no events at all on {date(9)}." in night(16, code=3)
    night(16, "--max-gap-days 1")
    for day in (2, 10, 11):
        os.remove(f"events/day-{day:03d}.parquet")
    night(17, code=3)
    night(17, "--max-gap-days -1")


def test_a_known_outage_and_a_window_longer_than_the_data_pass(night):
    write_days("events", [day for day in range(14) if day != 4], CHAIN)
    pd.DataFrame({"start": [date(4)], "end": [date(5)]}).to_csv("outages.csv", index=False)
    assert "16 days have no events" in night(14, "--unwatched outages.csv", last=30)


@pytest.mark.parametrize("last", [7, 14])
def test_a_chain_that_is_shut_on_sundays_passes(night, last):
    write_days("events", [day for day in range(24) if day % 7 != 6], CHAIN)
    for day in range(15, 25):
        night(day, last=last)


@pytest.mark.parametrize("flags", ["", "--per day"])
def test_silence_holds_the_run_until_it_is_accepted(night, flags):
    write_days("events", range(14), CHAIN)
    night(14, flags)
    write_days("events", range(14, 19), TWO_THIRDS)
    for day in (15, 16):
        assert f"5 of 15 usually active observations fell silent on {date(14)}" in night(day, flags, code=3)
    night(16, f"{flags} --max-silent 1")
    for day in (17, 18):
        night(day, flags)


def test_silence_in_the_middle_of_the_window_is_found_too(night):
    write_days("events", range(15), CHAIN)
    night(14)
    write_days("events", [6, 7], TWO_THIRDS)
    assert f"fell silent on {date(6)}" in night(15, code=3)


def test_days_off_closures_and_quiet_stores_are_not_silence(night):
    write_days("events", range(24), TWO_THIRDS)
    write_days("events/weekdays", [day for day in range(24) if day % 7 < 5], {f"office-{n}": 2 for n in range(8)})
    write_days("events/closing", range(18), {f"closing-{n}": 2 for n in range(8)})
    for day in range(24):
        write(f"events/quiet-{day}.parquet", day_of_events(day, {f"quiet-{n}": 3 for n in range(30)}, events=2))
    rows = pd.read_parquet("events").drop_duplicates("store")[["store"]]
    rows.assign(end=rows.store.map(lambda name: date(18) if "closing" in name else None)).to_csv("roster.csv")
    for day in range(19, 25):
        night(day, "--roster roster.csv")


@pytest.mark.parametrize(("flags", "day"), [("", 7), ("", 8), ("", 20), ("--per day", 8)])
def test_another_chain_is_held_until_it_is_accepted(night, flags, day):
    """On the published date, on the next, and after so long that the windows share no day."""
    write_days("events", range(7), CHAIN)
    night(7, flags, last=7)
    first = published()
    write_days("events", range(day + 1), stores(2, 3, each=5) | {"k0-0": 0})
    assert "not this folder's: only 1 of its 11 are among the 15" in night(day, flags, code=3, last=7)
    assert published() == first
    night(day, f"{flags} --force", last=7)
    night(day + 1, flags, last=7)


@pytest.mark.parametrize("flags", ["", "--per day"])
def test_customers_who_come_once_are_ordinary_turnover(night, flags):
    for day in range(22):
        events = day_of_events(day, CHAIN)
        write(f"events/{day}.parquet", events.assign(store=1000 * day + np.arange(len(events)) // 4))
    for day in (7, 8, 13, 22):
        night(day, flags, last=7)
    assert summary(published())["nightly"]["changes"]["shared"] == 0


def test_other_customers_on_the_same_days_are_held(night):
    for offset, code in ((0, 0), (500, 3)):
        for day in range(7):
            events = day_of_events(day, CHAIN)
            write(f"events/{day}.parquet", events.assign(store=offset + 1000 * day + np.arange(len(events)) // 4))
        night(7, last=7, code=code)


def test_a_chain_may_grow_or_change_to_days_or_miss_many_nights(night):
    write_days("events", range(7), stores(0, each=3))
    night(7, last=7)
    write_days("events", range(20), CHAIN)
    for day, flags in ((8, ""), (9, "--per day"), (20, "--per day")):
        night(day, flags, last=7)
