"""The E-step on one block, for every live fit at once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods import random_effects as v
from nhpp_dask.model.likelihoods.marginal import Marginal
from nhpp_dask.model.likelihoods.random_effects import Variation

By = Literal["rate", "shape"]
EVERYONE = -1
TERMS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Components:
    """The K components of F mixtures, side by side. Mixture f owns rows `bounds[f]` to `bounds[f + 1]`.

    coefficients: (K, basis.size). weights: (K,). subsets: (F,), the column of `Block.subsets` that says which
    observations each mixture is fitted to, or EVERYONE.
    spreads: (K, variation.width), the parameters of `variation`.
    """

    basis: Basis
    by: By
    coefficients: Array
    weights: Array
    bounds: Array
    subsets: Array
    variation: Variation | None = None
    spreads: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def shaped(self) -> By:
        """How the Poisson part is taken. With variation, volume has a term of its own."""
        return "shape" if self.variation else self.by

    @cached_property
    def fine(self) -> Array:
        """d = Pc, of shape (G, K)."""
        return np.maximum(self.basis.refinement @ self.coefficients.T, TINY)

    @cached_property
    def log_fine(self) -> Array:
        return np.log(self.fine)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Only the coarse coefficients cross the network."""
        return Components, (
            self.basis,
            self.by,
            self.coefficients,
            self.weights,
            self.bounds,
            self.subsets,
            self.variation,
            self.spreads,
        )

    def expected(self, block: Block) -> Array:
        """∫λ over each exposure class, of shape (classes, K)."""
        return np.maximum(block.exposures @ self.fine, TINY)

    def rows_at_once(self) -> int:
        return max(256, TERMS_AT_ONCE // len(self.weights))

    def binned(self, block: Block) -> Marginal:
        assert self.variation
        binning = self.variation.bins.matrix
        expected = np.stack([block.exposures[:, cells] @ self.fine[cells] for cells in binning.T.toarray() > 0], axis=2)
        shares = np.maximum(expected / self.expected(block)[..., None], 1e-30)
        which = np.array(block.exposure_row, dtype=np.int64)
        return Marginal(
            block.times(binning), which, shares, *self.variation.tail(self.spreads), self.spreads[:, v.CHANCES]
        )

    def own_weights(self, block: Block) -> Array:
        """w, of shape (n, K)."""
        return 1 / (1 + block.events[:, None] * self.spreads[:, v.PHI])

    def levels(self, block: Block) -> tuple[Array, Array]:
        """ln(N / ∫λ) and its variance, of shape (n, K). Half an event is added on each side."""
        expected = self.expected(block)[block.exposure_row]
        usual = expected * np.exp(self.spreads[:, v.LEVEL]) + 0.5
        observed = block.events[:, None] + 0.5
        return np.log(observed / usual) + self.spreads[:, v.LEVEL], self.spreads[:, v.LEVEL_VARIANCE] + 1 / usual


@dataclass(frozen=True)
class Statistics:
    """What the M-step needs, summed over observations with their memberships as weights.

    table: a row for each component, of RᵀS, the exposure of each basis function, any moments of variation, the number
    of members, and their expected events.
    log_likelihood: (F,).
    """

    table: Array
    log_likelihood: Array

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(self.table + other.table, self.log_likelihood + other.log_likelihood)


MEMBERS, EXPECTED = -2, -1  # the last columns of Statistics.table


def likelihood_terms(block: Block, components: Components, wanted: Array | None = None) -> Array:
    """Each observation's log-likelihood under each component, of shape (n, K). Only the `wanted` ones need be right.

    By rate it is Σ ln λ(t_i) − ∫λ, and by shape Σ ln λ(t_i) − N ln ∫λ.
    """
    return completed(block, components, block.times(components.log_fine), wanted)


def completed(block: Block, components: Components, log_rates: Array, wanted: Array | None = None) -> Array:
    """The log-likelihoods from Σ ln λ(t_i), which is overwritten."""
    terms, expected = np.ascontiguousarray(log_rates), components.expected(block)
    cost = expected if components.shaped == "rate" else np.log(expected)
    multiple = np.ones(len(block)) if components.shaped == "rate" else np.array(block.events, dtype=float)
    _subtract(terms, cost, np.array(block.exposure_row, dtype=np.int64), multiple)
    return _varied(block, components, terms, wanted) if components.variation else terms


def _varied(block: Block, components: Components, poisson: Array, wanted: Array | None) -> Array:
    assert components.variation
    binned, events = components.binned(block), block.events[:, None]
    deviances, gains = binned.likelihoods(np.ones(poisson.shape) if wanted is None else wanted)
    exposures = (block.exposures @ components.variation.bins.matrix)[block.exposure_row]
    density = np.maximum(binned.counts, TINY) / np.maximum(events * exposures, 1e-30)
    in_bins = (binned.counts * np.log(density)).sum(axis=1, keepdims=True) - deviances / 2
    terms = in_bins + gains
    if components.variation.bins.within:
        terms += components.own_weights(block) * (poisson - in_bins)
    if components.by == "rate":
        from scipy.special import gammaln

        level, variance = components.levels(block)
        nu, apart = v.VOLUME_DOF, (level - components.spreads[:, v.LEVEL]) ** 2 / variance
        terms -= (nu + 1) / 2 * np.log1p(apart / nu) + np.log(np.pi * nu * variance) / 2
        terms += gammaln((nu + 1) / 2) - gammaln(nu / 2) + gammaln(events + 1) - np.log(events + 0.5)
    return terms


@kernel
def _subtract(terms: Array, cost: Array, which: Array, multiple: Array) -> None:
    for row in range(terms.shape[0]):
        for q in range(terms.shape[1]):
            terms[row, q] -= multiple[row] * cost[which[row], q]


@kernel
def _normalise(terms: Array, log_weights: Array, bounds: Array, inside: Array, out: Array) -> None:
    """Bayes' rule in log space, in place. `out` receives each observation's log-likelihood under each mixture."""
    for row in range(terms.shape[0]):
        line = terms[row]
        for f in range(len(bounds) - 1):
            if not inside[row, f]:
                for q in range(bounds[f], bounds[f + 1]):
                    line[q] = 0.0
                continue
            top, total = -np.inf, 0.0
            for q in range(bounds[f], bounds[f + 1]):
                line[q] += log_weights[q]
                top = max(top, line[q])
            for q in range(bounds[f], bounds[f + 1]):
                # Below e^-60 a membership changes no sum, and denormal numbers would slow the next product.
                line[q] = np.exp(line[q] - top) if line[q] > top - 60.0 else 0.0
                total += line[q]
            for q in range(bounds[f], bounds[f + 1]):
                line[q] /= total
            out[row, f] = top + np.log(total)


def memberships(block: Block, components: Components) -> tuple[Array, Array]:
    """Memberships R, of shape (n, K), and log-likelihoods, (n, F). Both are zero outside a mixture's subset."""
    inside = np.ones((len(block), len(components.subsets)), dtype=bool)
    chosen = components.subsets != EVERYONE
    if block.subsets is not None:
        inside[:, chosen] = block.subsets[:, components.subsets[chosen]]
    wanted = np.repeat(inside, np.diff(components.bounds), axis=1) if components.variation else None
    terms = likelihood_terms(block, components, wanted)
    out = np.zeros(inside.shape)
    _normalise(terms, np.log(np.maximum(components.weights, TINY)), components.bounds, inside, out)
    return terms, out


def hard_labels(block: Block, components: Components) -> Array:
    return memberships(block, components)[0].argmax(axis=1)


def log_likelihoods(block: Block, components: Components) -> Array:
    """Each observation's log-likelihood under each mixture, of shape (n, F)."""
    return np.concatenate([memberships(piece, components)[1] for piece in block.pieces(components.rows_at_once())])


def summarise(block: Block, components: Components, responsibility: Array) -> Array:
    """`Statistics.table` for given memberships.

    By shape each observation has its own scale, N / ∫λ, and its exposure counts that many times over.
    """
    expected = components.expected(block)
    members = block.by_exposure(responsibility)
    weights = responsibility * components.own_weights(block) if components.variation else responsibility
    scales = members if components.shaped == "rate" else block.by_exposure(weights * block.events[:, None]) / expected
    exposure = scales.T @ (block.exposures @ components.basis.refinement)
    moments = [_moments(block, components, responsibility)] if components.variation else []
    return np.column_stack([block.total(weights), exposure, *moments, members.sum(axis=0), (members * expected).sum(0)])


def _moments(block: Block, components: Components, responsibility: Array) -> Array:
    moments = np.zeros(components.spreads.shape)
    assert components.variation
    information, score = components.variation.tail(moments)
    moments[:, v.CHANCES], information[:], score[:] = components.binned(block).moments(responsibility)
    moments[:, v.EVENTS] = block.events @ responsibility
    if components.by == "rate":
        level, variance = components.levels(block)
        precision, apart = responsibility / variance, (level - components.spreads[:, v.LEVEL]) ** 2 / variance
        pull = precision * (v.VOLUME_DOF + 1) / (v.VOLUME_DOF + apart)
        noise = precision * (variance - components.spreads[:, v.LEVEL_VARIANCE])
        for column, values in {
            v.PULL: pull,
            v.PULLED: pull * level,
            v.PULLED_SQUARES: pull * level**2,
            v.PRECISION: precision,
            v.NOISE: noise,
        }.items():
            moments[:, column] = values.sum(axis=0)
    return moments


def e_step(block: Block, components: Components) -> Statistics:
    total = None
    for piece in block.pieces(components.rows_at_once()):
        responsibility, likelihood = memberships(piece, components)
        part = Statistics(summarise(piece, components, responsibility), likelihood.sum(axis=0))
        total = part if total is None else total + part
    assert total is not None
    return total
