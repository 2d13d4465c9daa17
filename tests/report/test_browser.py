import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask.simulate import Chain
from tests.comparing.shops import PERIODS, later, shops
from tests.helpers import summary, table, write
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days
from tests.report.pages import AWKWARD, CUT_OFF, column, in_view, search, serious_faults
from tests.runs.test_stored_formats import EXAMPLES, SECOND


def test_members_are_searched_sorted_and_chosen(cli, opened, retail):
    cli(f"cluster {retail}/events --id store --time ts --period day --by shape -k 2:4 --out run")
    page, rows = opened(), table("run").set_index("store")
    assert len(column(page, 1)) == 25
    page.click("#more-members")
    assert column(page, 1) == rows.index.tolist()
    page.click("#table th:has-text('Events')")
    assert column(page, 1)[0] == rows.events.idxmin()
    page.click("#table th:has-text('Events')")
    assert column(page, 4)[:3] == [f"{n:,}" for n in rows.events.nlargest(3)]
    search(page, "s42")
    assert column(page, 1) == ["S42"]
    page.click("#table tbody tr")
    card, own = page.inner_text("#member"), rows.cluster["S42"]
    assert card.startswith("S42") and summary("run")["groups"][own]["description"] in card
    assert f"(group {own})" in card and f"(group {own})" not in card.split("runner-up is")[1].splitlines()[0]

    page.hover("#member svg")
    tip = dict(line.split(": ") for line in page.inner_text("#tip").splitlines()[1:])
    events = pd.read_parquet(retail / "events").query("store == 'S42'")
    hour = int(page.inner_text("#tip")[:2]) + 0.5 * (int(page.inner_text("#tip")[3:5]) >= 30)
    within = (events.ts.dt.hour + 0.5 * (events.ts.dt.minute >= 30) == hour).sum()
    assert float(tip["Its own events"]) == pytest.approx(within / 10 / 0.5, abs=0.5)
    search(page, "no such store")
    assert page.inner_text("#found") == "0 of 60"


@pytest.mark.parametrize("line", ["cv --repeats 2 --labels labels.csv", "cluster -k 3"])
def test_awkward_text_stays_text_and_fits_a_phone(cli, opened, line):
    chain = Chain(36, 400, kinds=6)
    store, hours = chain.draw()
    names = np.array([f"{AWKWARD[n % 6]}{n // 6 or ''}" for n in range(36)])
    write("a.parquet", store=names[store], ts=np.where(store == 3, hours % 3, hours))
    pd.DataFrame({"store": names, "label": np.array(AWKWARD)[chain.kind]}).to_csv("labels.csv", index=False)
    pd.DataFrame({"store": names, AWKWARD[0]: AWKWARD * 6}).to_csv("roster.csv", index=False)
    groups = AWKWARD if "cv" in line else range(3)
    pd.DataFrame({"cluster": groups, "name": AWKWARD[::-1][: len(groups)]}).to_csv("names.csv", index=False)
    worded = ["--names", "names.csv", "--nouns", f"{AWKWARD[0]},{AWKWARD[5]}"]
    cli(f"{line} a.parquet --id store --time ts --period 24 --by shape --roster roster.csv --out run", *worded)
    for width in (400, 1100):
        page = opened(width=width)
        for name in AWKWARD:
            search(page, name)
            page.keyboard.press("Enter")
            assert page.inner_text("#member h3") == name == column(page, 1)[0]
            page.wait_for_selector("#member svg")
        assert page.evaluate(CUT_OFF) == []
        assert AWKWARD[0] in page.inner_text("h1") and AWKWARD[5] in page.inner_text(".findings b >> nth=0")
        page.click("#analyst summary")
        assert page.locator("img").count() == 0 and page.locator("script").count() == 2
        assert page.locator("b:text-is('bold')").count() == 0


@pytest.mark.parametrize(
    ("count", "flags"), [(2, "--time ts --period 24"), (30, "--time ts --period 24"), (6, "--x ts --y y")]
)
def test_marks_are_drawn_and_stay_text(cli, opened, count, flags):
    chain, rng = Chain(24, 600, kinds=2), np.random.default_rng(0)
    store, hours = chain.draw()
    mark = rng.integers(count, size=len(store)) * (rng.random(len(store)) > 0.5 * chain.kind[store])
    names = np.array([f"{AWKWARD[n % 6]}{n}" for n in range(count)])
    write("a.parquet", store=store, ts=hours, y=rng.random(len(store)), mark=names[mark])
    small = "--space-basis 5 --refine 1" if "--x" in flags else "--basis 12"
    cli(f"cluster a.parquet --id store {flags} {small} --mark mark --by shape -k 2 --restarts 1 --out run")
    page = opened(width=400)
    if count > 12:
        page.click("#group-0 summary")
        page.wait_for_selector("#group-0 details .track")
    assert page.locator("#group-0 .track").count() == count and page.evaluate(CUT_OFF) == []
    assert page.locator("img").count() == 0 and page.locator("script").count() == 2
    assert f"{AWKWARD[0]}0" in page.inner_text("#group-0 .mix")
    assert "Its mix of “mark”" in page.inner_text("#group-0") and serious_faults(page) == []
    colours = "all => all.map((one) => one.style.background)"
    of_marks, of_groups = (
        set(page.eval_on_selector_all(which, colours)) for which in (".track i", ".findings .swatch")
    )
    assert len(of_marks) >= min(count, 6) and not of_marks & of_groups


