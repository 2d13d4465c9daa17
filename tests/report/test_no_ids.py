import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import load_run
from tests.helpers import summary, write
from tests.nightly.shops import trade

READING = "--id shop --time ts --period day --by shape --basis 12"


@pytest.fixture
def people(cli):
    """One of them has rows that are warned of, and each has a name of their own in the roster."""
    events = pd.concat(map(trade, range(4)), ignore_index=True)
    events["shop"] += 9 * (events.index % 2)  # six of each kind, which is enough to be shown
    events = pd.concat([events, *[events[events.shop == 1]] * 2], ignore_index=True)
    places = np.random.default_rng(0).random((len(events), 2)) + events[["shop"]].to_numpy() % 3
    events = events.assign(shop="secret-" + events.shop.astype(str), x=places[:, 0], y=places[:, 1])
    for shop, own in events.groupby("shop"):
        write(f"events/{shop}.parquet", own.reset_index(drop=True))
    known = pd.DataFrame({"shop": sorted(set(events.shop)), "label": list("abc") * 6})
    known.to_csv("labels.csv", index=False)
    known[["shop"]].assign(name=known.shop + " Street").to_csv("roster.csv", index=False)


@pytest.mark.usefixtures("people")
@pytest.mark.parametrize(
    "line",
    [
        "cluster -k 3 --roster roster.csv",
        "cluster -k 3 --x x --y y --space-basis 4",
        "cv --labels labels.csv --folds 2 --repeats 1",
    ],
)
def test_the_page_names_nobody_and_still_draws(cli, opened, line):
    command, flags = line.split(" ", 1)
    cli(f"{command} events {flags} {READING} --out run --no-ids")
    assert "secret" not in Path("run/report.html").read_text()
    assert opened(drawn="#group-0").locator("#search").count() == 0
    cli("report run")
    assert "secret" not in Path("run/report.html").read_text()


@pytest.mark.usefixtures("people")
def test_a_page_can_be_made_again_without_ids(cli):
    cli(f"cluster events -k 3 {READING} --out run")
    assert "secret" in Path("run/report.html").read_text()
    cli("report run")
    assert "secret" in Path("run/report.html").read_text()
    before = Path("run/summary.json").read_text()
    cli("report run --no-ids")
    assert Path("run/summary.json").read_text() == before.replace('"no_ids": false', '"no_ids": true')
    Path("run/summary.json").write_text(before)  # as release 0.4 left it
    cli("report run --nouns people,visits")
    assert "secret" not in Path("run/report.html").read_text()
    Path("run/report.html").unlink()
    cli("report run")
    assert "secret" not in Path("run/report.html").read_text() + load_run("run").report()


def crowd_and_night_owls(owls):
    """Twelve people who come at about noon, and some who come at about 03:00. Returns the latter's events."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(12 + owls), 1237)
    is_owl = person >= 12
    hours = 24 * rng.integers(14, size=len(person)) + rng.normal(np.where(is_owl, 3, 12), 0.5)
    events = pd.DataFrame({"shop": person, "ts": pd.Timestamp("2025-01-06") + pd.to_timedelta(hours, "h").floor("s")})
    events = events.assign(
        paid=np.where(is_owl, 77.77, 1), till=np.where(is_owl, "x", rng.choice(["a", "b"], len(person)))
    )
    events = events.assign(x=rng.random(len(person)) + 3 * is_owl, y=rng.random(len(person)))
    write("events/all.parquet", events)
    pd.DataFrame({"shop": range(12 + owls), "age": [*range(20, 32), *[987] * owls]}).to_csv("ages.csv", index=False)
    return events[is_owl]


def embedded(folder="run"):
    return json.loads(re.search(r'id="data">(.*?)</script>', Path(folder, "report.html").read_text())[1])


@pytest.mark.parametrize(
    ("owls", "line", "shown"),
    [
        (4, "cluster --no-ids", False),
        (1, "cluster --no-ids --per day", False),
        (2, "nightly --no-ids --last 14d --as-of 2025-01-20", False),
        (5, "cluster --no-ids", True),
        (4, "cluster", True),
    ],
)
def test_a_group_of_under_five_shows_only_its_size(cli, opened, owls, line, shown):
    theirs = crowd_and_night_owls(owls)
    said = cli(f"{line} events {READING} --basis 48 -k 2 --value paid --attributes ages.csv --out run").out
    run = load_run("run")
    page, data = Path(run.folder, "report.html").read_text(), embedded(run.folder)
    text = re.sub(r"<(script|style).*?</\1>", "", page, flags=re.S)
    assert summary(run.folder)["groups"][1]["events"] == len(theirs)
    for place in (said, text, run._repr_html_().partition("<svg")[0]):
        for figure in ("77.77", "Night", summary(run.folder)["groups"][1]["peak"]):
            assert (figure in place) == shown, figure
    assert (f"{len(theirs):,}" in said + text) == shown
    assert ("987" in text) == (f"{run.summary['events']:,}" in text) == shown
    small = data["groups"][1]
    drawn = [*small["rate"], small["mean"], small["events"], *small["band"][1], *data["values"]["totals"][1]]
    assert any(drawn) == shown
    assert (data["overall"] != data["groups"][0]["rate"]) == shown
    assert (opened(run.folder, drawn="#group-0").locator("#group-1 svg").count() > 0) == shown


@pytest.mark.parametrize("flags", ["--mark till", "--mark till --x x --y y --space-basis 4 --box 0,0,4,1"])
def test_its_marks_and_places_are_withheld_too(cli, opened, flags):
    crowd_and_night_owls(1)
    cli(f"cluster events {READING} -k 2 {flags} --no-ids --out run")
    data = embedded()
    assert data["groups"][1]["mix"] is None
    assert any(data["byMark"]["top"][:3]) and not any(data["byMark"]["top"][3:])
    if "maps" in data:
        assert data["maps"]["top"][1] == data["groupsInBins"]["top"][1] == 0
    assert opened(drawn="#group-0").locator("#group-1 :is(svg, canvas)").count() == 0


def test_a_run_of_a_few_members_shows_nothing_of_them(cli, browser):
    write("events/all.parquet", crowd_and_night_owls(3).reset_index(drop=True))
    periods = "--before 2025-01-06/2025-01-13 --after 2025-01-13/2025-01-20"
    said = cli(f"compare events --id shop --time ts {periods} -k 1 --no-ids --out run").out
    assert "too few to show" in said and "volume" not in said
    assert embedded()["comparison"] is None and not any(embedded()["overall"])
    assert "too few to show" in load_run("run")._repr_html_()
    faults, page = [], browser.new_page()
    page.on("pageerror", faults.append)
    page.goto(Path("run/report.html").resolve().as_uri())
    assert (faults, page.locator("svg").count()) == ([], 0)
