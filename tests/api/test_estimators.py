import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, load_model, reduce_events
from nhpp_dask.simulate import PAPER_END, paper_set
from tests.helpers import DAILY, reduced, summary, table

X, Y = paper_set("paper2")
WINDOW = (0, PAPER_END)


@pytest.mark.parametrize(
    "model", [NHPPMixture(2, window=WINDOW), NHPPClassifier(window=WINDOW, components=2, calibrate=True)]
)
def test_saved_models_predict_the_same(tmp_path, model):
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    model = clone(model).fit(X, Y)
    model.save(tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.get_params().items() >= {"window": WINDOW, "n_basis": 100}.items()
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    np.testing.assert_array_equal(loaded.outlier_scores(X), model.outlier_scores(X))
    assert loaded.rate([1.0, 2.0, 3.0]).shape == (2, 3)


def test_samples_follow_the_model():
    model = NHPPMixture(2, window=WINDOW).fit(X)
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    drawn, clusters = model.sample(50)
    np.testing.assert_array_equal(model.predict(drawn), clusters)
    assert np.mean([len(times) for times in drawn]) == pytest.approx(50 * PAPER_END, rel=0.03)


def test_grid_search_prefers_the_true_number():
    assert GridSearchCV(NHPPMixture(window=WINDOW), {"n_components": [1, 2]}, cv=4).fit(X).best_params_ == {
        "n_components": 2
    }


def test_python_and_the_command_share_one_answer(cli, retail):
    cli(f"cluster {retail}/events {DAILY} -k 3 --out run")
    data = reduced(retail / "events")
    model = NHPPMixture(3, by="shape").fit(data)
    assert data.ids.store.tolist() == table("run").store.tolist()
    assert model.labels_.tolist() == table("run").cluster.tolist()
    assert model.log_likelihood_ == pytest.approx(summary("run")["log_likelihood"], rel=1e-12)
    loaded = load_model("run")
    np.testing.assert_array_equal(loaded.predict(reduce_events(retail / "events", like=loaded)), model.labels_)
    np.testing.assert_array_equal(loaded.predict(data[[7, 2, 7]]), model.labels_[[7, 2, 7]])
    with pytest.raises(InputError, match="like=model"):
        loaded.predict(reduced(retail / "events", period="week"))
    with pytest.raises(InputError, match="like=model"):
        loaded.predict(reduced(retail / "events", n_basis=8))
    with pytest.raises(InputError, match="own period"):
        NHPPMixture(3, period=12).fit(data)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"n_components": 99}, X, "more than the 40 observations"),
        ({"n_components": 0}, X, "n_components"),
        ({"by": "size"}, X, "'rate' or 'shape'"),
        ({"window": (0, 5)}, X, "outside the window"),
        ({}, [], "no observations"),
        ({}, [[], []], "no events"),
        ({}, [1.0, 2.0], "flat array"),
        ({}, [[1.0], [1.0]], "window"),
    ],
)
def test_bad_input_is_refused(options, data, message):
    with pytest.raises(InputError, match=message):
        NHPPMixture(**options).fit(data)


def test_a_misspelt_reading_option_gets_a_suggestion(retail):
    with pytest.raises(InputError, match="Did you mean timezone"):
        reduced(retail / "events", time_zone="UTC")


def test_missing_labels_are_not_a_class():
    with pytest.warns(UserWarning, match="2 observations have no label"):
        assert NHPPClassifier(window=WINDOW).fit(X, [np.nan, None, *Y[2:]]).classes_.tolist() == ["lambda3", "lambda4"]


def test_on_a_circle_whole_turns_and_other_arrays_change_no_prediction():
    model = NHPPMixture(2, period=PAPER_END / 4, by="rate").fit(X)
    assert model.score_samples([X[0] + 10 * PAPER_END, X[1]])[0] == pytest.approx(model.score_samples(X[:1])[0])


def test_arrays_that_cover_twice_the_time_are_not_taken_to_be_twice_as_busy():
    rng = np.random.default_rng(0)
    model = NHPPMixture(2, period=24, by="rate").fit([rng.uniform(0, 240, size) for size in (300, 600) * 10])
    usual, longer = (model.predict([rng.uniform(0, 240 * n, size * n) for size in (300, 600)]) for n in (1, 2))
    assert longer.tolist() == usual.tolist() and usual[0] != usual[1]


def test_targets_are_taken_as_scikit_learn_takes_them():
    from sklearn.exceptions import DataConversionWarning

    with pytest.warns(DataConversionWarning, match="column-vector"):
        assert NHPPClassifier(window=WINDOW).fit(X, np.array(Y)[:, None]).predict(X).tolist() == Y
    with pytest.raises(ValueError, match="Unknown label type: continuous"):
        NHPPClassifier(window=WINDOW).fit(X, np.linspace(0, 1, 40))
    assert NHPPClassifier(window=WINDOW).fit(X, np.arange(40.0) // 20).classes_.tolist() == [0, 1]