def test_a_week_in_twenty_groups(cli, opened, retail):
    cli(f"cluster {retail}/events --id store --time ts --period week --by shape -k 20 --restarts 1 --out run")
    page = opened(width=400)
    colours = page.eval_on_selector_all(".findings .swatch", "all => all.map((one) => one.style.background)")
    assert len(set(colours)) == len(colours) == summary("run")["k"] > 15
    assert page.locator("#group-0 canvas").count() == 1 and page.evaluate(CUT_OFF) == []
    page.tap("#group-0 .chart >> nth=1")
    assert page.inner_text("#tip").startswith("Thu")


def test_a_night_leads_with_its_incident_which_leads_to_the_card(cli, opened):
    write_days("events", range(13), stores(0, 4))
    write_days("events", [13], {name: kind for name, kind in stores(0, 4).items() if name != "k4-7"})
    cli(f"nightly events {NIGHTLY} --last 14d -k 2 --as-of {date(14)} --out out")
    cli("report out")
    page = opened(published(), 400)
    assert page.inner_text(".lead").startswith("1 new incident") and page.inner_text(".news li").startswith("k4-7")
    assert page.locator("main > h2").all_inner_texts()[:2] == ["Incidents", "Alerts"]
    assert "That day" in page.inner_text("#alert-cards .key") and page.evaluate(CUT_OFF) == []
    page.tap("#alert-cards h3 a")
    assert page.inner_text("#member h3") == "k4-7" and in_view(page, "#member h3")
    assert page.inner_text("#member .warning").startswith("New incident: no events") and serious_faults(page) == []


def test_a_borderline_member_is_shown_in_its_steady_group(cli, opened):
    before = stores(0, 4)
    write_days("events", range(7), before)
    cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(7)} --out out")
    write_days("events", range(8), before | {"k0-1": 4})
    cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(8)} --out out")
    cli("report out")
    page, night = opened(published(), 400), summary(published())["nightly"]
    assert [sorted(entry["sizes"].values()) for entry in night["sizes"]] == [[8, 8], [7, 9]]
    assert page.locator("#nights svg").count() == 1 and page.evaluate(CUT_OFF) == []
    page.tap("h3:has-text('Borderline: 1') ~ .scroll >> nth=0 >> a")
    row = table(published()).set_index("store").loc["k0-1"]
    steady, tonight = page.inner_text("#member").split("its steady group is")[1].split("Tonight it is nearer")
    assert f"(group {row.steady_cluster})" in steady and f"(group {row.cluster})" in tonight.splitlines()[0]


@pytest.mark.parametrize("example", [EXAMPLES / "nightly", EXAMPLES / "weekly", SECOND / "run"])
def test_stored_runs_are_reported_on_with_what_they_have(cli, opened, example):
    shutil.copytree(example, "out")
    cli("report out")
    folder = published() if Path("out/latest.json").exists() else "out"
    page = opened(folder)
    assert len(column(page, 1)) == len(table(folder))
    assert page.locator(".findings li").count() == 2
    assert ("Its own events" in page.inner_text("#member")) == (example.name == "run")


@pytest.mark.parametrize(("flags", "times"), [("", 1), ("--time ts --period day", 4), ("--time ts --period week", 7)])
def test_maps(cli, opened, flags, times):
    cli("simulate drivers --out city --observations 40 --events 8000")
    cli(f"cluster city/events --id driver --lon lon --lat lat {flags} --by shape -k 3 --restarts 1 --out run")
    page = opened(width=400)
    assert page.locator("#group-0 canvas").count() == 2 * times and page.evaluate(CUT_OFF) == []
    page.click("#table tbody tr >> nth=3")
    assert "Its own events" in page.inner_text("#member") and serious_faults(page) == []
    page.hover("#group-0 canvas >> nth=0")
    lon, lat = (float(part.split()[1]) for part in page.inner_text("#tip").splitlines()[0].split(", "))
    assert (lon, lat) == pytest.approx(np.reshape(summary("run")["box"], (2, 2)).mean(axis=0), abs=0.01)


def test_a_card_has_its_best_hour_and_the_page_has_the_hold_out(cli, opened, retail):
    cli(f"cluster {retail}/events --id store --time ts -k 3 --best-hour 09:00-17:00 --holdout 3d --out run")
    page, own = opened(), table("run").set_index("store").loc["S42"]
    search(page, "s42")
    page.click("#table tbody tr")
    assert f"best hour is {own.best_hour:02.0f}:00" in page.inner_text("#member")
    assert f"when {own.best_share:.1%} of its events" in page.inner_text("#member")
    for method in summary("run")["holdout"]["methods"]:
        assert f"{method['best_hour_share']:.1%}" in page.inner_text("#holdout ~ * >> nth=2")
    assert serious_faults(page) == []


def test_a_comparison_leads_with_the_change_and_draws_the_takings(cli, opened):
    events = shops(12).assign(paid=2.5)
    write("events.parquet", later(events, events.shop == 4, 9))
    line = "compare events.parquet --id shop --time ts --by shape -k 2 --before {before} --after {after} --value paid"
    cli(line.format_map(PERIODS), "--out", "run")
    page = opened()
    assert page.inner_text(".lead").startswith("For the time watched, the volume")
    assert page.inner_text("main > h2") == "Who changed by themselves" and serious_faults(page) == []
    page.click(".news a")
    card = page.inner_text("#member")
    assert re.match(r"Back\n4\n+[\d,]+ events before, and [\d,]+ after: \w+ of its events at", card)
    assert page.locator("#periods svg").count() == page.locator("#takings svg").count() == 1
