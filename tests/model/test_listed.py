"""S kept as lists of events acts as the matrix it stands for."""

import numpy as np
import pytest
from scipy import sparse

from nhpp_dask.model.block import join
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.sparse_sums import SparseSums
from nhpp_dask.reduction.reduced import reduce_arrays


@pytest.mark.parametrize("periodic", [True, False])
def test_products_match_the_dense_matrix(periodic):
    rng = np.random.default_rng(0)
    X = [rng.uniform(0, 24, n) for n in [0, 500, *rng.integers(0, 9, 200)]]
    domain = Domain.circle(24, False, 100, 8) if periodic else Domain.interval(0, 24, False, 100, 8)
    block = reduce_arrays(X, domain, 0, 24, True).blocks.block
    crowded = reduce_arrays([np.tile(x, 1024) for x in X], domain, 0, 24, True).blocks.block
    assert isinstance(block.sums, SparseSums)
    assert not isinstance(crowded.sums, SparseSums)
    dense = sparse.csr_array(crowded.sums).toarray() / 1024
    matrix, weights = rng.normal(size=(dense.shape[1], 3)), rng.random((len(X), 3))
    for form in (np.asarray, sparse.csr_array):
        np.testing.assert_allclose(block.times(form(matrix)), dense @ matrix, atol=1e-4)
        np.testing.assert_allclose(block.total(form(weights)), weights.T @ dense, atol=1e-4)
    again = join([block.take(slice(100, None)), block.take(np.array([1, 0, 7]))])
    np.testing.assert_allclose(again.times(matrix), (dense @ matrix)[np.r_[100 : len(X), 1, 0, 7]], atol=1e-4)
