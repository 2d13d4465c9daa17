"""Names, descriptions and labels that must be true beside each other."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import load_model, run_job
from nhpp_dask.analysis.description import traits
from nhpp_dask.simulate import FIRST_DAY
from tests.helpers import summary, write
from tests.report.pages import CUT_OFF

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SECOND_PEAKS = {"midday": 12.5, "afternoon": 15.2, "evening": 19.5, "night": 2.5}


@pytest.fixture(scope="module")
def mornings(tmp_path_factory):
    """Four kinds of dock are all busiest on weekday mornings, and each has a lesser peak of its own."""
    folder, rng, dock = tmp_path_factory.mktemp("docks"), np.random.default_rng(0), np.arange(24).repeat(3000)
    second = rng.normal(np.array(list(SECOND_PEAKS.values()))[dock % 4], 1.0)
    hours = np.where(rng.random(len(dock)) < 0.8, rng.normal(9, 0.6, len(dock)), second) % 24
    days = 7 * rng.integers(2, size=len(dock)) + rng.choice(7, len(dock), p=[0.19] * 5 + [0.025] * 2)
    events = pd.DataFrame({"dock": dock, "fare": 2.5, "way": rng.choice(["in", "out"], len(dock))})
    events["ts"] = pd.Timestamp(FIRST_DAY) + pd.to_timedelta(24 * days + hours, "h").floor("s")
    settings = {"period": "week", "k": 4, "value": "fare", "mark": "way", "restarts": 2, "basis": 84}
    return run_job("cluster", events, id="dock", time="ts", out=str(folder / "run"), **settings)


def test_a_name_says_what_its_group_has_more_of_than_its_namesakes(mornings):
    names = mornings.groups.set_index("cluster").name
    found = [names[cluster] for cluster in mornings.assignments.cluster[:4]]
    assert found == [f"Weekday morning, with more {phrase}" for phrase in SECOND_PEAKS]


def test_on_a_phone_no_name_is_cut_and_each_day_is_named_at_its_noon(opened, mornings):
    page = opened(mornings.folder, 400)
    assert page.locator("#strips svg text[text-anchor=end]").all_text_contents() == list("0123")
    whole = [f"{group.cluster}: {group.name}" for group in mornings.groups.itertuples()]
    assert page.locator("#strips .key span").all_inner_texts() == whole and page.evaluate(CUT_OFF) == []
    box = page.locator("#overview svg text", has_text="Wed").bounding_box()
    page.touchscreen.tap(box["x"] + box["width"] / 2, box["y"] - 40)
    assert re.match(r"Wed\w* 1[12]:", page.inner_text("#tip"))


def test_the_first_screen_has_the_takings_and_every_chart_of_marks_a_caption(opened, mornings):
    page = opened(mornings.folder)
    assert "“fare” comes to 180,000.00 in all." in page.inner_text("#front")
    assert page.locator(".card .caption + .chart").count() == 4
    assert not re.search(r"\btill\b|\bsensor\b", page.inner_text("main"))


def test_a_page_with_many_warnings_prints_on_one_sheet(cli, opened, retail):
    cli(f"cluster {retail}/events --id store --time ts -k 3 --out run")
    stored = Path("run/summary.json").read_text()
    warnings = ", ".join([f'"{"Some days have no events at all, and chance does not explain that. " * 5}"'] * 5)
    Path("run/summary.json").write_text(stored.replace('"warnings": []', f'"warnings": [{warnings}]'))
    cli("report run")
    page = opened()
    assert page.locator("#front .warning").count() == 5
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 1


@pytest.mark.parametrize("saturday", [1.65, 1.0])
def test_a_busier_weekday_is_told_though_only_patterns_were_compared(cli, opened, saturday):
    rng, days = np.random.default_rng(0), np.arange(140)
    day = days.repeat(rng.poisson(120 * np.where(days % 7 == 5, saturday, 1) * rng.lognormal(0, 0.1, len(days))))
    write("a.parquet", ts=pd.Timestamp(FIRST_DAY) + pd.to_timedelta(24 * day + rng.normal(12, 2, len(day)), "h"))
    cli("cluster a.parquet --time ts --per day --out run")
    front, found = opened().inner_text("#front"), summary("run")["weekdays"]
    assert "the number of events was left out" in front
    if saturday == 1:
        assert found == [] and "Saturday" not in front
    else:
        ratio = np.mean(day % 7 == 5) / np.mean(day % 7 != 5) * 6
        assert [(one["name"], one["volume"]) for one in found] == [("Saturday", pytest.approx(ratio, abs=0.01))]
        assert f"Saturday has {found[0]['volume'] - 1:.0%} more events than the other days" in front


def test_of_two_groups_each_has_the_mirror_of_the_others_traits(retail, monkeypatch):
    found = traits.Counts.traits
    monkeypatch.setattr(traits.Counts, "traits", lambda counts, group: found(counts, group) if group else [])
    mirror, own = run_job("cluster", f"{retail}/events", id="store", time="ts", k=2).summary["groups"]
    assert own["traits"] and "much like" not in mirror["description"]
    for one, other in zip(mirror["traits"], own["traits"], strict=True):
        assert (one["from"], one["share"], one["others"]) == (other["from"], other["others"], other["share"])
        assert one["direction"] == ("more" if one["share"] > one["others"] else "less")


def test_report_renames_the_groups_in_every_file_that_names_them(cli, retail):
    cli(f"cluster {retail}/events --id store --time ts -k 3 --nouns shops,sales --out run")
    before, sheet = pd.read_parquet("run/groups.parquet").name.tolist(), pd.read_csv("run/assignments.csv")
    assert sheet.group_name.tolist() == [before[cluster] for cluster in sheet.cluster]
    assert sheet.description.str.contains("of its sales").all()

    Path("names.csv").write_text("cluster,name\n1,=Larks\n")
    cli("report run --names names.csv")
    after, renamed = [before[0], "=Larks", before[2]], pd.read_csv("run/assignments.csv")
    assert pd.read_parquet("run/groups.parquet").name.tolist() == list(load_model("run").names_) == after
    assert [group["short_name"] for group in summary("run")["groups"]] == after
    pd.testing.assert_frame_equal(renamed, sheet.replace(before[1], "'=Larks"))
    cli(f"cluster {retail}/events --id store --time ts -k 3 --out run --overwrite")
