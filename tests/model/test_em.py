import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.block import Block, LocalBlocks
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.em import Fit, Problem, run_em
from nhpp_dask.model.estep import e_step
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.rate_step import log_prior
from nhpp_dask.model.seeding import MultiStart, starts
from nhpp_dask.reduction.reduced import reduce_arrays
from nhpp_dask.simulate import PAPER_END, PAPER_SETS, Chain, paper_set


@pytest.mark.parametrize("name", PAPER_SETS)
def test_the_papers_sets_are_clustered_perfectly_on_twenty_seeds(name):
    for seed in range(20):
        X, y = paper_set(name, seed=seed)
        found = NHPPMixture(len(set(y)), window=(0, PAPER_END), random_state=seed).fit_predict(X)
        assert adjusted_rand_score(y, found) == 1


def test_the_papers_random_start_works_too():
    X, y = paper_set("paper3")
    assert adjusted_rand_score(y, NHPPMixture(4, window=(0, PAPER_END), init="random").fit_predict(X)) == 1


def uneven_block(basis):
    """Overlapping groups, of which every third observation was watched for longer."""
    X = Chain(200, 40, kinds=3, overlap=0.7).arrays()
    block = reduce_arrays(X, Domain(basis.axis), 0, 24, True).blocks.take(np.arange(len(X)))
    exposures = basis.axis.exposure(np.zeros(2), np.array([24.0, 37.0]))
    return Block(block.sums, block.events, exposures, (np.arange(len(X)) % 3 == 0).astype(int))


@pytest.mark.parametrize("by", ["rate", "shape"])
def test_no_plain_step_lowers_the_objective_and_acceleration_ends_at_a_fixed_point(by):
    basis = TimeBasis((Axis(0, 24, 30, 4, True),))
    block, problem = uneven_block(basis), Problem(Poisson(basis, by), 1e-8, 2000)
    (start,) = starts(block, problem, [MultiStart(3, 1, np.arange(len(block)))], "random", 0)

    def plain_steps(parameters, count):
        for _ in range(count):
            components = Components.of(problem.likelihood, [parameters])
            found = e_step(block, components)
            yield found.log_likelihood[0] + log_prior(components).sum()
            parameters = problem.likelihood.m_step(components, found.statistics, None)

    objectives = list(plain_steps(start.parameters, 60))
    assert np.diff(objectives).min() > -1e-8
    assert objectives[-1] > objectives[0] + 10
    (fit,) = run_em(LocalBlocks(block), problem, [start])
    assert fit.converged
    assert np.diff(fit.history).min() >= 0
    assert list(plain_steps(fit.parameters, 3)) == pytest.approx([fit.objective] * 3, abs=1e-4)


@pytest.mark.parametrize("by", ["rate", "shape"])
def test_one_component_with_uneven_exposure_matches_a_general_optimiser(by):
    basis = TimeBasis((Axis(0, 24, 5, 2, True),))
    block, problem = uneven_block(basis), Problem(Poisson(basis, by), 1e-10, 500)
    (fit,) = run_em(LocalBlocks(block), problem, [Fit(problem.likelihood.initial(1))])
    total, exposure = block.total(np.ones((len(block), 1)))[0], block.exposures[block.exposure_row]

    def loss(c):
        d = basis.refinement @ c
        if d.min() <= 0:
            return 1e9
        cost = (exposure @ d).sum() if by == "rate" else block.events @ np.log(exposure @ d)
        return cost - total @ np.log(d)

    best = minimize(loss, np.ones(5), method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-9, "maxiter": 9000})
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-2)


@pytest.mark.parametrize("by", ["rate", "shape"])
def test_likelihoods_are_just_below_the_naive_per_event_ones(by):
    X, _ = paper_set("paper1")
    model = NHPPMixture(2, window=(0, PAPER_END), by=by).fit(X)
    t = np.linspace(0, PAPER_END, 20001)
    areas = np.trapezoid(model.rate(t), t)
    terms = [np.log(model.rate(x)).sum(axis=1) - (areas if by == "rate" else len(x) * np.log(areas)) for x in X]
    gaps = logsumexp(terms + np.log(model.weights_), axis=1) - model.score_samples(X)
    assert gaps.min() > -0.01
    assert gaps.max() < 1
    assert model.log_likelihood_ == pytest.approx(model.score_samples(X).sum())
    assert areas == pytest.approx(
        [np.mean([len(x) for x, q in zip(X, model.labels_, strict=True) if q == c]) for c in (0, 1)]
    )


def test_identical_observations_leave_one_cluster():
    with pytest.warns(UserWarning, match="Only 1 of the 3"):
        model = NHPPMixture(3, window=(0, 10)).fit([np.linspace(1, 9, 50)] * 8)
    assert model.n_components_ == 1
    assert np.isfinite(model.log_likelihood_)


@pytest.mark.parametrize("by", ["rate", "shape"])
def test_observations_with_one_event_or_none_give_finite_answers(by):
    X = [[5.0], [], [], [7.0], np.linspace(1, 2, 40)]
    model = NHPPMixture(2, window=(0, 10), by=by).fit(X)
    assert np.isfinite(model.score_samples([*X, [9.9]])).all()
    assert np.isfinite(model.outlier_scores(X)).all()


def test_many_observations_compete_on_a_sample_and_finish_on_all(monkeypatch):
    chain = Chain(900, 300, kinds=4)
    X = chain.arrays()
    whole = NHPPMixture(4, period=24, by="shape", auto=False).fit(X)
    monkeypatch.setattr("nhpp_dask.analysis.fitting.SAMPLE_OBSERVATIONS", (100, 100))
    sampled = NHPPMixture(4, period=24, by="shape", auto=False).fit(X)
    assert sampled.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.1)
    assert adjusted_rand_score(chain.kind, sampled.labels_) > 0.98
