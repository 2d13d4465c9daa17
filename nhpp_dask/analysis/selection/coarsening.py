"""Fewer cells for the fits to the halves. Those go mostly by counts in wide bins, which are kept exactly."""

import math
from dataclasses import dataclass, replace

from scipy import sparse

from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.random_effects import RandomEffects


@dataclass(frozen=True)
class Coarsening:
    """`search` is on the fewer cells, and the `matrix` carries sums over to them."""

    search: Search
    matrix: sparse.csr_array

    @classmethod
    def of(cls, search: Search, bins: Bins, cells_in_a_bin: int) -> "Coarsening | None":
        """Return None in space, which has few cells already, and for heaps, which are evened out cell by cell."""
        domain, axis = search.data.domain, search.data.domain.axis
        refine = math.ceil(cells_in_a_bin * bins.shape[-1] / axis.intervals)
        if domain.place or search.problem.resolution.heaped or refine >= axis.refine:
            return None
        coarse = replace(domain, axis=replace(axis, refine=refine))
        is_in_same_bins = bins.matrix @ coarse.basis.stored_bins(bins.stored.tolist()).matrix.T > bins.covers - 0.5
        kept = coarse.basis.taking_over(domain.basis).multiply(is_in_same_bins)
        matrix = sparse.csr_array(sparse.diags_array(1 / kept.sum(axis=1)) @ kept)
        bare = search.alone(search.sample.take(slice(1))).on(coarse)
        return cls(bare.alone(search.sample.carried_over(matrix).densified()), matrix)

    def like(self, fine: Search) -> Search:
        """Return the search on fewer cells, with the likelihood and the smoothing that were chosen on the fine ones."""
        likelihood = replace(fine.problem.likelihood, basis=self.search.problem.basis)
        if isinstance(likelihood, RandomEffects):
            bins = likelihood.basis.stored_bins(likelihood.bins.stored.tolist())
            likelihood = replace(likelihood, bins=replace(bins, within=likelihood.bins.within))
        return self.search.under(likelihood, fine.smooth, fine.phi)

    def applied(self, block: Block) -> Block:
        return block.carried_over(self.matrix)
