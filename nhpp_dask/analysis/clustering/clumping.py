"""Assigning members by the model of clumps, where their events pile up in a bin or two."""

from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.clustering.kinds import assigned_by
from nhpp_dask.analysis.clustering.outcome import Fitted, in_order
from nhpp_dask.analysis.clustering.tempering import tempered
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.fitting import mixture_of
from nhpp_dask.analysis.search.multistart import winner
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.differences import CLOSED_HOURS
from nhpp_dask.analysis.selection.measuring import Opinions
from nhpp_dask.analysis.selection.records import Gain
from nhpp_dask.analysis.selection.thresholds import REPEATS, REPEATS_IN_PART, SURE_Z
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.estep import memberships
from nhpp_dask.model.likelihoods.clumps import Clumps
from nhpp_dask.model.seeding import MultiStart

CLUMPED_FROM = 1.25  # the skewness of log-normal patterns that move a rate by 40%; random effects have none
WIDEST = 1.65  # as a design effect; a clump that is one bin wide gives 1.5, and smooth patterns 2 or more
ROUNDS = 40  # the concentration settles slowly, long after the memberships have


def by_clumps(variants: Variants, fitted: Fitted, opinions: Opinions) -> Fitted | None:
    """The same clusters with their borders drawn again, if members' events come in clumps."""
    base, bins, block = variants.base, variants.pilot.bins, opinions.block
    k = len(fitted.model.mixture.names)
    if not variants.varied or not bins.in_line or bins.covers > 1:
        return None
    labels = fitted.model.log_odds(block).argmax(axis=1)
    if not clumped(replace(variants.pilot, block=block, labels=labels, k=k).residuals):
        return None

    clumps = Clumps(base.problem.basis, base.fitting.by, replace(bins, within=False))
    search = base.alone(block).under(clumps, variants.grouping.smooth, variants.grouping.phi)
    search = replace(search, problem=replace(search.problem, max_iter=min(ROUNDS, search.problem.max_iter)))
    halves = np.eye(2, dtype=bool)[search.rows % 2]
    asked = [MultiStart(k, 0, search.rows, labels=(labels,))]
    for side, rival in enumerate(opinions.probabilities[:2]):
        rows = np.flatnonzero(halves[:, side])
        asked.append(MultiStart(rival.shape[1], 0, rows, side, labels=(rival[rows].argmax(axis=1),)))
    fit, *rivals = map(winner, search.run(asked, halves))
    components = search.problem.components([fit])
    shares = memberships(block, components)[0]
    found = shares.argmax(axis=1)
    effect = clumps.design_effect(block, components, shares)
    again = Opinions(block, [memberships(block, search.problem.components([rival]))[0] for rival in rivals])
    if effect > WIDEST or not _holds_up(found, labels, again, k):
        return None

    assigner = mixture_of(base.data, search.problem, [fit], list(range(k)), fit.parameters.weights)
    redrawn = assigned_by(variants, fitted, in_order(assigner, found))
    return replace(redrawn, model=tempered(redrawn.model, again, effect))


def _holds_up(found: Array, before: Array, halves: Opinions, k: int) -> bool:
    """Whether the k clusters by clumps are much the ones that were judged `before`, or else repeat by themselves."""
    first, second = (own.argmax(axis=1) for own in halves.probabilities)
    supported = adjusted_rand(before, found) >= REPEATS_IN_PART or adjusted_rand(first, second) >= REPEATS
    return supported and len(np.unique(found)) == k


def clumped(residuals: Residuals) -> bool:
    """Whether members' own patterns are clearly skewed, by the factorial moments that chance adds nothing to.

    A large member counts no more than a typical one.
    """
    counts, expected = residuals.counts, residuals.shaped
    events = np.maximum(residuals.events, 1)[:, None]
    apart = counts - expected
    scale = np.sqrt(events * (expected + CLOSED_HOURS * expected.mean(axis=1, keepdims=True))) + TINY
    typical = np.median(((apart / scale) ** 2).sum(axis=1))
    scale *= np.sqrt(typical + (expected / scale**2).sum(axis=1, keepdims=True)) + TINY
    second = Gain.of(((apart**2 - counts * (1 - expected / events)) / scale**2).mean(axis=1))
    third = Gain.of(((apart**3 - 3 * counts * apart + 2 * counts) / scale**3).mean(axis=1))
    return second.mean > 0 and third.mean - SURE_Z * third.error > CLUMPED_FROM * second.mean**1.5
