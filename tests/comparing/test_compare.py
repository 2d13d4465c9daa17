from pathlib import Path

import dask.config
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nhpp_dask import InputError, load_run, run_job
from nhpp_dask.analysis.comparison.scatter import q_values
from tests.comparing.shops import HALFWAY, OPTIONS, PERIODS, START, changed, compared, later, shops
from tests.helpers import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def events():
    return shops()


@pytest.mark.parametrize(
    ("population", "options"),
    [
        ({}, {}),
        ({"moods": 0.5}, {"by": "rate"}),
        ({"each": 3000, "count": 12}, {"period": "week", "basis": 56}),
        ({"each": 3, "count": 4000, "moods": 0.5}, {"by": "rate"}),
    ],
    ids=["plain", "moody", "large", "tiny"],
)
def test_nothing_is_found_where_nothing_has_changed(population, options):
    runs = [compared(shops(seed=seed, **population), k=1, **options) for seed in range(3)]
    tables = pd.concat(run.comparison for run in runs)
    assert (tables.q_value <= 0.05).sum() <= 1 and tables.volume_changed.mean() <= 0.011
    assert [run.summary["comparison"]["traits"] for run in runs] == [[]] * 3


def test_members_that_changed_are_named_described_and_seen_to_flow(events):
    events = later(events, (events.shop == 4) & events.ts.dt.hour.between(7, 10), 9)
    events = later(events, (events.shop == 7) & (events.luck < 0.4), 3)
    run = compared(events)
    table, found = run.comparison.set_index("shop"), run.summary["comparison"]
    assert list(table) == [
        *("before", "after", "events_before", "events_after"),
        *("changed", "q_value", "volume_changed", "volume_ratio", "description"),
    ]
    assert changed(run) == [4, 7]
    assert (found["changed"], found["traits"]) == (2, [])
    assert "less of its events at 07:00-11:00" in table.description[4]
    assert table.query("before != after").index.tolist() == [4]
    assert found["flows"] == pd.crosstab(table.before, table.after).to_numpy().tolist()
    recount = pd.crosstab(events.shop, events.ts >= HALFWAY)
    np.testing.assert_array_equal(table[["events_before", "events_after"]], recount)
    assert found["volume_ratio"] == pytest.approx(recount[True].sum() / recount[False].sum())


def test_a_change_that_all_share_is_told_once_and_names_nobody(events):
    mornings = events.ts.dt.hour.between(7, 9)
    events = events[~(mornings & (events.ts >= HALFWAY) & (events.luck < 0.6))]
    run = compared(events)
    trait = run.summary["comparison"]["traits"][0]
    assert (trait["direction"], trait["from"], trait["to"]) == ("less", 7, 10)
    shares = mornings[events.index].groupby(events.ts >= HALFWAY).mean()
    assert (trait["others"], trait["share"]) == pytest.approx(shares.tolist(), abs=0.003)
    assert changed(run) == []


def test_members_of_one_period_are_listed_as_such(events):
    events = events[((events.shop != 0) | (events.ts < HALFWAY)) & ((events.shop != 1) | (events.ts >= HALFWAY))]
    run = compared(events, roster=pd.DataFrame({"shop": range(41)}))
    table = run.comparison.set_index("shop").loc[[0, 1, 40]]
    said = ["its volume fell to nothing", "its volume rose from nothing", "in neither period"]
    assert table.description.str.partition(",")[0].tolist() == said
    np.testing.assert_array_equal(table.volume_ratio, [0, np.inf, np.nan])
    assert table[["before", "after"]].isna().to_numpy().tolist() == [[False, True], [True, False], [True, True]]
    assert table.changed.tolist() == [True, True, False]


def test_time_that_was_not_watched_changes_nothing(events):
    whole = compared(events, by="rate").summary["comparison"]["volume_ratio"]
    days = pd.date_range(HALFWAY, periods=42)
    mornings = pd.DataFrame({"shop": 2, "start": days, "end": days + pd.Timedelta(hours=12)})
    outage = pd.DataFrame({"shop": [None], "start": [START], "end": [START + pd.Timedelta(days=3)]})
    roster = pd.DataFrame({"shop": range(40), "start": [START + pd.Timedelta(weeks=4 * (n < 10)) for n in range(40)]})
    run = compared(events, by="rate", unwatched=pd.concat([mornings, outage]), roster=roster)
    assert changed(run) == run.summary["comparison"]["traits"] == []
    assert run.summary["comparison"]["volume_ratio"] == pytest.approx(whole, rel=0.03)


