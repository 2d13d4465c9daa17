"""The E-step on one block, for every live fit at once."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.model.elementary import exp_each, log_each
from nhpp_dask.model.likelihoods.likelihood import EVERYONE, Components, Statistics

NEGLIGIBLE = -60.0  # the log of a membership that changes no sum; denormal numbers would slow the next product


@dataclass(frozen=True)
class Expectation:
    """Each component's statistics, and each mixture's log-likelihood. They add up over blocks."""

    statistics: Statistics
    log_likelihood: Array

    def __add__(self, other: "Expectation") -> "Expectation":
        return Expectation(
            self.statistics.combine(np.add, other.statistics), self.log_likelihood + other.log_likelihood
        )


def e_step(block: Block, components: Components) -> Expectation:
    return reduce(Expectation.__add__, (_of_piece(piece, components) for piece in components.pieces(block)))


def _of_piece(block: Block, components: Components) -> Expectation:
    """Mixtures that have none of these observations are spared the work."""
    block = replace(block, memo={})
    present: Array = _inside(block, components).sum(axis=0) > 0
    if not present.any():
        present[0] = True
    own = components.only(present)
    found, likelihoods = memberships(block, own)
    statistics = components.likelihood.statistics(block, own, found)
    totals = np.zeros(len(present))
    totals[present] = likelihoods.sum(axis=0)
    return Expectation(statistics.padded(components.rows_of(present)), totals)


def statistics_for(block: Block, components: Components, given: Array) -> Statistics:
    """Return the statistics of `given` memberships. That is quickest if each mixture's observations are neighbours."""
    parts = []
    for piece, own in zip(block.pieces(), row_pieces(given), strict=True):
        present = np.logical_or.reduceat(own.any(axis=0), components.bounds[:-1])
        if (rows := components.rows_of(present)).any():
            parts.append(components.likelihood.statistics(piece, components.only(present), own[:, rows]).padded(rows))
    return reduce(lambda one, other: one.combine(np.add, other), parts)


def _inside(block: Block, components: Components) -> Array:
    """Whether each observation is in each mixture's subset."""
    inside, chosen = np.ones((len(block), len(components.subsets)), dtype=bool), components.subsets != EVERYONE
    if block.subsets is not None:
        inside[:, chosen] = block.subsets[:, components.subsets[chosen]]
    return inside


def memberships(block: Block, components: Components) -> tuple[Array, Array]:
    """Memberships R, of shape (n, K), and log-likelihoods, (n, F). Both are zero outside a mixture's subset."""
    inside = _inside(block, components)
    wanted = np.repeat(inside, np.diff(components.bounds), axis=1) if not inside.all() else None
    terms, out = np.ascontiguousarray(components.log_likelihoods(block, wanted)), np.zeros(inside.shape)
    _normalise(terms, np.log(np.maximum(components.parameters.weights, TINY)), components.bounds, inside, out)
    return terms, out


def hard_labels(block: Block, components: Components) -> Array:
    return memberships(block, components)[0].argmax(axis=1)


def log_likelihoods(block: Block, components: Components) -> Array:
    """Each observation's log-likelihood under each mixture, of shape (n, F)."""
    return np.concatenate([memberships(piece, components)[1] for piece in components.pieces(block)])


@kernel
def _normalise(terms: Array, log_weights: Array, bounds: Array, inside: Array, out: Array) -> None:
    """Bayes' rule in log space, in place. `out` receives each observation's log-likelihood under each mixture."""
    totals = np.ones(out.shape)
    for row in range(len(terms)):
        for f in range(len(bounds) - 1):
            top = -np.inf
            for q in range(bounds[f], bounds[f + 1]):
                terms[row, q] += log_weights[q]
                top = max(top, terms[row, q])
            for q in range(bounds[f], bounds[f + 1]):
                terms[row, q] = terms[row, q] - top if inside[row, f] else NEGLIGIBLE
            out[row, f] = top if inside[row, f] else 0.0
    exp_each(terms.reshape(-1), terms.size, NEGLIGIBLE)
    for row in range(len(terms)):
        for f in range(len(bounds) - 1):
            total = 0.0 if inside[row, f] else 1.0
            for q in range(bounds[f], bounds[f + 1]):
                total += terms[row, q]
            for q in range(bounds[f], bounds[f + 1]):
                terms[row, q] *= 1 / total
            totals[row, f] = total
    log_each(totals.reshape(-1), totals.size)
    for row in range(len(terms)):
        for f in range(len(bounds) - 1):
            out[row, f] += totals[row, f]
