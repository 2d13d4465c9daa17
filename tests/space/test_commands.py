import io

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, load_model, load_run, plot_run, reduce_events, simulate
from nhpp_dask.model.em import Fit, Problem, run_em, winners
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson
from tests.helpers import summary, table, write
from tests.nightly.nights import date, published

WHERE = "--id driver --lon lon --lat lat --space-basis 10 --restarts 2 --no-report"


@pytest.fixture
def city(cli):
    cli("simulate drivers --out city --observations 48 --events 12000")
    return "city/events"


def arrays(drivers=40, each=60, kinds=2, day=0):
    found, kind = simulate.pickups(drivers, each, kinds, day=day)
    points = np.column_stack([(found["lon"] - 10) * 71.7, (found["lat"] - 50) * 111.2, found["hour"]])
    return [points[found["driver"] == driver] for driver in range(drivers)], kind


@pytest.mark.filterwarnings("ignore:Only 1")
def test_groups_that_differ_only_in_which_place_is_busy_when():
    X, kind = arrays()
    assert adjusted_rand_score(kind, NHPPMixture(2, period=24, by="shape").fit_predict(X)) == 1
    for part in ([x[:, :2] for x in X], [x[:, 2] for x in X]):
        assert adjusted_rand_score(kind, NHPPMixture(2, by="shape").fit_predict(part)) < 0.3


@pytest.mark.filterwarnings("ignore:.*outside the box")
@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("width", [2, 3])
def test_the_estimators_take_points(tmp_path, width, auto):
    X, kind = arrays(kinds=4)
    X, kind = [x[:, :width] for x in X], np.maximum(kind, 3 - width)
    options = {"space_basis": 10, "auto": auto, "restarts": 3} | ({"period": 24} if width == 3 else {})
    model = NHPPMixture(width + 1, by="shape", **options).fit(X)
    assert adjusted_rand_score(kind, model.labels_) == 1
    airport, somewhere = X[kind.tolist().index(2)], np.array([[8, -6, 6], [-6, 4, 8]])[:, :width]
    own = model.observation_rates([airport, []], somewhere)
    assert own[0, 0] > 20 * own[0, 1] and not own[1].any()
    assert model.rate(somewhere)[:, 0].argmax() == model.predict([airport])[0] == model.transform([airport]).argmin()
    drawn, labels = model.sample(12)
    assert model.predict(drawn).tolist() == labels.tolist() and 40 < np.median(list(map(len, drawn))) < 80
    model.save(tmp_path / "model.json")
    np.testing.assert_allclose(load_model(tmp_path / "model.json").score_samples(X), model.score_samples(X))
    assert (
        clone(NHPPClassifier(**options)).fit(X, kind).score([x[:, :width] for x in arrays(kinds=4, day=1)[0]], kind)
        == 1
    )
    plot_run(model)["rates"].savefig(io.BytesIO(), format="png")
    with pytest.raises(InputError, match=rf"\(events, {width}\)"):
        model.predict([x[:, 0] for x in X])
    with pytest.raises(InputError, match="outside the model's box"):
        model.rate(somewhere + 1000)


@pytest.mark.parametrize("flags", ["", "--time ts --basis 1", "--time ts --period day", "--time ts --basis 4"])
def test_rates_are_per_square_kilometre_and_predictions_agree(cli, city, flags):
    in_time = "day" in flags or "4" in flags  # two of the four kinds differ only in when they are where
    cli(f"cluster {city} {WHERE} {flags} -k {3 + in_time} --exact --out run")
    run = load_run("run")
    (x0, y0, x1, y1), group = run.summary["box"], run.summary["groups"][0]
    rates = run.rates[run.rates.component == 0]
    area, hours = (x1 - x0) * 71.7 * (y1 - y0) * 111.2, 28 * 24 if flags else 1
    anywhere = np.random.default_rng(0).uniform([x0, y0, 0], [x1, y1, rates.get("t", rates.lon).max()], (200_000, 3))
    mean_rate = run.model.rate(anywhere[:, : 2 + ("t" in rates)])[0].mean()
    assert mean_rate * area * hours == pytest.approx(group["events"] / group["size"], rel=0.04)
    assert ("t" in rates) == in_time and (rates.lower <= rates.rate).all()
    np.testing.assert_allclose(
        run.model.rate(rates[["lon", "lat", "t"][: 2 + ("t" in rates)]])[0], rates.rate, atol=1e-6
    )
    assert sum("south-east" in group["description"].split(";")[0] for group in run.summary["groups"]) == 1
    cli(f"predict {city} --model run --exact --out again")
    pd.testing.assert_frame_equal(table("again"), table("run"))
    bound = run.model.score_samples(reduce_events(city, like=run.model))
    assert (bound <= run.assignments.log_likelihood).all()
    assert (
        "--lon and --lat"
        in cli(f"predict {city} --model run --x lon --y lat --out no", "--lon", "", "--lat", "", code=2).err
    )


