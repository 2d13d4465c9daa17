"""--auto on a few of the populations that break its assumptions. `make bench ONLY=hard_populations` has them all."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture, load_model, reduce_events
from tests.analysis import populations

SHAPES = {"by": "shape", "auto": True}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", ["a_sharp_peak_that_drifts", "two_curved_groups", "four_groups_of_ten"])
def test_the_verdict_is_true(name):
    assert populations.faults(name, seed=3, ks="1:4") == []


def test_more_groups_than_the_range_get_one_warning_about_it():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = NHPPMixture("1:3", **SHAPES).fit(populations.drawn("fourteen_groups", 3)[1])
    assert len([warning for warning in said if "range" in str(warning.message)]) == 1
    assert (model.selection_["case"], model.n_components_) == ("groups", 3)
    assert 10 <= model.selection_["distinct"] <= 14


def test_a_long_group_is_several_components_with_one_label(tmp_path):
    population, X = populations.drawn("a_rare_group_beside_a_drift", 0)
    model = NHPPMixture(2, **SHAPES).fit(X)
    assert adjusted_rand_score(population.kinds, model.labels_) > 0.95
    assert len(model.model_.mixture.groups) > 2
    assert model.rate(np.arange(24)).shape == (2, 24)
    assert model.score_samples(X).sum() == pytest.approx(model.log_likelihood_, rel=1e-6)
    assert np.mean(model.sample(300)[1]) == pytest.approx(population.kinds.mean(), abs=0.03)
    model.save(tmp_path / "model.json")
    np.testing.assert_allclose(load_model(tmp_path / "model.json").predict_proba(X), model.predict_proba(X), atol=1e-9)


def right_and_sure(model, X, kinds):
    right = pd.crosstab(model.labels_, kinds).max(axis=1).sum() / len(kinds)
    return right, model.predict_proba(X).max(axis=1).mean()


@pytest.mark.parametrize("by", ["shape", "rate"])
def test_members_with_habits_are_placed_by_clumps_and_as_surely_as_rightly(tmp_path, by):
    population, X = populations.drawn("three_kinds_with_habits", 3)
    model = NHPPMixture(3, by=by, auto=True).fit(X)
    right, sure = right_and_sure(model, X, population.kinds)
    assert model.chosen_["clumps"] and right > 0.9
    assert sure == pytest.approx(right, abs=0.05)
    model.save(tmp_path / "model.json")
    np.testing.assert_allclose(load_model(tmp_path / "model.json").predict_proba(X), model.predict_proba(X), atol=1e-9)


def test_smooth_patterns_are_not_taken_for_clumps():
    assert "clumps" not in NHPPMixture(2, **SHAPES).fit(populations.drawn("two_long_groups", 3)[1]).chosen_


def test_groups_that_differ_only_in_their_mix_have_their_gaps_measured():
    rng = np.random.default_rng(0)
    kinds = np.arange(240) % 3
    events = pd.DataFrame({"id": np.repeat(np.arange(240), 60), "t": rng.normal(13, 3, 240 * 60) % 24})
    events["mark"] = (kinds[events.id] + (events.index % 60 < 12)) % 3  # a fixed mix, which is unlike chance
    X = reduce_events(events, id="id", time="t", mark="mark", period=24, n_basis=24)
    model = NHPPMixture("1:4", **SHAPES).fit(X)
    assert adjusted_rand_score(kinds, model.labels_) == 1
    assert "3 distinct groups" in model.selection_["reason"]
    assert model.score_samples(X).sum() == pytest.approx(model.log_likelihood_, rel=1e-6)


def test_a_k_whose_clusters_do_not_all_get_members_is_passed_over():
    hours = [[12.7], [20.0], [12.7, 11.1, 16.4, 18.1], [11.5, 16.7, 18.0, 18.5, 20.5], [16.6, 17.9, 18.4, 20.2, 20.6]]
    model = NHPPMixture("1:8", period=24, **SHAPES).fit([np.array(own) for own in hours])
    assert model.selection_["k"] == model.n_components_ != model.selection_["runner_up"]
