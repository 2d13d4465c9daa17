"""Nouns, the groups' names, and claims that must be true as they are worded."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask.report.words import Noun, Words
from nhpp_dask.simulate import FIRST_DAY, Chain
from tests.helpers import summary, write
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days
from tests.report.pages import page_data

FIT = "cluster a.parquet --id store --time ts --by shape --restarts 2 --out run"


def at_hours(hours, days=None, events=300, each=12):
    """Stores of one kind for each hour, on the given days of two weeks or on all."""
    rng, store = np.random.default_rng(0), np.arange(each * len(hours)).repeat(events)
    day = 7 * rng.integers(2, size=len(store)) + rng.choice(7, len(store), p=days)
    clock = rng.normal(np.array(hours)[store // each], 0.8) % 24
    write("a.parquet", store=store, ts=pd.Timestamp(FIRST_DAY) + pd.to_timedelta(24 * day + clock, "h").floor("s"))


def names(folder="run"):
    return pd.read_parquet(Path(folder) / "groups.parquet").set_index("cluster")["name"].to_dict()


@pytest.mark.parametrize(
    "pair", ["stores store", "branches branch", "deliveries delivery", "people person", "staff staff"]
)
def test_singulars(pair):
    many, one = pair.split()
    assert Noun.of_plural(many).one == one


def test_our_words_change_and_users_text_does_not():
    said = Words.of_nouns("offices,calls")("An observation, 'event 1', has 2 events in “events” of data/events.csv.")
    assert said == "An office, 'event 1', has 2 calls in “events” of data/events.csv."


def test_groups_are_named_for_their_busiest_hours(cli):
    at_hours([8.5, 12.5, 19.5])
    printed = cli(f"{FIT} --period day -k 3 --nouns shops,sales").out
    assert sorted(names().values()) == ["Evening", "Midday", "Morning"]
    assert "Morning: busiest at 0" in printed and "shops" in printed and "of its events" not in printed
    assert "of its events" in summary("run")["groups"][0]["description"]


def test_no_two_groups_share_a_name(cli):
    at_hours([11.6, 12.2, 12.8, 13.4], events=2000, each=3)
    cli(f"{FIT} --period day -k 4 --no-report")
    assert len(set(names().values())) == 4 and all(name.startswith("Midday") for name in names().values())


def test_names_go_with_the_model_and_report_takes_others(cli):
    at_hours([8.5, 19.5])
    Path("names.csv").write_text("cluster,name\n1.0,Night owls\n7,Nobody\n")
    cli(f"{FIT} --period day -k 2 --names names.csv")
    assert names()[1] == "Night owls" and "unused_names" in [one["code"] for one in summary("run")["notices"]]
    sheet = pd.read_csv("run/assignments.csv")
    assert sheet.group_name.tolist() == sheet.cluster.map(names()).tolist()
    cli("predict a.parquet --model run --out later")
    assert names("later") == names()

    Path("names.csv").write_text("cluster,name\n0,Larks\n")
    cli("report run --names names.csv --nouns cafés,orders")
    page = Path("run/report.html").read_text()
    assert "24 cafés in 2 groups" in page and "Larks (group 0)" in page and "Night owls (group 1)" in page


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("cluster,name\n0,A\n0,B\n", "", "names.csv gives cluster 0 two names"),
        ("cluster,name\n0,A\n,B\n", "", "no cluster for the name 'B'"),
        ("group,name\n0,A\n", "", "cluster"),
        ("cluster,name\n0,A\n", "--nouns stores", "two plurals"),
    ],
)
def test_bad_names_and_nouns_are_refused(cli, text, flags, cause):
    at_hours([8.5, 19.5])
    Path("names.csv").write_text(text)
    assert cause in cli(f"{FIT} -k 2 --names names.csv {flags}", code=2).err


def test_names_last_from_night_to_night(cli):
    write_days("events", range(9), stores(0, 4))
    Path("names.csv").write_text("cluster,name\n0,Commuters\n")
    cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(7)} --names names.csv --out out")
    first = names(published())
    for day in (8, 9):
        cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(day)} --out out")
        assert names(published()) == first and first[0] == "Commuters"


@pytest.mark.parametrize(
    ("weights", "said"),
    [([1, 1, 9, 9, 1, 1, 1], "on Wednesdays and Thursdays"), ([1, 1, 3, 9, 1, 1, 1], "on Thursdays")],
)
def test_the_busiest_day_is_named_with_its_equals(cli, weights, said):
    at_hours([12], np.divide(weights, sum(weights)))
    cli(f"{FIT} --period week -k 1 --no-report")
    assert re.match(rf"busiest at [\d:-]+ {said}$", summary("run")["groups"][0]["description"])


def test_the_runner_up_goes_by_marks_too(cli):
    """The kinds are so far apart that every other probability is 0. Kind 1 is the nearer in time, and 2 in all."""
    rng, store = np.random.default_rng(0), np.arange(12).repeat(6000)
    kind = store // 4
    clock = rng.normal(np.array([12, 12, 12.8])[kind], 1)
    channel = np.where(rng.random(len(store)) < np.array([0.95, 0.05, 0.9])[kind], "till", "app")
    write("a.parquet", store=store, ts=clock, channel=channel)
    cli(f"{FIT} --period 24 -k 3 --mark channel")
    members = page_data()["members"]
    assert len(set(members["group"])) == 3 and members["runnerUp"][0] == members["group"][8]


def test_the_coarser_and_the_finer_choice_are_shown(cli):
    store, hours = Chain(120, 400, kinds=4).draw()
    write("a.parquet", store=store, ts=hours)
    cli(f"{FIT} --period 24 -k 2:6 --auto")
    selection, shown = summary("run")["selection"], page_data()["alternatives"]
    assert shown and {one["k"] for one in shown} == {selection["coarser"], selection["finer"]} - {None}
    for one in shown:
        assert sum(group["share"] for group in one["groups"]) == pytest.approx(1, abs=1e-3)
        assert f"choice: k = {one['k']}" in Path("run/report.html").read_text()
