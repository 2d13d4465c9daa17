"""The likelihood of members that vary, and its updates, against slow and obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, xlogy

from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.block import Block, LocalBlocks
from nhpp_dask.model.elementary import exp_each, log_each
from nhpp_dask.model.em import Problem, run_em
from nhpp_dask.model.estep import e_step
from nhpp_dask.model.likelihoods.effects import SCALES, Effects
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.marginal import LOG_MEANS, mean_residuals
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.random_effects import VOLUME_DOF, RandomEffects
from nhpp_dask.model.seeding import MultiStart, starts
from tests.model.test_em import uneven_block

BASIS = TimeBasis((Axis(0, 24, 12, 4, True),))
BINS = BASIS.even_bins(6)
BINNING = BINS.matrix.toarray()


def covariances(effects):
    return (effects.eigenvectors * effects.eigenvalues[:, None]) @ effects.eigenvectors.mT


@pytest.fixture(scope="module")
def block():
    return uneven_block(BASIS).take(np.arange(25))


def components(by="shape", **changes):
    rng, likelihood = np.random.default_rng(0), RandomEffects(BASIS, by, BINS)
    effects = replace(
        likelihood.initial(2, 0.01),
        eigenvalues=rng.uniform(0, 0.05, (2, 6)),
        eigenvectors=stats.ortho_group.rvs(6, 2, random_state=0),
        level=np.array([0.3, 0.6]),
        level_variance=np.array([0.2, 0.5]),
        coefficients=rng.uniform(0.3, 2, (2, 12)),
        weights=np.array([0.4, 0.6]),
    )
    return Components.of(likelihood, [replace(effects, **changes)])


def naive(block, model, i, q, covariance):
    sums, exposure, rate = (
        block.total(np.eye(25)[:, [i]])[0],
        block.exposures[block.exposure_row[i]],
        model.fine[:, q],
    )
    n, total, row = sums @ BINNING, block.events[i], model.parameters[q]
    mean = total * (exposure * rate) @ BINNING / (exposure @ rate)
    r = np.sign(n - mean) * np.sqrt(2 * (xlogy(n, n / mean) - n + mean))
    r -= np.interp(np.log(mean), LOG_MEANS, mean_residuals())
    varied = [stats.multivariate_normal.logpdf(r, cov=np.eye(6) + total * s * covariance) for s in SCALES]
    gain = logsumexp(varied, b=row.scale_weights) - stats.norm.logpdf(r).sum()
    in_bins, fine = n @ np.log(mean / total / (exposure @ BINNING)), sums @ np.log(rate / (exposure @ rate))
    term = in_bins + gain + (fine - in_bins) / (1 + total * row.phi)
    if model.likelihood.by == "rate":
        usual = exposure @ rate * np.exp(row.level) + 0.5
        spread = np.sqrt(row.level_variance + 1 / usual)
        term += stats.t.logpdf(np.log(total + 0.5), VOLUME_DOF, np.log(usual), spread) - np.log(total + 0.5)
        term += gammaln(total + 1)
    return term


@pytest.mark.parametrize("by", ["shape", "rate"])
def test_the_likelihood(block, by):
    model = components(by)
    expected = [[naive(block, model, i, q, covariances(model.parameters)[q]) for q in (0, 1)] for i in range(25)]
    np.testing.assert_allclose(model.log_likelihoods(block), expected, atol=1e-5)


def test_the_mean_residual_is_a_poisson_counts():
    n = np.random.default_rng(0).poisson(np.exp(LOG_MEANS[80:130:10]), (200_000, 5))
    mean = np.exp(LOG_MEANS[80:130:10])
    simulated = (np.sign(n - mean) * np.sqrt(2 * (xlogy(n, n / mean) - n + mean))).mean(axis=0)
    np.testing.assert_allclose(mean_residuals()[80:130:10], simulated, atol=0.006)


def test_with_no_variation_it_is_the_poisson_model(block):
    model = components(eigenvalues=np.zeros((2, 6)), phi=np.zeros(2))
    plain = replace(model, likelihood=Poisson(BASIS, "shape"))
    np.testing.assert_allclose(model.log_likelihoods(block), plain.log_likelihoods(block), atol=1e-8)
    for name, values in vars(e_step(block, plain).statistics).items():
        np.testing.assert_allclose(getattr(e_step(block, model).statistics, name), values, atol=1e-7)


def test_packing_loses_nothing():
    effects = components().parameters
    again = Effects.unpacked(effects.coefficients, effects.weights, effects.packed())
    np.testing.assert_equal(vars(again), vars(effects))


def test_the_score_is_the_slope_of_the_likelihood(block):
    model, weights = components(), np.random.default_rng(1).uniform(0.1, 1, (25, 2))
    score = model.likelihood.statistics(block, model, weights).score
    axes, covariance = model.parameters.eigenvectors[1], covariances(model.parameters)[1]
    for a, b in ((0, 0), (1, 4), (5, 5)):
        nudge = 1e-6 * (np.outer(axes[:, a], axes[:, b]) + np.outer(axes[:, b], axes[:, a]))
        ends = [
            sum(weights[i, 1] * naive(block, model, i, 1, covariance + s * nudge) for i in range(25)) for s in (1, -1)
        ]
        assert score[1, a, b] == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=2e-3)


def test_the_statistics_add_up_over_blocks(block):
    model = components("rate")
    parts = e_step(block.take(np.arange(9)), model) + e_step(block.take(np.arange(9, 25)), model)
    for name, values in vars(e_step(block, model).statistics).items():
        np.testing.assert_allclose(getattr(parts.statistics, name), values, atol=1e-7)


def test_a_planted_covariance_and_spread_of_volumes_are_found():
    rng, wave = np.random.default_rng(0), np.array([1, 1, 0, -1, -1, 0]) / 2
    shares = (1 / np.sqrt(6) + 0.1 * rng.normal(size=(3000, 1)) * wave / 2) ** 2
    volumes = np.exp(8 + 0.3 * rng.standard_t(VOLUME_DOF, (3000, 1)))
    sums = rng.poisson(volumes * shares @ (BINNING / BINNING.sum(axis=0)).T).astype(float)
    block = Block(sums, sums.sum(axis=1), BASIS.fine_integrals[None], np.zeros(3000, int))
    problem = Problem(RandomEffects(BASIS, "rate", BINS), 1e-6, 99)
    (fit,) = run_em(
        LocalBlocks(block), problem, starts(block, problem, [MultiStart(1, 1, np.arange(3000), phi=1e-3)], "random", 0)
    )
    row = fit.parameters[0]
    found = covariances(fit.parameters)[0] * (row.scale_weights @ SCALES)
    np.testing.assert_allclose(found, 0.01 * np.outer(wave, wave), atol=3e-4)
    assert (row.level + np.log(24), row.level_variance) == pytest.approx((8, 0.09), abs=0.015)
    assert fit.converged and fit.history[-1] > fit.history[0]


def test_rows_of_logarithms_and_exponentials_are_numpys():
    numbers = 10 ** np.random.default_rng(0).uniform(-300, 300, 1001)
    logs = numbers.copy()
    log_each(logs, len(logs))
    np.testing.assert_allclose(logs, np.log(numbers), rtol=1e-14)
    exp_each(logs, len(logs), -30.0)
    np.testing.assert_allclose(logs, np.where(numbers > np.exp(-30), numbers, 0), rtol=1e-12)
