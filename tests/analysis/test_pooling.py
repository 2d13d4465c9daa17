"""Heaped times, bursts, and the days of a week."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPClassifier, NHPPMixture, load_model, run_job
from nhpp_dask.simulate import Chain
from tests.analysis.planted import bursty, heaped
from tests.helpers import reduced

SHAPES = {"period": 24, "by": "shape", "auto": True}
CHAIN = Chain(300, 300, 3, 0.1, 0.45)
T = np.arange(0.025, 24, 0.05)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_events(X, start="2025-01-06"):
    times = pd.Timestamp(start) + pd.to_timedelta(np.concatenate(X), "h").round("s")
    return pd.DataFrame({"store": np.repeat(np.arange(len(X)), list(map(len, X))), "ts": times})


def over_a_week(X):
    rng = np.random.default_rng(0)
    return [x + 24 * rng.integers(7, size=len(x)) for x in X]


@pytest.mark.parametrize("rounding", [np.round, np.floor, np.ceil])
@pytest.mark.parametrize("step", [1, 1 / 2, 1 / 4, 1 / 12])
def test_heaps_are_noticed(step, rounding):
    found = reduced(as_events(heaped(CHAIN.arrays(), step, rounding))).heaping
    assert found.step == pytest.approx(step)
    if step == 1:
        assert found.lead == pytest.approx({np.round: 0.5, np.floor: 0, np.ceil: 1}[rounding], abs=0.05)


def test_heaps_are_noticed_in_a_week_in_minutes_and_in_a_window_that_starts_off_the_hour():
    X = heaped(CHAIN.arrays())
    assert reduced(as_events(over_a_week(X)), period="week").heaping.step == 1
    assert NHPPMixture(period=1440)._reduced([60 * x for x in X]).heaping.step == 60
    found = reduced(as_events(X), period="none", start="2025-01-06T05:20", end="2025-01-06T23:00").heaping
    assert (found.step, found.lead) == pytest.approx((1, 5 / 6))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda X: X,
        lambda X: bursty(X, 5),
        lambda X: [np.floor(60 * x) / 60 for x in X],
        lambda X: [np.r_[x, np.full(len(x) // 4, 9.0)] for x in X],
        lambda X: [(x - 0.06 * np.sin(2 * np.pi * x)) % 24 for x in X],
    ],
    ids=["exact", "bursts", "minutes", "an opening", "a timetable"],
)
def test_other_lumps_are_not_heaps(spoil):
    assert NHPPMixture(period=24)._reduced(spoil(CHAIN.arrays())).heaping is None


@pytest.mark.parametrize(("step", "rounding"), [(1, np.round), (1, np.floor), (1 / 2, np.round), (1 / 12, np.floor)])
def test_heaps_do_no_harm(step, rounding):
    X = CHAIN.arrays()
    exact, rounded = (NHPPMixture(3, **SHAPES).fit(own) for own in (X, heaped(X, step, rounding)))
    assert adjusted_rand_score(CHAIN.kind, rounded.labels_) > adjusted_rand_score(CHAIN.kind, exact.labels_) - 0.04
    overall = [model.weights_ @ model.rate(T) for model in (exact, rounded)]
    assert np.abs(overall[0] - overall[1]).sum() < 0.05 * overall[0].sum()


@pytest.mark.parametrize(("command", "auto"), [("cluster", False), ("cluster", True), ("train", False)])
def test_a_run_says_so_either_way(command, auto):
    job = {"k": 3} if command == "cluster" else {"labels": pd.DataFrame({"store": range(300), "label": CHAIN.kind})}
    run = run_job(
        command, as_events(heaped(CHAIN.arrays())), id="store", time="ts", period="day", auto=auto, by="shape", **job
    )
    (note,) = (warning for warning in run.summary["warnings"] if "rounded to the hour" in warning)
    assert ("Leave out --no-auto" in note) != auto
    assert not auto or max(group["dispersion"] for group in run.summary["groups"]) < 1.4


@pytest.mark.parametrize(("size", "hours"), [(3, 0), (10, 0.1), (25, 0.05)])
def test_bursts_leave_the_smoothing_on(size, hours):
    X = Chain(150, 30, 2, 0).arrays()
    plain, lumpy = (NHPPMixture(2, **SHAPES).fit(own) for own in (X, bursty(X, size, hours)))
    turns = [np.count_nonzero(np.diff(np.sign(np.diff(model.rate(T[120:420]))))) for model in (plain, lumpy)]
    assert lumpy.chosen_["smooth"] > plain.chosen_["smooth"] / 10 and turns[1] <= turns[0] + 6


def test_thin_days_share_their_shape_and_days_that_differ_keep_their_own():
    t, day = np.arange(0.05, 168, 0.1), Chain(1, 700, 1, 0, volume_spread=0).arrays()

    def spread(auto):
        model = NHPPMixture(period=168, window=(0, 168), n_basis=112, auto=auto, smooth=0.1).fit(over_a_week(day))
        rates = model.rate(t).reshape(7, -1)
        return np.std(rates / rates.mean(axis=1, keepdims=True), axis=0).mean()

    assert spread(auto=True) < spread(auto=False) / 2
    rng = np.random.default_rng(0)
    late_sundays = [np.concatenate([24 * d + rng.normal(17 if d == 6 else 9, 1.5, 300) for d in range(7)])]
    rates = NHPPMixture(period=168, window=(0, 168), auto=True).fit(late_sundays).rate([9, 17, 153, 161])[0]
    assert rates[1] < 0.03 * rates[0] and rates[2] < 0.03 * rates[3]


def test_a_classifier_by_week_is_as_good_as_by_day_and_survives_saving(tmp_path):
    chain = Chain(420, 15, 4, 0, volume_spread=0.3)
    X, y = over_a_week(chain.arrays()), chain.kind
    day, week = (NHPPClassifier(period=p, window=(0, 168), auto=True).fit(X[:32], y[:32]) for p in (24, 168))
    assert week.score(X[32:], y[32:]) > day.score(X[32:], y[32:]) - 0.03
    assert any(model.get("daily") for model in week.chosen_["models"])
    week.save(tmp_path)
    np.testing.assert_array_equal(load_model(tmp_path).predict_proba(X), week.predict_proba(X))
