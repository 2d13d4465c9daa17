import json

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score, log_loss

from nhpp_dask import NHPPClassifier, NHPPMixture, load_model, run_job
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.model import em
from nhpp_dask.results.placing import apply_model
from nhpp_dask.settings.model import Classifying, Fitting
from nhpp_dask.simulate import Chain
from tests.analysis.planted import continuum
from tests.helpers import DAILY, summary, table, write, write_chain
from tests.nightly.nights import date, published

SHAPES = {"period": 24, "by": "shape"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("varied")
    write_chain(folder, Chain(120, 2500, kinds=3, noise=0.25, overlap=0.4, volume_spread=0.6), days=9)
    return folder


def test_own_patterns_neither_mislead_nor_make_it_too_sure():
    chain = Chain(600, 3000, 4, noise=0.2, overlap=0.72, volume_spread=0.5)
    X = chain.arrays()
    model, plain = NHPPMixture(4, **SHAPES).fit(X), NHPPMixture(4, **SHAPES, auto=False).fit(X)
    assert adjusted_rand_score(chain.kind, model.labels_) > max(
        0.85, adjusted_rand_score(chain.kind, plain.labels_) + 0.1
    )
    right = pd.crosstab(model.labels_, chain.kind).max(axis=1).sum() / 600
    assert model.predict_proba(X).max(axis=1).mean() == pytest.approx(right, abs=0.04)
    assert (model.chosen_["variation"], model.chosen_["segments"], model.converged_) == (True, False, True)
    drawn = NHPPMixture(4, **SHAPES).fit(model.sample(400)[0])
    assert drawn.chosen_["dispersion"] == pytest.approx(model.chosen_["dispersion"], rel=0.4)


def test_poisson_data_keep_the_poisson_model():
    chain = Chain(500, 40, 4, noise=0, overlap=0.3)
    model, plain = (NHPPMixture(4, **{**SHAPES, "auto": auto}).fit(chain.arrays()) for auto in (True, False))
    assert not model.chosen_["variation"]
    assert adjusted_rand_score(chain.kind, model.labels_) > adjusted_rand_score(chain.kind, plain.labels_) - 0.01


@pytest.mark.parametrize(
    ("X", "k", "case", "words"),
    [
        (Chain(200, 2000, 3, 0.15).arrays, 3, "groups", "3 distinct groups"),
        (Chain(200, 300, 2, 0).arrays, 2, "groups", "2 distinct groups"),
        (continuum, 2, "continuum", "no gaps"),
        (Chain(200, 2000, 1, 0.2).arrays, 1, "none", "each in its own way"),
        (Chain(200, 2000, 1, 0).arrays, 1, "none", "no groups"),
    ],
)
def test_the_three_cases_are_told_apart(X, k, case, words):
    choice = NHPPMixture("1:4", **SHAPES).fit(X()).selection_
    assert (choice["k"], choice["case"]) == (k, case)
    assert words in choice["reason"] and f" {choice['runner_up']}" in choice["reason"]


def test_segments_keep_their_true_rates_and_survive_saving(tmp_path):
    X = continuum()
    model = NHPPMixture(3, **SHAPES).fit(X)
    assert model.chosen_["segments"] and np.bincount(model.labels_).min() > 30
    for q, rate in enumerate(model.rate(np.arange(0.05, 24, 0.1))):
        counts = np.histogram(np.concatenate([X[i] for i in np.flatnonzero(model.labels_ == q)]), 24, (0, 24))[0]
        assert np.abs(rate.reshape(24, -1).mean(axis=1) - counts / np.sum(model.labels_ == q)).sum() < 0.03 * 1500
    model.save(tmp_path)
    np.testing.assert_array_equal(load_model(tmp_path).predict_proba(X), model.predict_proba(X))


def test_outliers_the_test_of_fit_and_own_rates_allow_for_variation():
    chain = Chain(400, 3000, 2, noise=0.25)
    X, t = chain.arrays(), np.arange(0.05, 24, 0.1)
    X[:3] = [times[times < 14] for times in X[:3]]
    model, plain = (NHPPMixture(2, **{**SHAPES, "auto": auto}).fit(X) for auto in (True, False))
    scores = model.outlier_scores(X)
    assert set(np.argsort(-scores)[:3]) == {0, 1, 2} and abs(scores[3:].std() - 1) < 0.3
    poor = [apply_model(m._reduced(X), m.model_).totals.poor_fit for m in (model, plain)]
    shares = [own.totals.sum() / own.counts.sum() for own in poor]
    assert shares[0] < 0.1 < 0.8 < shares[1]
    halves = [times[::2] for times in X[3:]], np.array([np.histogram(x[1::2], 24, (0, 24))[0] for x in X[3:]])
    errors = [
        np.abs(m.observation_rates(halves[0], t).reshape(397, 24, -1).mean(axis=2) - halves[1]).sum()
        for m in (model, plain)
    ]
    assert errors[0] < errors[1]


def test_a_classifier_is_more_accurate_and_calibrated(tmp_path):
    chain = Chain(500, 3000, 3, noise=0.3, overlap=0.7)
    X, y = chain.arrays(), chain.kind
    model, plain = (NHPPClassifier(period=24, auto=auto).fit(X[:150], y[:150]) for auto in (True, False))
    chances = model.predict_proba(X[150:])
    assert model.score(X[150:], y[150:]) > max(0.8, plain.score(X[150:], y[150:]) + 0.2)
    assert chances.max(axis=1).mean() == pytest.approx(model.score(X[150:], y[150:]), abs=0.05)
    assert log_loss(y[150:], chances) < 0.45
    model.save(tmp_path)
    loaded = load_model(tmp_path)
    np.testing.assert_array_equal(loaded.predict_proba(X[150:]), chances)
    assert loaded.chosen_ == model.chosen_


def test_what_is_given_wins():
    chain = Chain(48, 500, 2, noise=0.2)
    X, y = chain.arrays(), chain.kind | (np.arange(48) < 20)
    free, bound = NHPPClassifier(**SHAPES), NHPPClassifier(**SHAPES, components=1, smooth=7, prior="equal")
    free, bound = (clone(model).fit(X, y) for model in (free, bound))
    assert (free.chosen_["prior"], bound.chosen_["prior"], bound.chosen_["smooth"]) == ("empirical", "equal", 7)
    assert {model.get("components", 1) for model in bound.chosen_["models"]} == {1}
    assert all(not layer.slopes[-1].any() for layer in free.model_.assigner.learners if not layer.mixtures)  # by shape
    assert NHPPMixture(2, **SHAPES, smooth=0).fit(X).chosen_["smooth"] == 0


def test_nothing_outside_a_training_set_reaches_its_classifier():
    chain = Chain(40, 800, 2, noise=0.3, overlap=0.5)
    X, inside, found = chain.arrays(), np.arange(40) < 30, []
    for others, labels in ((X[30:], chain.kind[30:]), (continuum(10, 90_000), 1 - chain.kind[30:])):
        data = NHPPClassifier(period=24, window=(0, 24))._reduced([*X[:30], *others])
        trainer = Trainer.of(data, Classes(np.r_[chain.kind[:30], labels], [0, 1]), Classifying(), Fitting())
        found.append(trainer.train([inside, ~np.roll(inside, 10) | ~inside | (np.arange(40) % 2 == 0)])[0].model)
    assert found[0].mixture.smooth == found[1].mixture.smooth
    np.testing.assert_allclose(found[0].assigner.weights, found[1].assigner.weights, rtol=1e-4)


def test_every_command_uses_it_and_the_papers_model_suggests_it(cli, varied):
    labelled = f"{varied}/events {DAILY} --labels {varied}/labels.csv"
    assert "Leave out --no-auto" in cli(f"cluster {labelled} -k 3 --no-auto --out plain").err
    assert "chosen" not in summary("plain")
    for command, flags in (("cluster", "-k 3"), ("train", "--exact"), ("cv", "--repeats 1 --folds 2")):
        assert "--auto" not in cli(f"{command} {labelled} {flags} --out {command}").err
        cli(
            f"predict {varied}/events --model {command} --out {command}-again",
            *(["--exact"] if command == "train" else []),
        )
        assert summary(command)["chosen"] == summary(f"{command}-again")["chosen"]
    assert summary("cluster")["accuracy"] > 0.97 and summary("cv")["accuracy"] > 0.95
    for command in ("cluster", "train"):
        pd.testing.assert_frame_equal(
            table(f"{command}-again"), table(command).drop(columns="true_label", errors="ignore")
        )


@pytest.mark.parametrize("by_degrees", [False, True])
def test_nightly_keeps_its_numbers_when_it_is_turned_on_and_after(cli, varied, by_degrees):
    events = varied / "events"
    if by_degrees:
        hours = np.concatenate(continuum(100, 1800))
        times = pd.Timestamp(date(0)) + pd.to_timedelta(hours + np.arange(len(hours)) % 9 * 24, "h")
        events = write("events.parquet", store=np.repeat(np.arange(100), 1800), ts=times)
    for day, flags in ((7, "--no-auto"), (8, "--auto --force"), (9, "")):
        cli(f"nightly {events} {DAILY} -k 3 --last 7d --as-of {date(day)} --out out {flags}")
    found = summary(published())
    assert found["chosen"]["variation"] and found["nightly"]["kept_incumbent"]
    assert [group["name"] for group in found["groups"]] == [0, 1, 2] and found["nightly"]["changes"]["moved"] < 8


@pytest.mark.parametrize("command", ["cluster", "train"])
def test_the_workers_give_the_same_answer(varied, cluster, command):
    job = {"id": "store", "time": "ts", "period": "day", "labels": varied / "labels.csv"}
    job |= {"k": 3} if command == "cluster" else {"components": 1}
    here = run_job(command, varied / "events", **job)
    with (
        Client(cluster.address, set_as_default=False) as client,
        dask.config.set(nhpp={"gather-limit": 0, "block-bytes": 4e5}),
    ):
        there = run_job(command, varied / "events", client=client, **job)
    pd.testing.assert_series_equal(here.assignments.iloc[:, 1], there.assignments.iloc[:, 1])
    assert here.summary["log_likelihood"] == pytest.approx(there.summary["log_likelihood"], rel=1e-4)


def test_an_interrupted_fit_carries_on_from_its_checkpoint(varied, tmp_path, monkeypatch):
    job = {"id": "store", "time": "ts", "period": "day", "k": 3, "no_report": True}
    expected, real, rounds = run_job("cluster", varied / "events", **job), em._round, []

    def failing(blocks, problem, *fits):
        rounds.extend([1] if problem.checkpoint else [])
        if problem.checkpoint and len(rounds) == 3:
            raise KeyboardInterrupt
        real(blocks, problem, *fits)

    monkeypatch.setattr(em, "_round", failing)
    with dask.config.set({"nhpp.checkpoint-seconds": 0}):
        with pytest.raises(KeyboardInterrupt):
            run_job("cluster", varied / "events", out=tmp_path / "run", **job)
        resumed = run_job("cluster", varied / "events", out=tmp_path / "run", **job)
    assert resumed.summary["resumed"]
    pd.testing.assert_frame_equal(resumed.assignments, expected.assignments)


def test_a_group_with_skewed_patterns_is_not_sliced():
    X = Chain(600, 2000, 2, 0.2, 0.5, seed=2).arrays()
    assert NHPPMixture("1:5", period=24, by="shape").fit(X).n_components_ == 2


@pytest.mark.parametrize(("kinds", "case"), [(1, "none"), (3, "groups")])
def test_a_few_odd_stores_neither_take_a_cluster_nor_hide_the_groups(kinds, case):
    chain = Chain(150, 2000, kinds, 0.15, 0.5)
    X = chain.arrays()
    X[:3] = [np.r_[X[0], np.linspace(3, 3.2, 3000)], (X[1] + 9) % 24, (X[2] + 15) % 24]
    model = NHPPMixture("1:5", **SHAPES).fit(X)
    assert (model.n_components_, model.selection_["case"]) == (kinds, case)
    assert adjusted_rand_score(chain.kind[3:], model.labels_[3:]) > 0.95
    assert set(np.argsort(-model.outlier_scores(X))[:3]) == {0, 1, 2}


def test_a_handful_that_are_alike_are_a_group():
    X = Chain(150, 2000, 2, 0.1).arrays()
    X[:10:2] = [(X[0][part::5] + 12) % 24 for part in range(5)]
    labels = NHPPMixture(3, **SHAPES).fit(X).labels_
    assert np.flatnonzero(labels == 2).tolist() == [0, 2, 4, 6, 8]


def test_clusters_that_halves_disagree_on_get_a_warning():
    with pytest.warns(UserWarning, match="unsettled"):
        NHPPMixture(3, **SHAPES).fit(Chain(300, 30, 3, 0, 0.7).arrays())


def test_a_classifiers_parameters_alone_decide_its_fit():
    chain = Chain(48, 300, 2, noise=0.3, overlap=0.6)
    X, y, model = chain.arrays(), chain.kind | (np.arange(48) < 20), NHPPClassifier(**SHAPES)
    copy = NHPPClassifier(**json.loads(json.dumps(model.get_params())))
    np.testing.assert_array_equal(copy.fit(X, y).predict_proba(X), model.fit(X, y).predict_proba(X))


@pytest.mark.parametrize(
    ("given", "used"),
    [({"auto": False}, ("equal", 1)), ({}, ("empirical", None)), ({"prior": "equal"}, ("equal", None))],
)
def test_the_summary_has_the_settings_that_were_used(varied, given, used):
    labels = pd.read_csv(varied / "labels.csv")[:50]
    run = run_job("train", varied / "events", id="store", time="ts", period="day", basis=12, labels=labels, **given)
    assert (run.summary["settings"]["prior"], run.summary["settings"]["components"]) == used
    assert (np.ptp(run.model.class_prior_) > 0) == (used[0] == "empirical")


def test_a_stack_that_max_iter_cuts_short_has_not_converged(varied):
    job = {"id": "store", "time": "ts", "period": "day", "basis": 12, "labels": varied / "labels.csv"}
    short, full = (run_job("train", varied / "events", **job, max_iter=rounds).summary for rounds in (1, 300))
    assert (short["converged"], full["converged"]) == (False, True)
    assert any("--max-iter" in warning for warning in short["warnings"])
