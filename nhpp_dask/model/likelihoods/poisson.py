"""The paper's model: a component's members are Poisson processes with one rate, or by shape multiples of it."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.likelihood import Components, Likelihood, Parameters, Statistics
from nhpp_dask.model.likelihoods.rate_step import best_rates


@dataclass(frozen=True)
class Poisson(Likelihood):
    def log_likelihoods(self, block: Block, at: Components, log_rates: Array, wanted: Array | None = None) -> Array:
        """By rate Σ ln λ(t_i) − ∫λ, and by shape Σ ln λ(t_i) − N ln ∫λ."""
        terms, expected, by_rate = np.ascontiguousarray(log_rates), at.expected(block), self.rates_by == "rate"
        multiple = np.ones(len(block)) if by_rate else np.array(block.events, dtype=float)
        _subtract(terms, expected if by_rate else np.log(expected), np.array(block.exposure_row, np.int64), multiple)
        return terms

    def statistics(self, block: Block, at: Components, memberships: Array) -> Statistics:
        """By shape each observation has its own scale, N / ∫λ, and its exposure counts that many times over."""
        expected, members = at.expected(block), block.by_exposure(memberships)
        weights = self._weights_in_rates(block, at, memberships)
        scales = members if self.rates_by == "rate" else block.by_exposure(weights * block.events[:, None]) / expected
        exposure = scales.T @ (block.exposures @ self.basis.refinement)
        return Statistics(block.total(weights), exposure, members.sum(axis=0), (members * expected).sum(axis=0))

    def m_step(self, at: Components, statistics: Statistics, penalty: Penalty | None, threads: int = 1) -> Parameters:
        current, members = at.parameters.coefficients, statistics.members + 1e-12
        rates = best_rates(self.basis, self.rates_by, statistics.sums, statistics.exposure, current, threads, penalty)
        return Parameters(rates, members / np.repeat(np.add.reduceat(members, at.bounds[:-1]), np.diff(at.bounds)))

    def _weights_in_rates(self, block: Block, at: Components, memberships: Array) -> Array:
        return memberships


@kernel
def _subtract(terms: Array, cost: Array, which: Array, multiple: Array) -> None:
    for row in range(terms.shape[0]):
        for q in range(terms.shape[1]):
            terms[row, q] -= multiple[row] * cost[which[row], q]
