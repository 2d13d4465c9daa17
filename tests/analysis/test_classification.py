from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score, confusion_matrix, log_loss
from sklearn.model_selection import cross_val_predict, cross_val_score

from nhpp_dask import NHPPClassifier, load_model
from nhpp_dask.analysis.agreement import adjusted_rand, against_labels
from nhpp_dask.simulate import PAPER_END, PAPER_SETS, Chain, paper_set
from tests.helpers import DAILY, reduced, summary, table, write_chain


@pytest.mark.parametrize("name", PAPER_SETS)
@pytest.mark.parametrize("by", ["rate", "shape"])
def test_the_papers_sets_are_classified_perfectly(name, by):
    X, y = paper_set(name)
    assert NHPPClassifier(window=(0, PAPER_END), by=by).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) == 1


def test_posteriors_follow_bayes_rule_for_constant_rates():
    X = [(np.arange(n) + 0.5) / n for n in (1000, 1000, 1000, 1100)]
    new = (np.arange(1049) + 0.5) / 1049
    odds = np.exp(1049 * np.log(1.1) - 100)
    for prior, ratio in (("equal", 1), ("empirical", 1 / 3)):
        model = NHPPClassifier(window=(0, 1), n_basis=4, prior=prior, auto=False).fit(X, [0, 0, 0, 1])
        assert model.predict_proba([new])[0, 1] == pytest.approx(odds * ratio / (1 + odds * ratio), abs=2e-3)


def test_components_separate_a_class_that_is_two_kinds():
    rng = np.random.default_rng(0)
    shares = np.tile([0.2, 0.8, 0.5, 0.5], 20)
    X = [np.where(rng.random(400) < share, 8, 17) + rng.normal(0, 1, 400) for share in shares]
    scores = [
        cross_val_score(NHPPClassifier(period=24, by="shape", components=n, auto=False), X, shares == 0.5).mean()
        for n in (1, 2)
    ]
    assert scores[0] < 0.8
    assert scores[1] == 1


def test_calibrated_probabilities_mean_what_they_say():
    chain = Chain(3000, 3000, kinds=2, noise=0.2, overlap=0.9)
    X, y = chain.arrays(), chain.kind
    plain, tempered = (
        NHPPClassifier(period=24, by="shape", calibrate=c, auto=False).fit(X[:1000], y[:1000]) for c in (False, True)
    )
    probabilities, right = tempered.predict_proba(X[1000:]), tempered.predict(X[1000:]) == y[1000:]
    assert np.median(plain.predict_proba(X[1000:]).max(axis=1)) > 0.99
    around = np.abs(probabilities.max(axis=1) - 0.8) < 0.1
    assert around.sum() > 300
    assert right[around].mean() == pytest.approx(0.8, abs=0.05)
    np.testing.assert_array_equal(tempered.predict(X[1000:]), plain.predict(X[1000:]))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--no-auto --components 2 --calibrate", {"auto": False, "components": 2, "calibrate": True}),
    ],
)
def test_cv_agrees_with_scikit_learn_over_the_same_folds(cli, flags, options):
    """scikit-learn hands the estimator its training rows alone, so agreement also shows that nothing leaks."""
    chain = Chain(50, 200, kinds=3, overlap=0.75)
    write_chain(Path(), chain, days=2)
    cli(f"cv events {DAILY} --labels labels.csv --folds 4 --repeats 2 --basis 20 --out run {flags}")
    X, y, found = reduced("events", n_basis=20), chain.kind, summary("run")
    model = NHPPClassifier(by="shape", **options)
    folds = table("run", "folds").pivot(index="repeat", columns="store", values="fold").to_numpy()
    splits = [[(np.flatnonzero(row != f), np.flatnonzero(row == f)) for f in range(4)] for row in folds]
    scores = cross_val_score(model, X, y, cv=splits[0] + splits[1])
    assert 0.4 < scores.mean() < 1
    assert found["fold_accuracy"] == pytest.approx(scores.tolist())
    assert (found["accuracy"], found["accuracy_std"]) == pytest.approx((scores.mean(), scores.std()))
    probabilities = np.array([cross_val_predict(model, X, y, cv=split, method="predict_proba") for split in splits])
    matrix = confusion_matrix(np.tile(y, 2), probabilities.argmax(axis=2).ravel())
    assert found["confusion"]["counts"] == matrix.tolist()
    assert list(found["true_positive_rate"].values()) == pytest.approx(np.diag(matrix) / matrix.sum(axis=1))
    assert found["log_loss"] == pytest.approx(log_loss(np.tile(y, 2), np.concatenate(probabilities)), rel=1e-3)
    np.testing.assert_allclose(table("run")[["p_0", "p_1", "p_2"]], probabilities.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(table("run").misclassified, (probabilities.argmax(axis=2) != y).mean(axis=0))


def test_train_counts_what_has_no_partner_and_predict_repeats_it(cli, retail):
    labels = pd.read_csv(retail / "labels.csv").assign(label=lambda f: f.label.map({0: "=1+1", 1: "東京", 2: "007"}))
    pd.concat([labels[5:], pd.DataFrame({"store": ["ghost"], "label": ["007"]})]).to_csv("labels.csv", index=False)
    result = cli(f"train {retail}/events {DAILY} --labels labels.csv --out run")
    assert (summary("run")["observations_without_label"], summary("run")["labels_without_events"]) == (5, 1)
    assert "ghost" in result.err
    assert table("run").label.tolist() == labels.label.tolist()
    cli(f"predict {retail}/events --model run --out again --no-report")
    pd.testing.assert_frame_equal(table("again"), table("run").drop(columns="true_label"))
    assert load_model("run").classes_.tolist() == ["007", "=1+1", "東京"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("S01,a S02,a", "only one class"),
        ("S01,a S02,a S03,b", "fewer than the 2 folds"),
        ("S01,a S01,b S02,b", "two labels"),
        ("x,a y,b", "No id in"),
    ],
)
def test_labels_that_cannot_work_are_refused(cli, retail, rows, message):
    Path("labels.csv").write_text("store,label\n" + rows.replace(" ", "\n"))
    assert message in cli(f"cv {retail}/events {DAILY} --labels labels.csv --folds 2 --out run", code=2).err


def test_a_class_of_one_is_learnt_and_the_others_are_still_calibrated():
    chain = Chain(300, 3000, 3, noise=0.3, overlap=0.7)
    X, y = chain.arrays(), chain.kind
    night_owl = (X[0] + 12) % 24
    with pytest.warns(UserWarning, match="has one observation"):
        model = NHPPClassifier(period=24).fit([*X[:120], night_owl], [*y[:120], 3])
    assert model.predict([night_owl]).tolist() == [3]
    assert model.predict_proba(X[120:]).max(axis=1).mean() == pytest.approx(model.score(X[120:], y[120:]), abs=0.07)


def test_scores_against_known_labels():
    rng = np.random.default_rng(0)
    one, other = rng.integers(0, 3, 200), rng.integers(0, 5, 200)
    assert adjusted_rand(one, (one + other) // 2) == pytest.approx(adjusted_rand_score(one, (one + other) // 2))
    scores = against_labels(np.array([0, 0, 0, 1, 1, 2]), ["a", "b", "c"], np.array([1, 1, 0, 0, 0, 0]), [0, 1])
    assert scores["accuracy"] == pytest.approx(4 / 6)
    assert scores["true_positive_rate"] == pytest.approx({"a": 2 / 3, "b": 1, "c": 0})
