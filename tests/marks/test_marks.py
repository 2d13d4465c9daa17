"""Marks, against separate fits, the run without them, and planted groups."""

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, load_model, reduce_events, run_job
from nhpp_dask.simulate import Chain
from tests.helpers import reduced, sums, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONDAY, HOURS = pd.Timestamp("2025-01-06"), np.arange(0.25, 24, 0.5)
READING = {"id": "store", "time": "ts", "period": "day", "basis": 24}


def crossed(stores=24, events=300, seed=0):
    """Both kinds have the same hours and the same mix. One has mark a in the morning, and the other in the evening."""
    rng = np.random.default_rng(seed)
    store = np.repeat(np.arange(stores), events)
    late, place = rng.random(len(store)) < 0.5, rng.normal(size=(2, len(store)))
    hours = 24 * rng.integers(0, 8, len(store)) + rng.normal(9 + 8 * late, 1.5).clip(0, 23.9)
    mark = np.where((late == store % 2) == (rng.random(len(store)) < 0.8), "a", "b")
    ts = MONDAY + pd.to_timedelta(hours, "h").floor("s")
    return pd.DataFrame({"store": store, "ts": ts, "kind": mark, "x": place[0] + 2 * (mark == "a"), "y": place[1]})


def clustered(events, **options):
    return run_job("cluster", events, **{**READING, "mark": "kind", "by": "shape", "k": 2, **options})


@pytest.mark.parametrize("auto", [False, True])
def test_one_mark_is_the_run_without_marks(auto):
    events = crossed().assign(kind="only")
    marked, plain = clustered(events, auto=auto), clustered(events, auto=auto, mark=None)
    pd.testing.assert_frame_equal(marked.assignments, plain.assignments)
    pd.testing.assert_frame_equal(marked.rates.drop(columns="mark"), plain.rates)
    assert marked.model.marks_ == ["only"] and "only" in marked.report()


def test_without_smoothing_each_marks_rate_is_its_own_fit():
    events = crossed()
    model = NHPPMixture(auto=False).fit(reduced(events, mark="kind", basis=24))
    for mark, rate in zip(model.marks_, model.mark_rates(HOURS)[0], strict=True):
        alone = NHPPMixture(auto=False).fit(reduced(events[events.kind == mark], basis=24))
        np.testing.assert_allclose(rate, alone.rate(HOURS)[0], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(model.mark_rates(HOURS).sum(axis=1), model.rate(HOURS))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"auto": True, "k": "1:3"},
        {"period": "week", "basis": 56, "auto": True},
        {"period": None, "basis": 80},
        {"by": "rate"},
        {"x": "x", "y": "y", "space_basis": 5, "basis": 6, "refine": 1, "restarts": 2},
    ],
    ids=str,
)
def test_groups_that_differ_only_in_which_mark_comes_when(options, tmp_path):
    events = crossed()
    run = clustered(events, out=tmp_path / "run", **options)
    assert ari(run.assignments.cluster, np.arange(24) % 2) == 1
    assert run.rates.groupby(["component", "mark"]).size().nunique() == 1 and set(run.rates.mark) == {"a", "b"}
    model = load_model(tmp_path / "run")
    np.testing.assert_allclose(model.score_samples(reduce_events(events, like=model)), run.assignments.log_likelihood)


def test_traits_name_their_mark_and_can_be_recounted():
    events = crossed()
    run, hours = clustered(events), events.ts.dt.hour + events.ts.dt.minute / 60
    for group in run.summary["groups"]:
        own = events.store.map(run.assignments.cluster) == group["name"]
        assert group["mix"] == pytest.approx(events.kind[own].value_counts(normalize=True).sort_index(), abs=1e-3)
        assert "in “" in group["description"] and len(group["traits"]) == 2
        for trait in group["traits"]:
            inside = (events.kind == trait["mark"]) & hours.between(trait["from"], trait["to"], "left")
            assert (trait["share"], trait["others"]) == pytest.approx(
                (inside[own].mean(), inside[~own].mean()), abs=0.005
            )


