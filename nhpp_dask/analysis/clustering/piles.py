"""Members whose events pile up at a favourite hour, and what is known of their clusters without those piles.

A smooth pattern of a member's own does not describe a pile. So the model takes each of its events for new evidence,
and so do the fits to the halves, which therefore cannot show that it is too sure.
"""

import numpy as np

from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.selection.differences import CLOSED_HOURS
from nhpp_dask.analysis.selection.records import Gain
from nhpp_dask.analysis.selection.thresholds import SURE_Z
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.likelihoods.random_effects import RandomEffects
from nhpp_dask.model.mixture import Mixture, log_posterior

PILED_FROM = 1.25  # the skewness of log-normal patterns that move a rate by 40%; random effects have none


def probabilities_without_piles(mixture: Mixture, block: Block, labels: Array) -> Array | None:
    """Return each member's probabilities when its heaviest pile counts as one event, or None if there are no piles."""
    likelihood, components = mixture.likelihood, mixture.components
    if not isinstance(likelihood, RandomEffects) or not likelihood.bins.in_line or likelihood.bins.covers > 1:
        return None
    residuals = Residuals.of(block, components.by("shape"), labels, likelihood.bins)
    if not _are_skewed(residuals):
        return None

    expected = likelihood.bins.expected(block.exposures, components.fine) + TINY
    shares = (expected / expected.sum(axis=2, keepdims=True))[block.exposure_row]  # of shape (n, k, bins)
    counts = _without_heaviest_pile(residuals.counts, block.events[:, None] * (mixture.priors @ shares))
    scores = np.einsum("nb,nkb->nk", counts, np.log(shares)) + likelihood.volume_terms(block, components)
    return np.exp(log_posterior(scores, np.log(mixture.priors + TINY), np.ones(len(block))))


def _without_heaviest_pile(counts: Array, usual: Array) -> Array:
    """In each row's most surprising pair of neighbouring bins, leave at most one event more than is usual."""
    in_pairs, usual_in_pairs = (own + np.roll(own, -1, axis=1) for own in (counts, usual))
    rows = np.arange(len(counts))
    first = ((in_pairs - usual_in_pairs) / np.sqrt(usual_in_pairs + 1)).argmax(axis=1)
    kept = np.minimum((usual_in_pairs[rows, first] + 1) / np.maximum(in_pairs[rows, first], 1), 1)
    thinned = counts.copy()
    thinned[rows, first] *= kept
    thinned[rows, (first + 1) % counts.shape[1]] *= kept
    return thinned


def _are_skewed(residuals: Residuals) -> bool:
    """Whether members' own patterns are clearly skewed, by the factorial moments that chance adds nothing to.

    A large member counts no more than a typical one.
    """
    active = residuals.events > 0
    counts, expected, events = residuals.counts[active], residuals.shaped[active], residuals.events[active, None]
    apart = counts - expected
    scale = np.sqrt(events * (expected + CLOSED_HOURS * expected.mean(axis=1, keepdims=True)))
    typical = np.median(((apart / scale) ** 2).sum(axis=1))
    scale *= np.sqrt(typical + (expected / scale**2).sum(axis=1, keepdims=True))
    second = Gain.of(((apart**2 - counts * (1 - expected / events)) / scale**2).mean(axis=1))
    third = Gain.of(((apart**3 - 3 * counts * apart + 2 * counts) / scale**3).mean(axis=1))
    return second.mean > 0 and third.mean - SURE_Z * third.error > PILED_FROM * second.mean**1.5