@pytest.mark.parametrize("by", ["rate", "shape"])
def test_a_range_of_k_and_cross_validation(cli, city, by):
    line = f"{city} {WHERE} --time ts --period day --basis 6 --by {by} --labels city/labels.csv"
    cli(f"cluster {line} -k 2:5 --out run")
    assert summary("run")["k"] >= 4 and summary("run")["accuracy"] > 0.85
    cli(f"cv {line} --repeats 1 --folds 3 --out cv")
    assert summary("cv")["accuracy"] == 1


def test_nights_keep_their_box_their_numbers_and_their_sums(cli):
    line = f"nightly events {WHERE} --time ts --basis 6 --by shape -k 4 --last 4d"
    for day in range(5):
        write(f"events/{day}.parquet", simulate.pickup_table(32, 40, day=day))
    cli(f"{line} --as-of {date(4)} --out out")
    first = load_run("out")
    cli(f"{line} --as-of {date(5)} --out out")
    second = load_run("out")
    assert (second.summary["box"], second.summary["nightly"]["changes"]["moved"]) == (first.summary["box"], 0)
    assert (
        second.summary["nightly"]["state"]["files_read"] == 1
        and max(second.summary["nightly"]["changes"]["drift"].values()) < 0.1
    )
    cli(f"{line} --as-of {date(5)} --box {','.join(map(str, first.summary['box']))} --out fresh")
    assert (
        table(published(), "member_counts")
        .counts.map(tuple)
        .equals(table(published("fresh"), "member_counts").counts.map(tuple))
    )
    cli(f"{line} --as-of {date(5)} --box 9,49,11,51 --out out")
    assert load_run("out").assignments.cluster.equals(first.assignments.cluster)


def test_the_whole_globe(cli):
    rng, n = np.random.default_rng(0), 4000
    ships = pd.DataFrame({"ship": np.arange(n) % 20, "lon": rng.uniform(-180, 180, n), "lat": rng.uniform(0, 60, n)})
    write("a.parquet", ships.assign(lat=ships.lat * (-1) ** ships.ship))
    cli("cluster a.parquet --id ship --lon lon --lat lat --box -180,-90,180,90 --space-basis 10 -k 2 --out run")
    assert sorted("N " in group["peak"] for group in summary("run")["groups"]) == [False, True]


def test_a_restart_does_not_win_by_emptying_a_cluster():
    rng = np.random.default_rng(0)
    X = [np.c_[rng.normal((1.1 * (i % 2), 0), 1, (7, 2)), rng.uniform(0, 24, 7)] for i in range(280)]
    model = NHPPMixture(2, period=24, window=(0, 24), smooth=1000, init="random", restarts=1).fit(X)
    data, mixture = model._reduced(X), model.model_.mixture
    problem = Problem(Poisson(data.domain.basis, "rate"), 1e-4, 50)
    starts = [
        Fit(Parameters(mixture.group_coefficients.copy(), np.array(w)), smooth=1000.0)
        for w in ([1 - 1e-12, 1e-12], [0.5, 0.5])
    ]
    starts[0].parameters.coefficients[:] = np.array(
        [mixture.group_coefficients.mean(axis=0), np.ones(problem.basis.size)]
    )
    emptied, whole = fits = run_em(data.blocks, problem, starts)
    assert emptied.parameters.weights.min() < 1e-3 and emptied.objective > whole.objective
    assert winners(fits)[0] is whole


def test_predict_says_what_the_model_needs(cli, city):
    cli(f"cluster {city} {WHERE} -k 2 --out run")
    for flags, words in {"--x lon --y lat": "Give --lon and --lat", "--time ts": "fitted without dates"}.items():
        assert words in cli(f"predict {city} --model run {flags} --out other", code=2).err
    points = pd.DataFrame({"lat": [50.0], "lon": [10.01]})
    assert np.array_equal(load_model("run").rate(points), load_model("run").rate([[10.01, 50.0]]))
