"""One page of 160 numbered stations, used by keys on a laptop and by taps on a phone."""

import re

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import run_job
from nhpp_dask.simulate import FIRST_DAY, Chain
from tests.helpers import summary, table
from tests.report.pages import column, in_view, search, serious_faults

TAB_STOPS = """() => [...document.querySelectorAll("a[href], button, input, summary, [tabindex='0']")]
    .filter((node) => node.checkVisibility()).map((node, n) => (node.dataset.stop = n)).length"""
ODD, TWINS = 7, (11, 12)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stations")
    chain, rng = Chain(160, 1500, kinds=4), np.random.default_rng(0)
    station, hours = chain.draw()
    days = 7 * rng.integers(2, size=len(hours)) + rng.choice(7, len(hours), p=[0.19] * 5 + [0.025] * 2)
    events = pd.DataFrame({"station": station + 1, "hour": hours, "day": days, "fare": 2.5})
    events = events[(events.station != ODD) | (events.hour < 11)]
    twin = events[events.station == TWINS[0]].assign(station=TWINS[1])
    events = pd.concat([events[events.station != TWINS[1]], twin])
    events["ts"] = pd.Timestamp(FIRST_DAY) + pd.to_timedelta(24 * events.day + events.hour, "h").dt.floor("s")
    events[["station", "ts", "fare"]].to_parquet(folder / "trips.parquet")
    roster = pd.DataFrame({"station": range(1, 161), "name": [f"Dock {chr(97 + n % 26) * 3}" for n in range(160)]})
    roster.loc[99, "name"] = "Harbour"
    for n in range(6):
        roster[f"a long heading {n}"] = np.where(chain.kind == n, "Northern metropolitan", "Somewhere else entirely")
    roster.to_csv(folder / "roster.csv", index=False)
    settings = {"id": "station", "time": "ts", "period": "week", "by": "shape", "k": 4, "basis": 84, "restarts": 2}
    paths = {"events": "trips.parquet", "roster": "roster.csv", "out": "run"}
    settings |= {"value": "fare", "nouns": "stations,trips"} | {key: str(folder / at) for key, at in paths.items()}
    run_job("cluster", **settings)
    return folder / "run"


def focused_row(page):
    return page.evaluate("document.activeElement.sectionRowIndex")


@pytest.mark.parametrize("width", [1100, 400])
def test_the_first_screen_answers(opened, run, width):
    page = opened(run, width)
    assert page.inner_text("h1") == "160 stations in 4 groups, by when they are busy"
    assert in_view(page, "#overview svg") and in_view(page, ".findings li")
    assert width == 400 or in_view(page, "#front")
    front = page.inner_text("#front")
    assert not re.search("cluster|observation|event|--|dispersion", front) and "Who is in them" in front
    for group in summary(run)["groups"]:
        assert f"{group['short_name']} (group {group['name']}): {group['size']} stations" in front
    assert front.count("(2.50 per trip)") == 4
    assert not page.is_visible("#statistics")
    page.click("#analyst summary")
    assert page.is_visible("#statistics") and serious_faults(page) == []


def test_it_prints_on_two_pages_at_most(opened, run):
    assert 1 <= len(re.findall(rb"/Type /Page\b", opened(run).pdf(format="A4"))) <= 2


def test_tab_reaches_everything_in_order_and_leaves_the_page(opened, run):
    page = opened(run)
    page.focus("#analyst summary")
    page.keyboard.press("Enter")
    page.wait_for_selector("#scatter svg")
    stops = page.evaluate(TAB_STOPS)
    page.click("h1")
    reached = []
    for _ in range(stops + 1):
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.dataset.stop"))
    assert stops > 60 and reached == [*map(str, range(stops)), None]


def test_keys_move_on_from_a_clicked_row(opened, run):
    page = opened(run)
    page.click("#table tbody tr >> nth=2")
    for key, row in [("Tab", 3), ("PageDown", 13), ("ArrowUp", 12), ("Shift+Tab", 11)]:
        page.keyboard.press(key)
        assert focused_row(page) == row
    assert page.inner_text("#member h3") == column(page, 1)[2]
    page.keyboard.press("Space")
    assert page.inner_text("#member h3") == column(page, 1)[11]


def test_an_exact_match_wins_in_any_order(opened, run):
    page = opened(run)
    for _ in range(2):
        page.click("#table th >> nth=0")
    search(page, "600")
    page.keyboard.press("Backspace")
    page.keyboard.press("Enter")
    assert [text.split(" · ")[0] for text in column(page, 1)] == ["60", "160"]
    assert page.inner_text("#member h3") == "60 · Dock hhh"


def test_on_a_phone_the_results_and_the_card_follow_the_typing(opened, run):
    page = opened(run, 400)
    page.eval_on_selector("#search", "(box) => box.scrollIntoView({block: 'end'})")
    page.tap("#search")
    page.keyboard.type("harb")
    assert page.inner_text("#member h3") == "100 · Harbour"
    assert in_view(page, "#table tbody tr") and in_view(page, "#member h3")


def test_a_chart_gives_its_values_to_a_tap_and_to_keys(opened, run):
    phone = opened(run, 400)
    phone.tap("#overview .chart")
    phone.wait_for_timeout(200)
    assert phone.is_visible("#tip") and len(phone.inner_text("#tip").splitlines()) == 5
    phone.tap("h1")
    assert not phone.is_visible("#tip")

    page = opened(run)
    page.click("h1")
    page.keyboard.press("Tab")
    assert page.inner_text("#tip").startswith("Thu 12")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#tip").startswith("Thu 13")
    page.keyboard.press("Escape")
    assert not page.is_visible("#tip")


def test_a_quiet_saturday_shows_its_own_busy_hours(opened, run):
    page = opened(run)
    darkest = """(canvas) => Math.max(...canvas.getContext("2d").getImageData(0, 5, 24, 1).data
        .filter((_, n) => n % 4 === 3))"""
    assert page.eval_on_selector("#group-0 canvas", darkest) == 255
    assert "That day’s busiest hour" in page.inner_text("#group-0")


def test_six_roster_columns_leave_our_own_in_view(opened, run):
    page = opened(run)
    page.locator("#table thead").scroll_into_view_if_needed()
    assert page.locator("#table th.detail").count() == 6
    assert in_view(page, "#table th:has-text('Trips')") and in_view(page, "#table th:has-text('Unusual')")


def test_a_card_leads_to_the_five_most_like_it(opened, run):
    page, groups = opened(run), table(run).set_index("station").cluster
    search(page, str(TWINS[0]))
    alike = [int(text.split(" · ")[0]) for text in page.locator("#member .alike a").all_inner_texts()]
    assert len(alike) == 5 and alike[0] == TWINS[1] and set(groups[alike]) == {groups[TWINS[0]]}
    page.click("#member .alike a")
    assert page.inner_text("#member h3").startswith(f"{TWINS[1]} · ")


def test_an_outlier_whose_reason_names_hours_is_drawn_by_the_hour(opened, run):
    card = opened(run).locator("#outlier-cards .card").first
    card.locator("canvas").wait_for()
    assert card.inner_text().startswith(f"{ODD} · ") and re.search(r"Unusual: .*\d\d:00", card.inner_text())
    assert {"06:00", "12:00", "18:00"} <= set(card.locator("svg text").all_text_contents())
