"""The shortest command is the right one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture, fit_rate, load_model, run_job
from tests.analysis import populations
from tests.helpers import summary, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONDAY = pd.Timestamp("2025-01-06")


def test_only_the_columns_need_naming(cli, retail):
    said = cli(f"cluster {retail}/events --id store --time ts --out run").out
    assert adjusted_rand_score(pd.read_csv(retail / "labels.csv").label, table("run").cluster) == 1
    assert said.startswith("Clustered by shape, over a day") and "k = 3, chosen from 1 to 5.\n" in said
    settings = summary("run")["settings"]
    assert (settings["auto"], settings["by"], settings["period"]) == (True, "shape", "day")
    assert None not in json.loads(Path("run/model.json").read_text())["recipe"].values()


def test_no_auto_is_the_papers_recipe_and_is_stored(cli, retail):
    said = cli(f"cluster {retail}/events --id store --time ts -k 2 --no-auto --no-report --out run").out
    assert said.startswith("Clustered by rate, over a day, with the paper's model. k = 2, as given.")
    recipe = json.loads(Path("run/model.json").read_text())["recipe"]
    assert (recipe["kind"], recipe["smooth"], recipe["variation"], recipe["validated"]) == ("groups", 0, False, False)
    assert load_model("run").get_params()["auto"] is False


def test_a_classifier_goes_by_rate_and_is_tested_five_times(retail):
    labels = pd.read_csv(retail / "labels.csv")[:18]
    run = run_job("cv", retail / "events", id="store", time="ts", labels=labels, basis=12, folds=2)
    assert (run.summary["settings"]["by"], run.folds.repeat.nunique()) == ("rate", 5)


def test_the_default_range_grows_to_hold_all_the_groups():
    rng = np.random.default_rng(0)
    kinds = np.arange(440) % 11
    X = [rng.normal(1 + 2 * kind, 0.6, 100) % 24 for kind in kinds]
    events = pd.DataFrame({"id": np.repeat(np.arange(440), 100), "t": np.concatenate(X)})
    run = run_job("cluster", events, id="id", time="t", period=24, basis=24)
    assert adjusted_rand_score(kinds, run.assignments.cluster) == 1
    assert not {"beyond_range", "top_of_range"} & {notice["code"] for notice in run.summary["notices"]}


def days_and_hours(hours, zone=None):
    rng = np.random.default_rng(0)
    times = MONDAY + pd.to_timedelta(24 * rng.integers(20, size=400) + hours * rng.uniform(size=400), "h")
    return pd.DataFrame({"id": np.arange(400) % 4, "t": times.tz_localize(zone)})


@pytest.mark.parametrize(
    ("events", "options", "period", "is_told"),
    [
        (days_and_hours(24), {}, "day", False),
        (days_and_hours(24), {"period": "none"}, "none", False),
        (days_and_hours(0), {}, None, True),
        (days_and_hours(0, "UTC"), {"timezone": "America/New_York", "accept": "midnight"}, None, True),
        (days_and_hours(24), {"resolution": "1d"}, None, True),
        (pd.DataFrame({"id": 1, "t": np.arange(100.0)}), {}, None, False),
    ],
)
def test_the_period_is_a_day_only_for_dates_with_times_of_day(events, options, period, is_told):
    run = run_job("cluster", events, id="id", time="t", k=1, **options)
    assert (run.summary["settings"]["period"], run.model.model_.mixture.domain.axis.periodic) == (
        period,
        period == "day",
    )
    assert ("no_period" in [notice["code"] for notice in run.summary["notices"]]) == is_told


def test_a_single_rate_is_smoothed():
    times, t = np.random.default_rng(1).normal(12, 2, 250), np.linspace(0, 24, 500)
    true = 250 * np.exp(-((t - 12) ** 2) / 8) / np.sqrt(8 * np.pi)
    smoothed, raw = (np.abs(fit_rate(times, (0, 24), auto=auto)(t) - true).sum() / true.sum() for auto in (True, False))
    assert smoothed < 0.15 < raw


def test_an_estimator_has_the_commands_defaults():
    population, X = populations.drawn("four_groups_of_ten", 0)
    model = NHPPMixture(4).fit(X)
    assert (model.model_.recipe.by, model.chosen_["variation"]) == ("shape", True)
    assert adjusted_rand_score(population.kinds, model.labels_) == 1
