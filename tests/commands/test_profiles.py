import json
import sqlite3
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.cluster import KMeans

from nhpp_dask import NHPPMixture, load_model, load_run, reduce_events, run_job
from nhpp_dask.analysis.profiles.learning import SPREAD, Trials, best_weights
from nhpp_dask.reduction import diary
from nhpp_dask.reduction.id_table import stable_hashes
from nhpp_dask.settings.values import allowed_hours
from tests.helpers import summary, table, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINE = "--id store --time ts --by shape -k 3 --no-report --profiles --out run"
START = pd.Timestamp("2025-01-06")
CUT = START + pd.Timedelta(weeks=6)
JOB = {"id": "who", "time": "ts", "k": 2, "basis": 24, "restarts": 2}


def visits(count=400, each=3.0, habit=0.6, bursts=1, seed=0):
    """Eight simulated weeks of customers, who make so large a share of their visits at a favourite hour."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(count), rng.poisson(8 * each, count))
    favourite = rng.integers(7, 21, count)
    hours = np.where(rng.random(len(who)) < habit, favourite[who] + rng.random(len(who)), rng.uniform(7, 21, len(who)))
    seconds = np.repeat(rng.integers(0, 56, len(who)) * 86400 + (3600 * hours).astype(int), bursts)
    seconds += rng.integers(0, 60, len(seconds)) * (bursts > 1)
    events = pd.DataFrame({"who": np.repeat(who, bursts), "ts": START + pd.to_timedelta(seconds, "s")})
    return events, favourite


def by_hour(events, hours=24):
    counts = pd.crosstab(events.who, (events.ts.dt.hour + 24 * events.ts.dt.day_of_week) % hours)
    return counts.reindex(columns=range(hours), fill_value=0)


def scores(run):
    return {own["method"]: own for own in run.summary["holdout"]["methods"]}


def verdicts(run):
    return {method: lead["verdict"] for method, lead in run.summary["holdout"]["leads"].items()}


@pytest.mark.parametrize(
    ("flags", "hours"),
    [("cluster --period day --auto", 24), ("nightly --period week --last 7d --as-of 2025-01-13", 168)],
)
def test_a_profile_follows_its_own_events_and_sums_to_its_level(cli, retail, flags, hours):
    cli(f"{flags} {retail}/events {LINE}")
    run, events = load_run("run"), pd.read_parquet(retail / "events")
    rates, periods = run.profiles.pivot(index="store", columns="t", values="rate"), 10 if hours == 24 else 1
    assert list(run.profiles) == ["store", "t", "rate"] and list(rates) == list(range(hours)) and rates.min().min() >= 0
    np.testing.assert_allclose(rates.sum(axis=1), run.assignments.events / periods)
    own = events[(events.store == run.assignments.store[run.assignments.events.idxmax()]) & (events.ts < "2025-01-13")]
    counted = np.bincount((own.ts.dt.hour + 24 * own.ts.dt.day_of_week) % hours, minlength=hours)
    assert np.corrcoef(counted, rates.loc[own.store.iloc[0]])[0, 1] > 0.95
    cli(f"predict {retail}/events --model run --profiles --no-report --out again")
    assert len(table("again", "profiles")) == 60 * hours


def test_a_late_opening_lowers_no_level(cli):
    write("a.parquet", store=np.arange(3000) % 3, ts=START + pd.to_timedelta(np.linspace(0, 10, 3000, False), "D"))
    pd.DataFrame({"store": [0, 1, 2], "start": [None, None, "2025-01-11"]}).to_csv("roster.csv", index=False)
    cli(f"cluster a.parquet {LINE} -k 1 --period day --roster roster.csv")
    np.testing.assert_allclose(table("run", "profiles").groupby("store").rate.sum(), 100)


def test_hours_that_were_seldom_watched_are_not_taken_for_quiet_ones():
    events, _ = visits(30, 400, habit=0)
    days = pd.date_range(START, periods=42)
    unwatched = pd.DataFrame({"who": 0, "start": days, "end": days + pd.Timedelta(hours=14)})
    events = pd.concat([events, visits(30, 100, habit=1)[0].query("who > 0")])
    run = run_job("cluster", events, profiles=True, unwatched=unwatched, **JOB | {"k": 1})
    rates = run.profiles.query("who == 0").set_index("t").rate
    assert rates.loc[7:13].mean() == pytest.approx(rates.loc[14:20].mean(), rel=0.15)


@pytest.mark.parametrize("form", ["exact", "on the hour", "marked", "plain numbers", "one week"])
def test_the_best_hour_is_the_favourite_one(form):
    events, favourite = visits(each=20 if form == "one week" else 3)
    options = {"mark": "channel"} if form == "marked" else {"period": 24} if form == "plain numbers" else {}
    events = events.assign(channel=np.where(events.index % 3, "web", "till"))
    if form == "on the hour":
        events["ts"] = events.ts.dt.floor("h")
    if form == "plain numbers":
        events["ts"] = (events.ts - START) / pd.Timedelta("1h")
    if form == "one week":
        events = events[events.ts < START + pd.Timedelta(weeks=1)]
    run = run_job("cluster", events, best_hour="any", **JOB, **options)
    assert (run.assignments.best_hour == favourite).mean() > 0.97
    assert 0.4 < run.assignments.best_share.mean() < 0.6 + 0.4 / 14  # some two dozen events are shrunk toward everyone


def test_the_best_hour_is_among_those_allowed_and_reaches_every_output(cli):
    write("events.parquet", visits()[0])
    line = "cluster events.parquet --id who --time ts -k 2 --period week --basis 28 --profiles --out run"
    cli(line, "--best-hour", "17:00-09:00", "--publish", "sqlite:///results.db")
    rates = table("run", "profiles").pivot(index="who", columns="t", values="rate")
    allowed = rates.loc[:, (rates.columns % 24 >= 17) | (rates.columns % 24 < 9)]
    found = table("run")
    assert found.best_hour.tolist() == allowed.idxmax(axis=1).tolist()
    np.testing.assert_allclose(found.best_share, allowed.max(axis=1) / rates.sum(axis=1))
    assert pd.read_csv("run/assignments.csv").best_hour.tolist() == found.best_hour.tolist()
    with sqlite3.connect("results.db") as connection:
        published = pd.read_sql("SELECT best_hour, best_share FROM nhpp_members ORDER BY who", connection)
    np.testing.assert_allclose(published, found[["best_hour", "best_share"]])


@given(st.integers(0, 23), st.integers(1, 23))
def test_a_span_allows_its_own_hours(start, length):
    span = f"{start:02}:00-{(start + length - 1) % 24 + 1:02}:00"
    assert allowed_hours(span) == [(start + hour) % 24 for hour in range(length)]


def test_bursts_do_not_pass_for_habits():
    events, _ = visits(habit=0, bursts=3)
    run = run_job("cluster", events, holdout="14d", **JOB)
    assert scores(run)["profiles"]["log_likelihood"] > scores(run)["everyone"]["log_likelihood"] - 0.01


def test_the_weights_are_stored_and_serve_predict_and_later_nights():
    events, _ = visits()
    fitted = run_job("cluster", events, best_hour="any", out="run", **JOB)
    few = run_job("predict", events[events.who < 3], model="run", best_hour="any", start=str(START), end="2025-03-03")
    pd.testing.assert_frame_equal(*(run.assignments[["best_hour", "best_share"]][:3] for run in (fitted, few)))

    def weights(folder):
        return json.loads(Path(folder, "model.json").read_text())["blend"]["weights"]

    write("events/all.parquet", events)
    night = {"best_hour": "any", "last": "56d", "force": True, "out": "nights", **JOB}
    first, second = (run_job("nightly", "events", as_of=day, **night) for day in ("2025-03-03", "2025-03-04"))
    assert weights(first.folder) == pytest.approx(weights("run"), rel=0.05) and weights(second.folder) == weights(
        first.folder
    )


def test_a_model_without_weights_learns_them_from_the_events_at_hand():
    events, favourite = visits()
    run_job("cluster", events, out="run", **JOB)
    assert (run_job("predict", events, model="run", best_hour="any").assignments.best_hour == favourite).mean() > 0.97
    rates = load_model("run").observation_rates(reduce_events(events, like=load_model("run")), np.arange(24) + 0.5)
    assert (rates.argmax(axis=1) == favourite).mean() > 0.95


def test_an_estimators_own_rates_are_the_profiles():
    events, _ = visits(habit=0.3)  # a smooth rate cannot follow a sharper spike
    X = reduce_events(events, id="who", time="ts", n_basis=24)
    rates = NHPPMixture(2, restarts=2).fit(X).observation_rates(X, (np.arange(24 * 20) + 0.5) / 20)
    profiles = run_job("cluster", events, profiles=True, **JOB).profiles.rate.to_numpy().reshape(-1, 24)
    assert np.abs(rates.reshape(-1, 24, 20).mean(axis=2) - profiles).sum() < 0.15 * profiles.sum()


@pytest.mark.parametrize("options", [{}, {"mark": "channel"}, {"event_id": "receipt"}])
def test_the_sampled_weeks_are_a_recount_in_any_layout(monkeypatch, options):
    events = visits(300)[0].assign(channel=lambda rows: rows.index % 3, receipt=lambda rows: rows.index)
    lines = pd.concat([events] * (2 if "event_id" in options else 1)).sample(frac=1, random_state=0)
    for number in range(5):
        write(f"events/{number}.parquet", lines[number::5].reset_index(drop=True))
    for owner in ("reduction.diary", "api.reducing"):
        monkeypatch.setattr(f"nhpp_dask.{owner}.SAMPLED", 40)
    with dask.config.set({"nhpp.block-bytes": 50_000}):
        X = reduce_events("events", id="who", time="ts", period="week", **options)
    sampled = np.array(X.keys.take(np.argsort(stable_hashes(X.keys))[: diary.SAMPLED])).astype(int)
    is_odd = (events.ts - pd.Timestamp(X.domain.origin, unit="us")).dt.days // 7 % 2 == 1
    for half, own in zip(X.account.weeks.halves(168, 7), (events[~is_odd], events[is_odd]), strict=True):
        np.testing.assert_array_equal(half, by_hour(own, 168).reindex(sampled, fill_value=0))


def test_the_weights_are_those_of_a_general_optimiser():
    rng = np.random.default_rng(0)
    trials = Trials(rng.poisson(3, 500), rng.random((500, 4)), rng.poisson(30, 50), 1 + rng.random((50, 4)))

    def loss(logs):
        parts, wholes = (np.log(own @ np.exp(logs)) for own in (trials.parts, trials.wholes))
        return trials.totals @ wholes - trials.events @ parts + logs @ logs / 2 / SPREAD**2

    trials.totals[0] += trials.events.sum() - trials.totals.sum()
    assert loss(np.log(best_weights(trials))) <= minimize(loss, np.zeros(4), method="Powell").fun + 1e-2


@pytest.mark.parametrize(("period", "hours"), [("day", 24), ("week", 168)])
def test_the_holdouts_baselines_are_a_recount(period, hours):
    events, _ = visits(each=1.0)
    events = events[(events.who > 20) | (events.ts >= CUT)]
    run = run_job("cluster", events, holdout="14d", best_hour="08:00-20:00", period=period, **JOB)
    known = by_hour(events[events.ts < CUT], hours)
    later = by_hour(events[events.ts >= CUT], hours).reindex(known.index, fill_value=0).to_numpy()
    found, known = run.summary["holdout"], known.to_numpy()
    assert (found["events"], found["members"], found["start"][:10]) == (
        later.sum(),
        later.any(axis=1).sum(),
        "2025-02-17",
    )

    def shares(counts):
        return counts / counts.sum(axis=-1, keepdims=True)

    everyone = shares(known.sum(axis=0) + 0.5)
    expected = {
        "everyone": np.tile(everyone, (len(known), 1)),
        "own_histogram": shares(known + found["shrinkage"] * everyone),
    }
    is_allowed = np.isin(np.arange(hours) % 24, range(8, 20))
    for method, own in expected.items():
        assert scores(run)[method]["log_likelihood"] == pytest.approx((later * np.log(own)).sum() / later.sum())
        chosen = later[np.arange(len(later)), (own * is_allowed).argmax(axis=1)]
        assert scores(run)[method]["best_hour_share"] == pytest.approx(chosen.sum() / later.sum())


def test_the_holdouts_kmeans_is_scikit_learns(retail):
    events = pd.read_parquet(retail / "events").rename(columns={"store": "who"})
    run = run_job("cluster", events, holdout="3d", **JOB | {"k": 3})
    known, later = (by_hour(events[rows]) for rows in (events.ts < "2025-01-13", events.ts >= "2025-01-13"))
    labels = KMeans(3, n_init=10, random_state=0).fit_predict(np.sqrt(known.div(known.sum(axis=1), axis=0)))
    pooled = known.groupby(labels).transform("sum") + 0.5
    expected = (later * np.log(pooled.div(pooled.sum(axis=1), axis=0))).sum().sum() / later.sum().sum()
    assert scores(run)["kmeans"]["log_likelihood"] == pytest.approx(expected)


def test_nothing_from_the_held_out_days_reaches_the_fits():
    events, _ = visits()
    run = run_job("cluster", events, holdout="14d", **JOB | {"k": "1:3"})
    earlier = run_job("cluster", events[events.ts < CUT], profiles=True, **JOB | {"k": "1:3"})
    rates = earlier.profiles.pivot(index="who", columns="t", values="rate")
    later = by_hour(events[events.ts >= CUT]).reindex(rates.index, fill_value=0)
    expected = (later * np.log(rates.div(rates.sum(axis=1), axis=0))).sum().sum() / later.sum().sum()
    assert scores(run)["profiles"]["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert run.summary["holdout"]["k"] == earlier.summary["k"]
    assert run.summary["events"] == len(events)


def test_the_holdout_says_plainly_what_does_not_help(cli):
    write("events.parquet", visits(habit=0)[0])
    said = cli("cluster events.parquet --id who --time ts -k 2 --basis 24 --holdout 2w --out run").out
    assert "better" not in verdicts(load_run("run")).values()
    assert [own["method"] for own in summary("run")["holdout"]["methods"]] == [
        *("everyone", "kmeans", "groups", "own_histogram", "profiles")
    ]
    for text in (said, Path("run/report.html").read_text()):
        assert "own_histogram" in text and text.count("hours no better than") + text.count("hours worse than") >= 2
    assert verdicts(run_job("cluster", visits(each=1)[0], holdout="2w", period="week", **JOB))["profiles"] == "better"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--profiles --period none", "needs --period day or week"),
        ("--best-hour any --period 12", "--best-hour is about the hours"),
        ("--best-hour 08:30-20:00", "whole hours"),
        ("--holdout 10d", "leaves nothing to fit"),
        ("--holdout 2d --per day", "no --per"),
        ("--holdout 2d --period none", "needs --period day or week"),
    ],
)
def test_what_cannot_be_made_is_refused_before_the_fit(cli, retail, flags, message):
    error = cli(f"cluster {retail}/events --id store --time ts --out run {flags}", code=2).err
    assert message in error and "fit: started" not in error


def test_long_profiles_are_a_folder_of_parts(cli, retail, monkeypatch):
    monkeypatch.setattr("nhpp_dask.runs.tables.MOST_ROWS_IN_ONE_FILE", 1000)
    monkeypatch.setattr("nhpp_dask.results.placing.PART_BYTES", 5000)
    cli(f"cluster {retail}/events {LINE}")
    assert len(list(Path("run/profiles.parquet").iterdir())) > 2 and Path("run/assignments.parquet").is_file()
    assert load_run("run").profiles.t.tolist() == list(range(24)) * 60
