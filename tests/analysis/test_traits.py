"""Traits are true of the raw events, and chance does not give them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from nhpp_dask import run_job
from nhpp_dask.analysis.description import chance
from nhpp_dask.simulate import Chain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONDAY = pd.Timestamp("2025-01-06")
SPACE = {"x": "x", "y": "y", "space_basis": 12}
DOMAINS = {
    "day": {"time": "ts", "period": "day"},
    "week": {"time": "ts", "period": "week"},
    "season": {"time": "ts"},
    "numbers": {"time": "hours"},
    "hours": {"time": "hours", "period": 24},
    "odd period": {"time": "hours", "period": 48},
    "floored": {"time": "hour", "period": "day", "resolution": "1h"},
    "floored, unstated": {"time": "hour", "period": "day"},
    "heaped": {"time": "heaped", "period": "day"},
    "place": SPACE,
    "globe": {"lon": "x", "lat": "y", "space_basis": 12},
    "place by day": {**SPACE, "time": "ts", "period": "day"},
}


def events_of(seed, kinds=3, members=12):
    """Each kind has an hour, a few days and a place of its own, over a common background."""
    rng = np.random.default_rng(seed)
    store = np.repeat(np.arange(kinds * members), rng.poisson(500 * rng.lognormal(0, 0.5, kinds * members)))
    kind, n = store % kinds, len(store)
    own = rng.random(n) < 0.5
    hour = np.where(own, rng.normal(rng.uniform(0, 24) + 5 * kind, 1.5), rng.normal(13, 4, n)) % 24
    day = np.where(own, rng.integers(0, 12, kinds)[kind] + rng.integers(0, 3, n), rng.integers(0, 14, n))
    x, y = np.where(own, rng.normal(rng.uniform(2, 8, (2, kinds))[:, kind], 0.8), rng.uniform(0, 10, (2, n)))
    ts = MONDAY + pd.to_timedelta(24 * day + hour, "h").floor("us")
    frame = pd.DataFrame({"store": store, "hours": 24 * day + hour, "ts": ts, "x": x, "y": y, "hour": ts.floor("h")})
    return frame.assign(heaped=frame.ts.where(rng.random(n) < 0.6, frame.ts.dt.round("h")))


def within(frame, trait, options):
    inside = np.ones(len(frame), dtype=bool)
    time = frame[options["time"]] if "time" in options else None
    if "box" in trait:
        inside &= frame.x.between(*trait["box"][::2]) & frame.y.between(*trait["box"][1::2])
    if "from" in trait:
        hours = time if time.dtype == float else (time - MONDAY) / pd.Timedelta("1h")
        day, after = np.divmod((hours - trait["from"]) % 168, 24)
        inside &= day.isin(trait["days"]) & (after < ((trait["to"] - trait["from"]) % 24 or 24))
    if "start" in trait:
        time = time % options["period"] if "period" in options else time
        after, before = time >= trait["start"], time < trait["end"]
        inside &= after & before if trait["start"] < trait["end"] else after | before
    return inside


@pytest.mark.parametrize("name", DOMAINS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 1000))
def test_every_trait_can_be_recounted(name, seed):
    frame, options = events_of(seed), DOMAINS[name]
    labels = pd.DataFrame({"store": range(36), "label": np.arange(36) % 3})
    for group in run_job("train", frame, id="store", labels=labels, by="shape", **options).summary["groups"]:
        own = frame.store % 3 == group["name"]
        assert group["traits"]
        for trait in group["traits"]:
            inside = within(frame, trait, options)
            counted = inside[own].mean(), inside[~own].mean()
            assert (trait["share"], trait["others"]) == pytest.approx(counted, abs=0.03 if "box" in trait else 0.012)
            assert (trait["direction"] == "more") == (counted[0] > counted[1])
        for stretch in group["busiest"] if "ts" in options.values() and "x" not in options else ():
            even = pd.DataFrame({"ts": pd.date_range(MONDAY, periods=14 * 96, freq="15min")})
            assert within(frame, stretch, options)[own].mean() > 1.1 * within(even, stretch, options).mean()


def frame_of(chain, lines=1):
    store, hours = chain.draw()
    return pd.DataFrame({"store": np.repeat(store, lines), "t": np.repeat(hours, lines)})


def claims(summary):
    return [group for group in summary["groups"] if group["traits"] or "volume" in group]


@pytest.mark.parametrize("chain", [Chain(12, 3000, 1, 0.4), Chain(60, 300, 6, 0.2, volume_spread=2)])
def test_random_labels_give_no_traits(chain):
    frame, found = frame_of(chain), 0
    for seed in range(20):
        shuffled = np.random.default_rng(seed).permutation(chain.stores) % (2 + seed % 3)
        labels = pd.DataFrame({"store": range(chain.stores), "label": shuffled})
        summary = run_job("train", frame, id="store", time="t", period=24, basis=24, labels=labels).summary
        found += bool(claims(summary))
    assert found <= 1 and all("much like the others" in group["description"] for group in summary["groups"])


@pytest.mark.parametrize(("by", "lines"), [("shape", 1), ("shape", 5), ("rate", 1)])
def test_clusters_cut_from_noise_have_no_traits(by, lines):
    frame = frame_of(Chain(600, 60, 1, 0, volume_spread=0), lines)
    options = {"id": "store", "time": "t", "period": 24, "by": by, "restarts": 1}
    assert not claims(run_job("cluster", frame, k=3, **options).summary)
    assert run_job("cluster", frame, k=1, **options).summary["most_different"] == []


def test_true_groups_have_traits_and_thin_members_are_counted():
    frame = frame_of(Chain(500, 100, 4, volume_spread=2))
    run = run_job("cluster", frame, id="store", time="t", period=24, by="shape", k=4)
    assert len(claims(run.summary)) == 4
    few, events = run.summary["too_few_events"], run.assignments.events
    assert (events == 1).sum() / 2 < few["observations"] <= (events < few["under"]).sum() < 150


def test_a_later_opening_is_no_trait():
    """By raw shares the late stores differ. In the time that they were watched, they do not."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"store": rng.integers(0, 30, 30_000), "t": rng.uniform(0, 100, 30_000)})
    labels = pd.DataFrame({"store": range(30), "label": np.arange(30) % 2})
    roster = pd.DataFrame({"store": range(30), "start": 50.0 * labels.label})
    assert not claims(run_job("train", frame, id="store", time="t", labels=labels, roster=roster).summary)


