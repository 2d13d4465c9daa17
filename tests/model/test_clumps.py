"""The model of clumps, against SciPy's Dirichlet-multinomial and on draws from it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.block import Block, LocalBlocks
from nhpp_dask.model.em import Problem, run_em
from nhpp_dask.model.likelihoods.clumps import Clumps
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.seeding import MultiStart, starts

BASIS = TimeBasis((Axis(0, 24, 24, 8, True),))
BINS = replace(BASIS.even_bins(12), within=False)
CLUMPS = Clumps(BASIS, "shape", BINS)
SHARES = (2 + np.sin(np.arange(12) * np.pi / 6)) / 24


def block_of(counts):
    """With each bin's events on one fine function in its middle."""
    sums = np.zeros((len(counts), BASIS.fine_size))
    sums[:, 8::16] = counts
    np.testing.assert_allclose(sums @ BINS.matrix, counts)
    return Block(sums, sums.sum(axis=1), BASIS.fine_integrals[None], np.zeros(len(counts), dtype=np.int64))


def drawn(n, alpha, events=40):
    rng = np.random.default_rng(0)
    return rng.multinomial(events, rng.dirichlet(alpha * SHARES, n))


def fitted(block):
    problem = Problem(CLUMPS, tol=1e-7, max_iter=300)
    first = starts(block, problem, [MultiStart(1, 1, np.arange(len(block)), phi=0.2)], "kmeans++", 0)
    return problem.components(run_em(LocalBlocks(block), problem, first))


def test_likelihood_ratios_are_scipys():
    counts = drawn(20, 8)
    rates = np.random.default_rng(1).uniform(0.3, 2, (2, BASIS.size))
    parameters = replace(CLUMPS.initial(2, np.array([0.1, 0.02])), coefficients=rates)
    terms = Components.of(CLUMPS, [parameters]).log_likelihoods(block_of(counts))
    concentrations = CLUMPS.shares(rates) / parameters.phi[:, None]
    first, second = (stats.dirichlet_multinomial.logpmf(counts, own, 40) for own in concentrations)
    np.testing.assert_allclose(terms[:, 0] - terms[:, 1], first - second, atol=1e-8)


def test_em_finds_the_shares_and_the_concentration():
    found = fitted(block_of(drawn(3000, 8))).parameters
    assert 1 / found.phi[0] == pytest.approx(8, rel=0.06)
    np.testing.assert_allclose(CLUMPS.shares(found.coefficients)[0], SHARES, atol=0.006)


def test_clumps_that_straddle_two_bins_count_for_less():
    counts = drawn(3000, 8)
    effects = [
        CLUMPS.design_effect(block, fitted(block), np.ones((3000, 1)))
        for block in map(block_of, (counts, counts + np.roll(counts, 1, axis=1)))
    ]
    assert effects[0] == pytest.approx(1, abs=0.05)
    assert effects[1] > 1.5
