import numpy as np
import pytest

from nhpp_dask import NHPPMixture
from nhpp_dask.simulate import Chain
from tests.helpers import DAILY, summary


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize(("kinds", "events", "noise"), [(4, 300, 0), (4, 5000, 0.1), (1, 5000, 0.1)])
def test_one_rule_finds_the_true_number_with_either_model(kinds, events, noise, auto):
    model = NHPPMixture("1:6", period=24, by="shape", auto=auto).fit(Chain(600, events, kinds, noise).arrays())
    assert (model.n_components_, model.selection_["case"]) == (kinds, "groups" if kinds > 1 else "none")
    if noise and not auto:
        assert min(model.selection_["table"], key=lambda row: row["bic"])["k"] == 6


@pytest.mark.parametrize("auto", [True, False])
@pytest.mark.parametrize("select", ["bic", "aic", "icl", "heldout", "stability"])
def test_every_criterion_is_right_on_clear_poisson_data(select, auto):
    X = Chain(120, 400, kinds=3, noise=0).arrays()
    model = NHPPMixture(range(2, 6), period=24, by="shape", select=select, auto=auto).fit(X)
    assert (model.n_components_, model.selection_["method"]) == (3, select)
    row = model.selection_["table"][1]
    assert (row["bic"], row["aic"]) == pytest.approx((model.bic(X), model.aic(X)))
    assert row["bic"] - row["aic"] == pytest.approx((3 * 99 + 2) * (4.787492 - 2))


def test_a_winner_at_the_top_of_the_range_is_flagged(cli, retail):
    assert "top of the range" in cli(f"cluster {retail}/events {DAILY} -k 2:3 --out run").err
    assert [row["k"] for row in summary("run")["selection"]["table"]] == [2, 3]


def test_volume_bands_are_flagged_and_real_differences_are_not(cli, retail):
    assert "--by shape" in cli(f"cluster {retail}/events {DAILY} --by rate --no-auto -k 3 --out run").err
    cli("simulate paper3 --out paper")
    assert "--by shape" not in cli("cluster paper/events --id observation --time t -k 4 --no-report --out other").err


def test_only_members_that_differ_by_chance_alone_are_said_to_hardly_differ():
    noise, varied = (NHPPMixture("1:4", period=24).fit(Chain(200, 5000, 1, n).arrays()).selection_ for n in (0, 0.2))
    assert (noise["k"], varied["k"]) == (1, 1)
    assert ("hardly differ" in noise["reason"], "hardly differ" in varied["reason"]) == (True, False)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["auto", "space"])
def test_bic_is_the_tables_value(kind):
    X, options = Chain(90, 800, 2, noise=0.25).arrays(), {"period": 24}
    if kind == "space":
        rng = np.random.default_rng(0)
        X, options = [rng.normal(i % 2 * 2, 1, (80, 2)) for i in range(30)], {"space_basis": 10, "select": "bic"}
    model = NHPPMixture("1:3", by="shape", **options).fit(X)
    row = model.selection_["table"][1]
    assert model.n_components_ == 2
    assert (row["bic"], row["aic"]) == pytest.approx((model.bic(X), model.aic(X)), rel=1e-9)
    assert row["log_likelihood"] == pytest.approx(model.score_samples(X).sum())