def test_a_mark_that_is_noise_costs_little_and_is_no_trait():
    chain = Chain(300, 60, 3, overlap=0.3)
    store, hours = chain.draw()
    events = pd.DataFrame(
        {"store": store, "ts": hours, "kind": np.random.default_rng(0).geometric(0.5, len(store)) % 5}
    )
    marked, plain = (clustered(events, period=24, k=3, auto=True, mark=mark) for mark in ("kind", None))
    truth = chain.kind[plain.assignments.store]
    assert ari(truth, marked.assignments.cluster) > ari(truth, plain.assignments.cluster) - 0.02
    assert not any("mark" in trait for group in marked.summary["groups"] for trait in group["traits"])


def cases(seed=0):
    """Every case has each step once, at times that say nothing. Only some have the last two steps."""
    rng, steps = np.random.default_rng(seed), np.where(np.arange(200) % 4, 6, 4)
    store = np.repeat(np.arange(200), steps)
    kind = np.concatenate([np.arange(count) for count in steps])
    return pd.DataFrame({"store": store, "kind": kind, "ts": rng.uniform(0, 24, len(store))}), steps


def test_a_mix_that_is_steadier_than_chance_is_clustered_by_itself(tmp_path):
    events, steps = cases()
    run = clustered(events, period=24, auto=True, out=tmp_path / "run")
    assert ari(steps, run.assignments.cluster) == 1 and run.summary["chosen"]["sees"] == "mix"
    assert run.model.marks_ == list(range(6))
    assert "groups, by their mix of “kind”</h1>" in (tmp_path / "run/report.html").read_text()
    one_step = run_job("predict", events[events.kind == 0], model=tmp_path / "run").assignments
    assert one_step.probability.max() < 0.7  # 0.6 by Bayes' rule, with equal priors
    assert run_job("predict", events, model=tmp_path / "run").assignments.cluster.equals(run.assignments.cluster)


def test_a_stack_weighs_mix_and_timing_and_is_saved_whole(tmp_path):
    events = crossed(events=40)
    X, y = reduced(events, mark="kind", basis=12), np.arange(24) % 2
    model = NHPPClassifier(auto=True, by="shape").fit(X, y)
    model.save(tmp_path / "model.json")
    new = reduce_events(crossed(events=40, seed=1), like=model)
    assert model.score(new, y) > 0.95
    np.testing.assert_allclose(load_model(tmp_path / "model.json").predict_proba(new), model.predict_proba(new))
    assert model.observation_rates(new, HOURS).shape == (24, 48) and model.transform(new).shape == (24, 2)


@pytest.mark.parametrize("events", [4, 300, 3000])
@pytest.mark.parametrize("options", [{}, {"resolution": "1min"}, {"per": "day"}], ids=str)
def test_sums_are_those_of_each_marks_events_side_by_side(events, options):
    frame = crossed(6, events)
    X = reduced(frame, mark="kind", **options)
    for mark, own in zip("ab", np.split(sums(X), 2, axis=1), strict=True):
        alone = reduced(frame[frame.kind == mark], **options)
        rows = pd.MultiIndex.from_frame(X.ids).get_indexer(pd.MultiIndex.from_frame(alone.ids))
        np.testing.assert_allclose(own[rows], sums(alone), atol=1e-9)
        assert own.sum() == pytest.approx((frame.kind == mark).sum())


def test_exact_likelihoods_are_those_of_each_event():
    events = crossed()
    run = clustered(events, k=1, by="rate", auto=False, exact=True)
    rates = run.model.mark_rates(events.ts)[0][(events.kind == "b").to_numpy(int), np.arange(len(events))]
    expected = np.log(rates).reshape(24, -1).sum(axis=1) - 8 * run.model.rate(np.arange(0.005, 24, 0.01)).mean() * 24
    np.testing.assert_allclose(run.assignments.log_likelihood, expected, rtol=1e-6)


