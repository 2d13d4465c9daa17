"""The likelihood by which some stored models place members, against SciPy's Dirichlet-multinomial."""

from dataclasses import replace

import numpy as np
from scipy import stats

from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.clumps import Clumps
from nhpp_dask.model.likelihoods.likelihood import Components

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


def test_likelihood_ratios_are_scipys():
    counts = drawn(20, 8)
    rates = np.random.default_rng(1).uniform(0.3, 2, (2, BASIS.size))
    parameters = replace(CLUMPS.initial(2, np.array([0.1, 0.02])), coefficients=rates)
    terms = Components.of(CLUMPS, [parameters]).log_likelihoods(block_of(counts))
    concentrations = CLUMPS.shares(rates) / parameters.phi[:, None]
    first, second = (stats.dirichlet_multinomial.logpmf(counts, own, 40) for own in concentrations)
    np.testing.assert_allclose(terms[:, 0] - terms[:, 1], first - second, atol=1e-8)
