import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nhpp_dask import run_job
from nhpp_dask.analysis.agreement import beside_guessing
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.settings.model import Classifying, Fitting
from nhpp_dask.simulate import Chain
from tests.helpers import reduced, summary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2025-01-06", periods=8)


def days_of(chain):
    return pd.concat([next(chain.day(day, len(DAYS))).to_pandas() for day in range(len(DAYS))])


def labelled(chain, label):
    frame = pd.MultiIndex.from_product([chain.names.to_pylist(), DAYS.date], names=["store", "day"]).to_frame(False)
    return frame.assign(label=np.broadcast_to(label, (chain.stores, len(DAYS))).ravel())


def cv(chain, label, events=None, **options):
    events, options = days_of(chain) if events is None else events, {"basis": 16, "repeats": 2, **options}
    return run_job("cv", events, id="store", time="ts", per="day", by="shape", labels=labelled(chain, label), **options)


def test_random_labels_by_store_neither_beat_guessing_nor_have_traits():
    chain = Chain(30, 4000, 1, 0.4)
    events, found = days_of(chain), 0
    for seed in range(8):
        run = cv(chain, np.random.default_rng(seed).permutation(30)[:, None] % 2, events)
        found += run.summary["better_than_guessing"] or any(group["traits"] for group in run.summary["groups"])
    assert found <= 1 and run.summary["folds_grouped_by"] == "store"
    assert (run.folds.groupby(["store", "repeat"]).fold.nunique() == 1).all()
    assert run.folds.groupby(["repeat", "fold"]).size().tolist() == [48] * 10
    assert run.summary["baseline_accuracy"] == 0.5 and run.summary["baseline_log_loss"] == pytest.approx(np.log(2))


def test_true_labels_beat_guessing():
    chain = Chain(12, 1000, 2)
    run = cv(chain, chain.kind[:, None])
    assert run.summary["better_than_guessing"] is True and run.summary["accuracy_interval"][0] > 0.7
    assert all(group["traits"] for group in run.summary["groups"]) and "Each store was kept in one fold" in run.report()


@pytest.mark.parametrize(
    ("stores", "label", "grouped", "warning"),
    [
        (6, np.arange(8) % 2, "day", None),
        (6, (np.arange(6)[:, None] + np.arange(8)) % 2, None, None),
        (3, np.arange(3)[:, None], None, "Each class is one store"),
        (4, np.arange(4)[:, None] % 2, "store", "only 4 values of store"),
        (6, np.arange(6)[:, None] // 5, "store", "The class 1 is one store"),
    ],
)
def test_what_is_kept_together_and_what_is_said(stores, label, grouped, warning):
    found = cv(Chain(stores, 1000, 1), label).summary
    assert found["folds_grouped_by"] == grouped
    shared = [notice["message"] for notice in found["notices"] if notice["code"] == "shared_folds"]
    assert [warning in text for text in shared] == [True] * bool(warning)


def test_inner_folds_keep_a_store_together():
    data = reduced(days_of(Chain(10, 500, 1)), per="day")
    store = pd.factorize(data.id_table["store"].to_pandas())[0]
    folds = Trainer.of(data, Classes(store % 2, [0, 1]), Classifying(), Fitting()).inner_folds(store > 0)
    assert (folds[store == 0] == -1).all() and set(folds[store > 0]) == set(range(5))
    assert (pd.Series(folds).groupby(store).nunique() == 1).all()


def test_the_interval_is_wilsons_and_counts_a_unit_that_errs_together_once():
    right, truth = np.arange(50) < 40, np.arange(50) % 2
    expected = stats.binomtest(40, 50).proportion_ci(method="wilson")
    assert beside_guessing(right, truth, np.arange(50))["accuracy_interval"] == pytest.approx(expected, abs=1e-4)
    repeated = beside_guessing(*(np.repeat(column, 20) for column in (right, truth, np.arange(50))))
    assert repeated["accuracy_interval"] == pytest.approx(expected, abs=1e-4)


def test_a_useless_classifier_says_so_first_and_train_offers_no_accuracy(cli, retail):
    labels = pd.read_csv(retail / "labels.csv")[:40].assign(label=np.arange(40) % 4 == 0)
    labels.to_csv("labels.csv", index=False)
    line = f"{retail}/events --id store --time ts --period day --by shape --labels labels.csv --prior empirical"
    assert cli(f"cv {line} --repeats 2 --out run").out.startswith("The classifier is no better than guessing.")
    page = Path("run/report.html").read_text()
    assert "<h1>40 labelled " in page and re.search(r"30 \w+ \(75%\)", page) and "75.0% of the time" in page
    assert summary("run")["balanced_accuracy"] == pytest.approx(
        np.mean([*summary("run")["true_positive_rate"].values()])
    )
    assert "ccuracy" not in cli(f"train {line} --out model").out