def test_layout_types_blanks_and_receipts(tmp_path):
    events = crossed().assign(kind=lambda frame: frame.kind.map({"a": 1, "b": 20}).where(frame.index % 9 > 0))
    whole = reduced(events, mark="kind")
    assert whole.domain.marks == ("1", "20", "(blank)")
    for kind, own in events.sample(frac=1, random_state=0).groupby("kind", dropna=False):
        write(
            tmp_path / f"kind={'__HIVE_DEFAULT_PARTITION__' if pd.isna(kind) else int(kind)}/a.parquet",
            own[["store", "ts"]].reset_index(drop=True),
        )
    np.testing.assert_array_equal(sums(reduced(tmp_path, mark="kind")), sums(whole))
    lines = events.assign(receipt=events.index // 3)
    assert reduced(lines, mark="kind", event_id="receipt").events.sum() == len(
        lines.drop_duplicates(["receipt", "kind"])
    )


def test_workers_and_blocks_change_nothing(cluster):
    from distributed import Client

    events = crossed()
    alone = clustered(events).assignments
    with Client(cluster.address) as client, dask.config.set({"nhpp.block-bytes": 2**14, "nhpp.gather-limit": 0}):
        pd.testing.assert_frame_equal(clustered(events, client=client).assignments, alone, rtol=1e-6)


def test_rare_marks_are_pooled_and_other_columns_refused():
    events, rng = crossed(), np.random.default_rng(0)
    X = reduced(events.assign(kind=rng.zipf(1.5, len(events)) % 200), mark="kind", basis=8)
    assert len(X.domain.marks) == 32 and X.domain.marks[-1] == "(other)" and "pooled" in X.account.warnings[0]
    assert sums(X).sum() == pytest.approx(len(events))
    for values, remedy in ((events.x.round(1), "bands"), (events.index, "--event-id")):
        with pytest.raises(InputError, match=remedy):
            reduced(events.assign(kind=values), mark="kind")
    with pytest.raises(InputError, match="another role"):
        reduced(events, mark="store")


def test_predict_copes_with_marks_that_appear_or_vanish(tmp_path):
    events = crossed().assign(kind=lambda frame: frame.kind.where(frame.index % (3 + frame.store % 2 * 7) > 0, "c"))
    before = clustered(events, out=tmp_path / "run").assignments.cluster
    run = run_job("predict", events.replace({"kind": {"c": "new"}}), model=tmp_path / "run", exact=True)
    assert run.assignments.cluster.equals(before)
    assert run.summary["rows_left_out"]["unknown_mark"] == (events.kind == "c").sum()
    assert [
        "'new'" in run.summary["warnings"][0],
        "'c'. They were taken as not recorded" in run.summary["warnings"][1],
    ] == [True] * 2
    with pytest.raises(InputError, match="fitted with marks"):
        run_job("predict", events, model=tmp_path / "run", mark="")


def test_a_new_mark_costs_a_night_no_reading_and_no_numbers(tmp_path):
    events, runs = crossed(), []
    events.loc[(events.ts >= "2025-01-13") & (events.index % 5 == 0), "kind"] = "new"
    for day, own in events.groupby(events.ts.dt.day):
        write(tmp_path / f"events/{day}.parquet", own.reset_index(drop=True))
    for as_of in ("2025-01-13", "2025-01-14"):
        options = {**READING, "mark": "kind", "by": "shape", "k": 2, "last": "7d", "as_of": as_of, "profiles": True}
        runs.append(run_job("nightly", tmp_path / "events", out=tmp_path / "out", **options))
    assert runs[1].assignments.cluster.equals(runs[0].assignments.cluster) and runs[1].model.marks_ == ["a", "b", "new"]
    assert (
        runs[1].summary["nightly"]["state"]["files_read"] == 1 and "are new: 'new'" in runs[1].summary["warnings"][-1]
    )
    assert runs[1].profiles.rate.sum() == pytest.approx(runs[1].summary["events"] / 7)