def test_periods_apart_and_of_other_lengths_read_only_their_own_events(events, tmp_path):
    for week, own in events.groupby((events.ts - START).dt.days // 7):
        write(tmp_path / f"{week}.parquet", own.reset_index(drop=True))
    run = compared(tmp_path, before="2025-01-06/2025-02-03", after="2025-03-03/2025-04-28", value="luck")
    takings = events.luck[events.ts < "2025-02-03"].sum(), events.luck[events.ts >= HALFWAY].sum()
    assert run.summary["comparison"]["value_ratio"] == pytest.approx(takings[1] / 2 / takings[0])
    before, after = (events.ts < "2025-02-03").sum(), (events.ts >= HALFWAY).sum()
    assert run.summary["rows_used"] == before + after
    assert (run.summary["row_groups_skipped"], run.summary["empty_days"]) == (4, [])
    assert run.summary["comparison"]["volume_ratio"] == pytest.approx(after / 2 / before)


def test_a_change_of_marks_and_of_takings_is_seen(events):
    web = events.luck < np.where((events.shop == 5) & (events.ts >= HALFWAY), 0.6, 0.3)
    receipts = events.assign(channel=np.where(web, "web", "till"), receipt=events.index)
    run = compared(
        pd.concat([receipts.assign(paid=1.0), receipts.assign(paid=1.5)]),
        mark="channel",
        value="paid",
        event_id="receipt",
    )
    assert changed(run) == [5]
    assert "“web”" in run.comparison.description[5]
    np.testing.assert_array_equal(run.comparison.value_after, 2.5 * run.comparison.events_after)
    assert run.summary["comparison"]["before"]["value"] == 2.5 * (events.ts < HALFWAY).sum()


def test_a_move_in_space_is_seen(events):
    y = np.random.default_rng(1).random(len(events))
    x = events.luck ** np.where((events.shop == 6) & (events.ts >= HALFWAY), 3, 1)
    run = compared(events.assign(x=x, y=y), x="x", y="y", basis=1, space_basis=6, k=1, no_report=False)
    assert changed(run) == [6]
    assert "Who changed" in run.report()


def test_short_periods_are_said_to_be_so(events):
    events = later(events, events.shop == 4, 9)
    run = compared(events, before="2025-02-20/2025-03-03", after="2025-03-03/2025-04-28")
    assert "short_periods" in [notice["code"] for notice in run.summary["notices"]]
    assert changed(run) == []
    assert run.comparison.q_value.isna().all()


def test_a_saved_model_gives_the_groups_and_a_cluster_the_same_answer(events, cluster, tmp_path):
    events = later(events, events.shop == 4, 9).rename(columns={"shop": "changed"})
    write(tmp_path / "events/all.parquet", events)
    options = OPTIONS | {"id": "changed", "period": "day", "end": HALFWAY}
    fitted = run_job("cluster", events, out=tmp_path / "model", **options)
    here = compared(tmp_path / "events", id="changed", model=tmp_path / "model", out=tmp_path / "run")
    assert here.comparison.before.tolist() == fitted.assignments.cluster.tolist()
    assert here.comparison.query("changed").changed_id.tolist() == [4]
    pd.testing.assert_frame_equal(load_run(tmp_path / "run").comparison, here.comparison)
    with Client(cluster.address, set_as_default=False) as client, dask.config.set({"nhpp.block-bytes": 2**17}):
        there = compared(tmp_path / "events", id="changed", model=tmp_path / "model", client=client)
    pd.testing.assert_frame_equal(there.comparison, here.comparison)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"before": "2025-01-06"}, "two dates"),
        ({"before": "2025-03-03/2025-01-06"}, "after the first"),
        ({"before": "2025-01-06/2025-03-10"}, "must end no later"),
        ({"before": "2024-01-01/2024-03-01"}, "no events in the period of --before"),
        ({"per": "day"}, "no --per"),
        ({"period": "none"}, "--period day or week"),
    ],
)
def test_mistakes_are_named(events, options, message):
    with pytest.raises(InputError, match=message):
        compared(events[:20_000], **options)


def test_the_terminal_tells_it_in_order(cli, events):
    write("events.parquet", later(events, events.shop == 4, 9))
    line = "compare events.parquet --id shop --time ts --by shape -k 2 --before {before} --after {after} --out run"
    said = cli(line.format_map(PERIODS)).out.splitlines()
    assert [words.split()[0] for words in said[2:6]] == ["For", "No", "1", "4:"]
    assert {"comparison.parquet", "groups.parquet"} <= {path.name for path in Path("run").iterdir()}


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_are_scipys(p_values):
    def counted_at(thresholds):
        places = np.searchsorted(thresholds, p_values)
        return q_values(thresholds, np.bincount(places, minlength=len(thresholds)))[places]

    expected = stats.false_discovery_control(p_values)
    np.testing.assert_allclose(counted_at(np.union1d(p_values, [0.01, 0.3])), expected)
    assert (counted_at(np.linspace(0, 1, 11)) >= expected - 1e-12).all()
