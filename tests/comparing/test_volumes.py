from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import load_run
from tests.comparing.shops import HALFWAY, changed, compared, shops
from tests.helpers import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def thinned(events, rows, kept):
    """With only that share of those `rows` that are in the second period."""
    return events[~rows | (events.ts < HALFWAY) | (events.luck < kept)]


@pytest.mark.parametrize("by", ["shape", "rate"])
def test_a_member_that_faded_vanished_or_grew_is_named(by):
    events = shops(each=30)
    events = thinned(thinned(events, events.shop == 3, 0.1), events.shop == 5, 0)
    events = events[(events.shop != 8) | (events.ts >= HALFWAY) | (events.luck < 0.1)]
    run = compared(events, by=by)
    table, found = run.comparison.set_index("shop"), run.summary["comparison"]
    assert changed(run) == table.query("volume_changed").index.tolist() == [3, 5, 8]
    assert (found["faded"], found["grew"], found["volume_tested"]) == (2, 1, 40)
    np.testing.assert_allclose(table.volume_ratio, table.events_after / table.events_before)
    for shop, words in {3: "fell by", 5: "fell to nothing", 8: "rose"}.items():
        assert table.description[shop].startswith(f"its volume {words}")


def test_most_small_members_that_fade_are_named_and_few_others():
    events = shops(count=2000, each=2.5, moods=0.5)
    table = compared(thinned(events, events.shop < 200, 0.1), k=1).comparison.set_index("shop")
    assert table.volume_changed[:200].mean() > 0.8
    assert table.volume_changed[200:].mean() < 0.012


def test_a_fall_that_everyone_shares_and_a_wild_members_swings_name_nobody():
    events = shops()
    week = (events.ts - events.ts.min()).dt.days // 7
    events = thinned(events, events.shop >= 0, 0.4)
    assert changed(compared(events[(events.shop != 2) | week[events.index].isin([0, 2, 3, 5, 6, 9])])) == []


def test_the_interval_of_the_overall_ratio_allows_for_the_weather():
    runs = [compared(shops(8, 200, seed), k=1, auto=False, value="luck").summary["comparison"] for seed in range(20)]
    for key in ("volume_ratio", "volume_ratio_in_both", "value_ratio"):
        low, high = np.array([run[f"{key}_interval"] for run in runs]).T
        assert ((low < 1) & (high > 1)).sum() >= 17
        assert 0.15 < np.median(high - low) < 0.35


def test_each_value_of_an_attribute_has_its_own_change(cli):
    events = shops(count=200, each=30)
    events = thinned(events, events.shop < 60, 0.7)
    write("events.parquet", events)
    about = pd.DataFrame({"shop": range(60), "mailed": "yes"})
    about.merge(pd.DataFrame({"shop": range(200), "coin": ["a", "a", "b", "b"] * 50}), "right").to_csv(
        "about.csv", index=False
    )
    line = "--id shop --time ts -k 1 --basis 24 --before 2025-01-06/2025-03-03 --after 2025-03-03/2025-04-28"
    said = cli(f"compare events.parquet {line} --attributes about.csv --out run").out

    mailed, coin = load_run("run").summary["volume_by_attribute"]
    assert [(own["name"], own["differs"]) for own in (mailed, coin)] == [("mailed", True), ("coin", False)]
    recount = pd.crosstab(events.shop >= 60, events.ts >= HALFWAY)
    assert [(own["value"], own["members"]) for own in mailed["values"]] == [("yes", 60), ("(blank)", 140)]
    np.testing.assert_allclose([own["volume_ratio"] for own in mailed["values"]], recount[True] / recount[False])
    assert all(own["interval"][0] < own["volume_ratio"] < own["interval"][1] for own in mailed["values"])
    for text in (said, Path("run/report.html").read_text()):
        assert "does not show a cause" in text and "95% interval" in text
