"""Finding a member by real keys and taps, and what its card then says."""

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import run_job
from nhpp_dask.simulate import FIRST_DAY, Chain
from tests.comparing.shops import PERIODS, later, shops
from tests.helpers import summary, table, write
from tests.report.pages import CUT_OFF, in_view, page_data, search, serious_faults

SAMPLE, TINY = 40, 7


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """600 customers, of whom the page holds a sample. One of those has two events."""
    folder = tmp_path_factory.mktemp("customers")
    customer, hours = Chain(600, 150, kinds=2, volume_spread=0.3).draw()
    tiny = np.sort(np.random.default_rng(0).choice(600, SAMPLE, replace=False))[TINY]
    customer, hours = np.r_[customer[customer != tiny], tiny, tiny], np.r_[hours[customer != tiny], 9.8, 16.4]
    events = pd.DataFrame({"customer": customer, "ts": pd.Timestamp(FIRST_DAY) + pd.to_timedelta(hours, "h")})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nhpp_dask.results.members.SAMPLE", SAMPLE)
        run_job("cluster", events, id="customer", time="ts", k=2, out=str(folder / "run"))
    return folder / "run"


def test_an_id_that_the_page_lacks_never_opens_another_members_card(opened, run):
    held = page_data(run)["members"]["id"]
    missing = next(own[:-1] for own in held if len(own) == 3 and own[:-1] not in held)
    page = opened(run)
    search(page, missing)
    page.keyboard.press("Enter")
    assert page.inner_text("#member h3") == "Not on this page" and "assignments.csv" in page.inner_text("#member")
    assert page.locator("#table tr.chosen").count() == 0 < page.locator("#table tbody tr").count()
    search(page, held[-1])
    assert page.inner_text("#member h3") == held[-1]
    search(page, held[-1] + "x")
    assert page.inner_text("#member h3") == "Not on this page"


def test_every_member_that_the_page_names_is_on_it(opened, run):
    page, typical = opened(run), [name for group in summary(run)["groups"] for name in group["typical"]]
    assert len(typical) == 6 and page.locator("span[data-member]:not(:has(a))").count() == 0
    page.click(f"#group-1 a >> text='{typical[-1]}'")
    assert page.inner_text("#member h3") == typical[-1]


def test_a_member_with_two_events_is_too_few_to_place_and_the_others_have_a_probability(opened, run):
    rows, page = table(run).set_index("customer"), opened(run)
    (tiny,) = rows.index[rows.events == 2]
    search(page, str(tiny))
    assert "It has 2 events, which is too few to place." in page.inner_text("#member")
    assert " is in " not in page.inner_text("#member") and "Too few events" in page.inner_text("#table tr.chosen")
    search(page, sure := summary(run)["groups"][0]["typical"][0])
    assert f"(group 0), with a probability of {rows.probability[int(sure)]:.0%}" in page.inner_text("#member")


def test_back_returns_to_the_link_by_keys(opened, run):
    page, link = opened(run), "#group-1 span[data-member] a >> nth=1"
    page.focus(link)
    page.keyboard.press("Enter")
    first = page.inner_text("#member h3")
    page.focus("#member .alike a >> nth=0")
    page.keyboard.press("Enter")
    assert page.inner_text("#member h3") != first
    page.go_back()
    page.wait_for_selector(f"#member h3 >> text='{first}'")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # on the card's own button
    page.wait_for_selector("#group-1 a:focus")
    assert page.inner_text("a:focus") == first and in_view(page, "a:focus") and page.url.endswith("report.html")


def test_on_a_phone_a_card_opens_at_its_heading(opened, run):
    page = opened(run, 400)
    page.set_viewport_size({"width": 400, "height": 480})
    page.tap(".findings span[data-member] a >> nth=0")
    assert in_view(page, "#member h3") and page.evaluate(CUT_OFF) == [] and serious_faults(page) == []
    page.tap("#member .back")
    page.wait_for_selector(".findings a:focus")
    assert in_view(page, "a:focus")


def test_a_comparison_names_who_moved_and_draws_both_of_its_periods(cli, opened, monkeypatch):
    monkeypatch.setattr("nhpp_dask.results.members.SAMPLE", 2)
    events = shops(12)
    write("events.parquet", events := later(events, events.shop == 4, 9))
    cli(
        "compare events.parquet --id shop --time ts -k 2 --before {before} --after {after} --out run".format_map(
            PERIODS
        )
    )
    page, own = opened(), table("run", "comparison").set_index("shop").loc[4]
    assert page.locator("#flows ~ .scroll >> nth=0 >> tbody tr >> nth=-1 >> td").all_inner_texts()[1:] in (
        ["5", "7", "12"],
        ["7", "5", "12"],
    )
    page.click("#moved + .scroll a")
    card = page.inner_text("#member")
    assert page.inner_text("#member h3") == "4" and f"(group {own.before}) before, and in" in card
    assert f"(group {own.after}) after" in card and own.before != own.after

    page.focus("#member .chart")
    for _ in range(24 - 18):  # from noon back to 09:00
        page.keyboard.press("ArrowLeft")
    drawn = dict(line.split(": ") for line in page.inner_text("#tip").splitlines()[1:])
    at_nine = events.ts[(events.shop == 4) & (events.ts.dt.hour == 9) & (events.ts.dt.minute < 30)]
    before = (at_nine < PERIODS["after"][:10]).sum()
    counted = {"Before": 2 * before / 56, "After": 2 * (len(at_nine) - before) / 56}
    assert {name: float(rate) for name, rate in drawn.items()} == pytest.approx(counted, rel=0.05, abs=0.3)


def test_a_typical_member_was_never_misclassified(cli):
    store, hours = Chain(40, 400, kinds=2, volume_spread=0).draw()
    write("a.parquet", store=store, ts=pd.Timestamp(FIRST_DAY) + pd.to_timedelta(hours, "h"))
    pd.DataFrame({"store": range(40), "label": np.arange(40) % 2}).to_csv("labels.csv", index=False)
    cli("cv a.parquet --id store --time ts --labels labels.csv --no-auto --repeats 3 --no-report --out run")
    rows = table("run").set_index("store")
    assert rows.misclassified.mean() > 0.3
    for group in summary("run")["groups"]:
        typical = rows.loc[list(map(int, group["typical"]))]
        assert len(typical) and (typical.true_label == group["name"]).all() and not typical.misclassified.any()
