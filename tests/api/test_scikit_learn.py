import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy.stats import entropy
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, fit_rate, load_model, plot_run
from nhpp_dask.simulate import Chain, kind_profiles
from tests.helpers import reduced

T = np.arange(0.05, 24, 0.1)


@pytest.fixture(scope="module")
def labelled(retail):
    return reduced(retail / "events"), pd.read_csv(retail / "labels.csv").label


def test_transform_is_the_divergence_between_the_true_rates():
    chain = Chain(12, 100_000, kinds=3, noise=0, volume_spread=0.5)
    model = NHPPClassifier(period=24, by="shape").fit(chain.arrays(), chain.kind)
    truth = kind_profiles(T, 3)
    expected = entropy(truth[chain.kind, None], truth[None], axis=2)
    np.testing.assert_allclose(model.transform(chain.arrays()), expected, atol=0.003, rtol=0.04)


def test_by_rate_the_divergence_counts_volume_too():
    even = [np.linspace(0, 1, n + 2)[1:-1] for n in (1000, 2000, 0)]
    model = NHPPMixture(1, window=(0, 1), n_basis=8, by="rate").fit(even[:1])
    np.testing.assert_allclose(model.transform(even)[:, 0], [0, np.log(2) - 0.5, 1000], atol=2e-3)


def test_timing_feeds_another_model(labelled):
    X, y = labelled
    timing = NHPPMixture(3, by="shape").set_output(transform="pandas")
    features = timing.fit_transform(X)
    assert list(features) == ["divergence_0", "divergence_1", "divergence_2"]
    np.testing.assert_array_equal(features.to_numpy().argmin(axis=1), timing.labels_)
    assert cross_val_score(make_pipeline(timing, LogisticRegression()), X, y, cv=3).min() == 1
    assert NHPPClassifier().set_output(transform="polars").fit_transform(X, y).shape == (60, 3)
    with pytest.raises(InputError, match="transform"):
        KMeans(2).fit(X)


@pytest.mark.parametrize("domain", [{"period": 24}, {"window": (0, 24)}])
@pytest.mark.parametrize("events", [40, 1000, 50_000])
def test_own_rates_are_nearer_the_truth_than_the_groups_or_a_fit_alone(events, domain):
    chain = Chain(30, events, kinds=2, noise=0.4, volume_spread=0)
    X = chain.arrays()
    truth = kind_profiles(T, 2)[chain.kind] * chain._quirks[:, (T * 4).astype(int)] * events
    model = NHPPMixture(2, by="shape", **domain).fit(X)
    own, counts = model.observation_rates(X, T), np.array([[len(times)] for times in X])
    np.testing.assert_allclose(own.mean(axis=1) * 24, counts[:, 0], rtol=0.01)
    group = (model.rate(T) / model.rate(T).mean(axis=1, keepdims=True))[model.labels_] * counts / 24
    alone = [fit_rate(times, (0, 24), auto=False)(T) for times in X]
    errors = [np.abs(rates - truth).mean() for rates in (own, group, alone)]
    assert errors[0] < min(errors[1:])


def test_an_own_rate_shows_a_broken_till_and_takes_timestamps(retail, labelled):
    events, model = pd.read_parquet(retail / "events"), NHPPMixture(3, by="shape").fit(labelled[0])
    largest = events[events.store == events.store.mode()[0]]
    broken = reduced(largest[largest.ts.dt.hour < 12])
    before, after = model.observation_rates(broken, pd.to_datetime(["2025-05-01 10:30", "2025-05-01 16:00"]))[0]
    assert before == pytest.approx((largest.ts.dt.hour == 10).sum() / 10, rel=0.2)
    assert after < 0.02 * before


def test_fit_rate_takes_one_reduced_observation(retail):
    X, events = reduced(retail / "events", n_basis=12), pd.read_parquet(retail / "events")
    own = events.ts[events.store == X.ids.store[0]]
    hours = (own - own.dt.normalize()) / pd.Timedelta("1h")
    rate = fit_rate(X[0])
    assert rate.integral() == pytest.approx(len(own) / 10, rel=1e-4)
    np.testing.assert_allclose(rate(T), NHPPMixture(period=24, n_basis=12).fit([hours]).rate(T)[0] / 10, rtol=0.01)
    assert repr(fit_rate(X[0], n_basis=20)) == f"Rate(0 to 24, {rate.integral():.1f} events, n_basis=20)"
    with pytest.raises(InputError, match="one observation"):
        fit_rate(X)


@pytest.mark.parametrize("period", ["day", None])
@pytest.mark.parametrize("n_basis", [7, 24, 150])
def test_another_basis_on_reduced_data_is_like_reducing_again(retail, period, n_basis):
    X, direct = reduced(retail / "events", period=period), reduced(retail / "events", period=period, n_basis=n_basis)
    carried, fitted = NHPPMixture(n_basis=n_basis).fit(X), NHPPMixture().fit(direct)
    assert np.abs(carried.rate(T) - fitted.rate(T)).sum() < 0.03 * fitted.rate(T).sum()
    np.testing.assert_allclose(fitted.score_samples(X), fitted.score_samples(direct), rtol=0.02, atol=3)


def test_grid_search_over_the_basis(labelled):
    search = GridSearchCV(NHPPMixture(3, smooth=0), {"n_basis": [4, 30, 100]}, cv=2).fit(labelled[0])
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"n_basis": 30}


@pytest.mark.parametrize("bins", [12, 24])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, pd.DataFrame, lambda t: t / t.sum(axis=1)[:, None]])
def test_a_table_of_counts_is_not_taken_for_times(form, bins):
    counts = np.array([np.histogram(times, bins, (0, 24))[0] for times in Chain(20, 300).arrays()])
    with pytest.raises(InputError, match="count="):
        NHPPMixture(2).fit(form(counts))


def test_equally_many_times_are_still_times():
    times = np.random.default_rng(0).normal([[8]] * 5 + [[16]] * 5, 1, (10, 200))
    for X in (times, times[:, :24], times.round(), np.sort(times[:, :24].round())):
        assert NHPPMixture(2, n_basis=8).fit_predict(X).tolist() == [0] * 5 + [1] * 5


def test_data_on_the_workers_reach_other_processes(retail, labelled, cluster, monkeypatch):
    with Client(cluster.address, set_as_default=False) as client, dask.config.set({"nhpp.gather-limit": 0}):
        X, model = reduced(retail / "events", client=client), NHPPClassifier(n_basis=30)
        scores = cross_val_score(model, X, labelled[1], cv=2, n_jobs=2)
        np.testing.assert_array_equal(scores, cross_val_score(model, *labelled, cv=2))
        monkeypatch.setattr("nhpp_dask.engine.blocks.machine_memory", lambda: 1000)
        with pytest.raises(InputError, match="Leave n_jobs out"):
            pickle.dumps(X)


def test_a_fitted_estimator_can_be_drawn_and_prints_briefly(labelled, tmp_path):
    model = NHPPMixture("2:4", by="shape", n_basis=24).fit(labelled[0])
    figures = plot_run(model)
    assert sorted(figures) == ["bic", "heat_map", "rate_0", "rate_1", "rate_2", "rates", "stability"]
    x, y = figures["rate_1"].axes[0].lines[-1].get_data()
    np.testing.assert_allclose(y, model.rate(x)[1])
    model.save(tmp_path)
    assert sorted(plot_run(load_model(tmp_path))) == ["rate_0", "rate_1", "rate_2", "rates"]
    assert max(len(repr(item)) for item in (model, model.model_, labelled[0])) < 80
