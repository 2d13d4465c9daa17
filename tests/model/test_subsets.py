"""A round spares the mixtures that have none of a piece's observations, and gets the same sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask.model.estep import e_step, statistics_for
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.random_effects import RandomEffects
from tests.helpers import block_of, reduced


@pytest.fixture(scope="module")
def block_and_likelihood(retail):
    data = reduced(retail / "events", basis=12)
    return block_of(data), RandomEffects(data.domain.basis, "rate", data.domain.basis.even_bins(6))


@given(owners=st.lists(st.sampled_from([-1, 0, 2]), min_size=60, max_size=60))
def test_each_mixture_gets_the_sums_of_its_own_observations(block_and_likelihood, owners):
    block, likelihood = block_and_likelihood
    inside = np.equal.outer(owners, range(3))
    mixtures = [likelihood.initial(k, phi=0.01) for k in (2, 1, 3)]
    together = Components.of(likelihood, mixtures, [0, 1, 2])
    found = e_step(block.with_subsets(inside), together)
    for number, rows in enumerate(together.each()):
        alone = e_step(block.take(np.flatnonzero(inside[:, number])), Components.of(likelihood, [mixtures[number]]))
        assert found.log_likelihood[number] == pytest.approx(alone.log_likelihood[0])
        for name, expected in vars(alone.statistics).items():
            np.testing.assert_allclose(getattr(found.statistics, name)[rows], expected, atol=1e-6, rtol=1e-9)


def test_given_memberships_give_the_likelihoods_own_statistics(block_and_likelihood):
    block, likelihood = block_and_likelihood
    together = Components.of(likelihood, [likelihood.initial(2, phi=0.01)] * 3)
    memberships = np.eye(6)[np.arange(len(block)) % 2 * 5]
    found = statistics_for(block, together, memberships)
    for name, expected in vars(likelihood.statistics(block, together, memberships)).items():
        np.testing.assert_allclose(getattr(found, name), expected, atol=1e-6, rtol=1e-9)