def test_with_one_cluster_those_that_differ_most_are_named():
    rng = np.random.default_rng(0)
    store = rng.integers(0, 30, 90_000)
    lunch = (store == 7) & (rng.random(len(store)) < 0.2)
    frame = pd.DataFrame(
        {"store": store, "t": np.where(lunch, rng.uniform(11, 14, len(store)), rng.uniform(6, 22, len(store)))}
    )
    run = run_job("cluster", frame, id="store", time="t", period=24, by="shape", k=1)
    (odd,) = run.summary["most_different"]
    assert odd["name"] == "7" and odd["description"].startswith("more of its events at 11:00-14:00 than the others, 3")
    assert odd["description"] in run.report()


def test_the_scores_agree_with_scipy():
    rng = np.random.default_rng(0)
    values, group = np.r_[rng.normal(1, 1, 15), rng.normal(0, 1, 15)], np.arange(30) // 15
    values[15:] *= values[:15].std() / values[15:].std()
    expected = stats.norm.isf(stats.ttest_ind(values[:15], values[15:], alternative="greater").pvalue)
    assert chance.of_scatter(values, np.ones(30), group, 0) == pytest.approx(expected, rel=0.01)
    deviance = stats.chi2_contingency([[30, 70], [100, 100]], correction=False, lambda_="log-likelihood").statistic
    assert chance.of_counts(30, 100, 100, 200) == pytest.approx(-np.sqrt(deviance))
    assert chance.of_dispersion(np.full(40, 1.5), np.ones(40)) == pytest.approx(
        stats.norm.isf(stats.chi2.sf(60, 40)), abs=0.01
    )
