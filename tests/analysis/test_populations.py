"""A few of the populations that break the assumptions. `make bench ONLY=hard_populations` has them all."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture, reduce_events
from nhpp_dask.analysis.clustering.piles import probabilities_without_piles
from tests.analysis import populations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", ["a_sharp_peak_that_drifts", "two_curved_groups", "four_groups_of_ten"])
def test_the_verdict_is_true(name):
    assert populations.faults(name, seed=3, ks="1:4") == []


def test_more_groups_than_the_range_get_one_warning_about_it():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = NHPPMixture("1:3").fit(populations.drawn("fourteen_groups", 3)[1])
    assert len([warning for warning in said if "range" in str(warning.message)]) == 1
    assert model.selection_["case"] == "groups"
    assert 10 <= model.selection_["distinct"] <= 14


def test_a_rare_group_is_found_beside_a_continuum():
    population, X = populations.drawn("a_rare_group_beside_a_drift", 0)
    model = NHPPMixture("1:5").fit(X)
    rare = np.bincount(model.labels_).argmin()
    assert model.selection_["case"] == "groups"
    assert adjusted_rand_score(population.kinds, model.labels_ == rare) > 0.9


def right_and_sure(model, X, kinds):
    right = pd.crosstab(model.labels_, kinds).max(axis=1).sum() / len(kinds)
    return right, model.predict_proba(X).max(axis=1).mean()


@pytest.mark.parametrize("by", ["shape", "rate"])
def test_members_with_habits_are_placed_as_surely_as_rightly(by):
    population, X = populations.drawn("three_kinds_with_habits", 3)
    model = NHPPMixture(3, by=by).fit(X)
    right, sure = right_and_sure(model, X, population.kinds)
    assert right > 0.75 and sure == pytest.approx(right, abs=0.06)


def test_smooth_patterns_are_not_taken_for_piles():
    _, X = populations.drawn("two_long_groups", 3)
    model = NHPPMixture(2).fit(X)
    block = X.blocks.take(np.arange(len(X)))
    assert probabilities_without_piles(model.model_.mixture, block, model.model_.log_odds(block).argmax(axis=1)) is None


def test_a_rare_mark_does_not_make_one_giant_cluster_and_a_speck():
    rng = np.random.default_rng(0)
    events = pd.DataFrame({"id": np.repeat(np.arange(300), 40)})
    events["t"] = rng.normal(rng.normal(13, 1, 300)[events.id], 2) % 24
    events["mark"] = np.where((events.id < 9) & (events.index % 8 == 0), "refund", events.index % 2)
    model = NHPPMixture(2).fit(reduce_events(events, id="id", time="t", mark="mark", period=24, n_basis=24))
    assert "sees" not in model.chosen_


def test_groups_that_differ_only_in_their_mix_have_their_gaps_measured():
    rng = np.random.default_rng(0)
    kinds = np.arange(240) % 3
    events = pd.DataFrame({"id": np.repeat(np.arange(240), 60), "t": rng.normal(13, 3, 240 * 60) % 24})
    events["mark"] = (kinds[events.id] + (events.index % 60 < 12)) % 3  # a fixed mix, which is unlike chance
    X = reduce_events(events, id="id", time="t", mark="mark", period=24, n_basis=24)
    model = NHPPMixture("1:4").fit(X)
    assert adjusted_rand_score(kinds, model.labels_) == 1
    assert "3 distinct groups" in model.selection_["reason"]
    assert model.score_samples(X).sum() == pytest.approx(model.log_likelihood_, rel=1e-6)


def test_a_k_whose_clusters_do_not_all_get_members_is_passed_over():
    hours = [[12.7], [20.0], [12.7, 11.1, 16.4, 18.1], [11.5, 16.7, 18.0, 18.5, 20.5], [16.6, 17.9, 18.4, 20.2, 20.6]]
    model = NHPPMixture("1:8", period=24).fit([np.array(own) for own in hours])
    assert model.selection_["k"] == model.n_components_ != model.selection_["runner_up"]
