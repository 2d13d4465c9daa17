"""The E-step on one block, for every live fit at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.basis import Array, Basis
from nhpp_dask.model.block import Block

By = Literal["rate", "shape"]
TINY = 1e-300
EVERYONE = -1
TERMS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Components:
    """The K components of F mixtures, side by side. Mixture f owns rows `bounds[f]` to `bounds[f + 1]`.

    coefficients: (K, basis.size). weights: (K,). subsets: (F,), the column of a block's notes that says which
    observations each mixture is fitted to, or EVERYONE.
    """

    basis: Basis
    by: By
    coefficients: Array
    weights: Array
    bounds: Array
    subsets: Array

    @cached_property
    def fine(self) -> Array:
        """d = Pc, of shape (G, K)."""
        return np.maximum(self.basis.refinement.matrix @ self.coefficients.T, TINY)

    @cached_property
    def log_fine(self) -> Array:
        return np.log(self.fine)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Only the coarse coefficients cross the network."""
        basis = Basis(self.basis.start, self.basis.end, self.basis.size, self.basis.refine, self.basis.periodic)
        return Components, (basis, self.by, self.coefficients, self.weights, self.bounds, self.subsets)

    def expected(self, block: Block) -> Array:
        """∫λ over each exposure class, of shape (classes, K)."""
        return np.maximum(block.exposures @ self.fine, TINY)

    def rows_at_once(self) -> int:
        return max(256, TERMS_AT_ONCE // len(self.weights))


@dataclass(frozen=True)
class Statistics:
    """What the M-step needs, summed over observations with their memberships as weights.

    table: (K, G + basis.size + 2). For each component: RᵀS, the exposure of each basis function, the number of
    members, and their expected events.
    log_likelihood: (F,).
    """

    table: Array
    log_likelihood: Array

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(self.table + other.table, self.log_likelihood + other.log_likelihood)


MEMBERS, EXPECTED = -2, -1  # the last columns of Statistics.table


def likelihood_terms(block: Block, components: Components) -> Array:
    """Each observation's log-likelihood under each component, of shape (n, K).

    By rate it is Σ ln λ(t_i) − ∫λ, and by shape Σ ln λ(t_i) − N ln ∫λ.
    """
    return exposure_terms(block, components, np.ascontiguousarray(block.times(components.log_fine)))


def exposure_terms(block: Block, components: Components, terms: Array | None = None) -> Array:
    """The part of the log-likelihood that involves ∫λ, added in place to `terms` if they are given."""
    terms = np.zeros((len(block), len(components.weights))) if terms is None else terms
    expected = components.expected(block)
    cost = expected if components.by == "rate" else np.log(expected)
    multiple = np.ones(len(block)) if components.by == "rate" else np.array(block.events, dtype=float)
    _subtract(terms, cost, np.array(block.exposure_class, dtype=np.int64), multiple)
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
    terms = likelihood_terms(block, components)
    inside = np.ones((len(block), len(components.subsets)), dtype=bool)
    chosen = components.subsets != EVERYONE
    if chosen.any():
        inside[:, chosen] = block.notes[:, components.subsets[chosen]]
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
    members = block.by_class(responsibility)
    scales = members if components.by == "rate" else block.by_class(responsibility * block.events[:, None]) / expected
    exposure = scales.T @ (block.exposures @ components.basis.refinement.matrix)
    return np.column_stack([block.total(responsibility), exposure, members.sum(axis=0), (members * expected).sum(0)])


def e_step(block: Block, components: Components) -> Statistics:
    total = None
    for piece in block.pieces(components.rows_at_once()):
        responsibility, likelihood = memberships(piece, components)
        part = Statistics(summarise(piece, components, responsibility), likelihood.sum(axis=0))
        total = part if total is None else total + part
    assert total is not None
    return total
