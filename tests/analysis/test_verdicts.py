"""--auto finds the groups that are there, and no others. The benchmarks in `choosing.py` try many more sets."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture
from nhpp_dask.model.merging import merged_down
from nhpp_dask.simulate import Chain
from tests.analysis.planted import bursty, continuum, heaped, planted, with_tiny
from tests.helpers import reduced

SHAPES = {"period": 24, "by": "shape", "auto": True, "n_basis": 48}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def verdict(X, ks="1:4", **options):
    choice = NHPPMixture(ks, **SHAPES | options).fit(X).selection_
    return choice["case"], choice["k"]


def test_every_range_that_holds_k_finds_it_and_ends_with_the_fit_that_it_would_get_alone():
    X, kind = planted(6, 400, 1500, 0.1, seed=7)
    alone, *ranges = (NHPPMixture(ks, **SHAPES).fit(X) for ks in (6, "1:7", "5:9"))
    assert adjusted_rand_score(kind, alone.labels_) > 0.97
    for model in ranges:
        assert (model.selection_["case"], model.selection_["close_call"]) == ("groups", False)
        np.testing.assert_array_equal(model.predict_proba(X), alone.predict_proba(X))
    rows = [{row["k"]: row for row in model.selection_["table"]} for model in ranges]
    assert rows[0][5] == pytest.approx(rows[1][5])
    assert rows[0][5]["log_likelihood"] > NHPPMixture(5, **SHAPES).fit(X).log_likelihood_ - 0.1 * len(X)


def test_merging_joins_the_slices_of_a_large_group_before_two_small_ones():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 1, 2000), rng.normal(10, 1, 30), rng.normal(15, 1, 30)]
    sliced = np.r_[x[:2000] > 0, np.repeat([2, 3], 30)]
    assert merged_down(x[:, None], np.ones(len(x)), sliced, 3).tolist() == [0] * 2000 + [1] * 30 + [2] * 30


@pytest.mark.parametrize(
    "X",
    [
        lambda: Chain(12, 500, 1, 0.1).arrays(),
        lambda: heaped(Chain(23, 1000, 1, 0, volume_spread=0).arrays()),
        lambda: heaped(Chain(300, 1000, 1, 0.1).arrays(), rounding=np.floor),
        lambda: bursty(Chain(600, 20, 1, 0).arrays(), 5, 0.02),
    ],
    ids=["few", "heaps", "heaps below", "bursts"],
)
def test_one_group_is_no_groups(X):
    assert verdict(X()) == ("none", 1)


def test_real_groups_are_gone_once_their_events_are_dealt_out_at_random():
    X = Chain(100, 600, 3, 0.15, volume_spread=0).arrays()
    assert verdict(X) == ("groups", 3)
    assert verdict(np.array_split(np.random.default_rng(0).permutation(np.concatenate(X)), 101)) == ("none", 1)


@pytest.mark.parametrize("kinds", [1, 3])
def test_observations_that_say_almost_nothing_change_nothing(kinds):
    X = Chain(80, 800, kinds, 0.15, volume_spread=0.5).arrays()
    one, other = (NHPPMixture("1:4", **SHAPES).fit(own).selection_ for own in (X, with_tiny(X)))
    assert (one["k"], one["reason"]) == (kinds, other["reason"])


def test_neither_the_ids_nor_the_seed_have_a_say():
    X = Chain(90, 60, 3, 0.2, 0.55).arrays()
    events = pd.DataFrame({"store": np.repeat(np.arange(90), list(map(len, X))), "ts": np.concatenate(X)})
    renamed = events.assign(store="shop_" + events.store.astype(str))
    one, other = (
        NHPPMixture("1:4", **SHAPES, random_state=seed).fit(reduced(own, period=24, n_basis=48)).selection_
        for seed, own in enumerate((events, renamed))
    )
    assert (one["k"], one["case"]) == (other["k"], other["case"])
    assert [row["heldout"] for row in one["table"]] == pytest.approx([row["heldout"] for row in other["table"]])


def test_an_even_spread_is_never_called_distinct_and_its_segments_are_those_of_the_k_given():
    model = NHPPMixture("1:4", **SHAPES).fit(X := continuum())
    assert "distinct" not in model.selection_["reason"]
    np.testing.assert_array_equal(model.labels_, NHPPMixture(model.n_components_, **SHAPES).fit(X).labels_)


def test_no_groups_in_a_range_that_starts_above_one():
    choice = NHPPMixture("2:3", **SHAPES).fit(Chain(60, 300, 1, 0).arrays()).selection_
    assert (choice["case"], choice["k"]) == ("none", 2) and "The range starts at 2" in choice["reason"]


@pytest.mark.parametrize(("k", "last_gain"), [(1, 1), (3, 3), (10, 12)])  # gaps part all ten kinds only at k = 12
def test_without_a_range_it_stops_two_past_the_last_gain_with_the_answer_of_a_whole_range(k, last_gain):
    X, _ = planted(k, 400, 1500, 0.1, seed=7)
    tried = last_gain + 2
    free, whole = (NHPPMixture(ks, **SHAPES).fit(X) for ks in (None, f"1:{max(tried, 8)}"))
    assert [row["k"] for row in free.selection_["table"]] == list(range(1, tried + 1))
    assert free.n_components_ == whole.n_components_ == k
    np.testing.assert_array_equal(free.predict_proba(X), whole.predict_proba(X))
    assert {row["bic"] for row in free.selection_["table"]} == {None}
    assert np.isfinite([row["bic"] for row in whole.selection_["table"]]).all()


def test_a_criterion_without_a_range_is_measured_for_each_k_to_eight():
    X, _ = planted(2, 60, 500, 0.0, seed=7)
    table = NHPPMixture(None, select="bic", **SHAPES).fit(X).selection_["table"]
    assert [row["k"] for row in table] == list(range(1, 9))
    assert min(table, key=lambda row: row["bic"])["k"] == 2
