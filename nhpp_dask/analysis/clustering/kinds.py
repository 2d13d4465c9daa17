"""The kinds of clusters, and how each is fitted to all the data. A model's recipe names its kind."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.clustering.incumbent import defend, labels_by_earlier, refit
from nhpp_dask.analysis.clustering.outcome import Fitted, as_clusters
from nhpp_dask.analysis.fitting import mixture_of
from nhpp_dask.analysis.prediction import likeliest_groups, total_log_likelihood
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.mix import Mix
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Model, Stack
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.recipe import Kind
from nhpp_dask.model.seeding import MultiStart, starts

LEAST_PROBABILITY = 1e-9  # of a cluster by mix
ONE_START = {"run": 1, "agreed": 1}


@dataclass(frozen=True)
class Brief:
    """What any kind is fitted from.

    everyone: the search whose sample is drawn from all the observations.
    judged: the labels of the variants' sample under the k groups that were measured, if any were.
    incumbent: an earlier night's k clusters, to carry on.
    """

    everyone: Search
    variants: Variants
    k: int
    judged: Array | None
    incumbent: Model | None


def fit_groups(brief: Brief) -> Fitted:
    """Fit a mixture with one component for each cluster."""
    search = brief.variants.grouping
    hint = brief.judged if search.fitting.init == "kmeans++" else None
    rivals = search.contest(replace(_starts(brief.variants, brief.k, merge_down=True), hint=hint))
    if brief.incumbent:
        best, kept = defend(search, brief.incumbent, rivals)
    else:
        best, kept = search.finish([rivals])[0], False
    return as_clusters(search, best, search.agreement(rivals), kept)


def fit_segments(brief: Brief) -> Fitted:
    """Cut a continuum into compact slices, and then fit a rate to the members of each.

    An earlier night's slices always carry on, since no way of cutting is the true one.
    """
    search = brief.variants.segmenting
    if brief.incumbent:
        cut = as_clusters(search, refit(search, brief.incumbent), ONE_START, kept_incumbent=True)
    else:
        rivals = search.contest(_starts(brief.variants, brief.k, merge_down=False))
        cut = as_clusters(search, search.finish([rivals])[0], search.agreement(rivals), kept_incumbent=False)
    assigner = cut.model.mixture
    mixture, _ = _fit_each_cluster(brief.variants.grouping, assigner, assigner.priors)
    return replace(cut, model=Model(mixture, assigner))


def fit_mix(brief: Brief) -> Fitted:
    """Cluster by the shares of the marks alone, and then fit a rate to the members of each cluster."""
    search, k, incumbent = brief.everyone, brief.k, brief.incumbent
    before = labels_by_earlier(search, incumbent) if incumbent else None
    stack = Stack([Mix.of(search).learner(k, before)], np.ones(1), LEAST_PROBABILITY)
    describing = replace(brief.variants.grouping, rows=search.rows, sample=search.sample)
    mixture, fits = _fit_each_cluster(describing, stack, np.full(k, 1 / k))
    model = Model(mixture, stack)
    whole = _as_one(fits, search.data.blocks.sum(total_log_likelihood, model))
    return Fitted(model, whole, ONE_START, kept_incumbent=incumbent is not None)


KINDS: dict[Kind, Callable[[Brief], Fitted]] = {"groups": fit_groups, "segments": fit_segments, "mix": fit_mix}


def _starts(variants: Variants, k: int, merge_down: bool) -> MultiStart:
    """With random effects, one restart is the pilot's clusters, and one may be a merged seeding."""
    fitting = variants.base.fitting
    given = (variants.pilot.labels,) if fitting.init == "kmeans++" and variants.varied else ()
    merging = bool(given) and merge_down and fitting.restarts > 2
    drawn = fitting.restarts - len(given) - (1 if merging else 0)
    return MultiStart(k, drawn, np.arange(len(variants.base.rows)), merging=merging, labels=given)


def _memberships(block: Block, task: tuple[Stack | Mixture, int]) -> Array:
    """Return whether the assigner puts each observation in each of the k clusters."""
    assigner, k = task
    if isinstance(assigner, Mixture):
        labels = likeliest_groups(block, Model(assigner))
    else:
        labels = np.concatenate([assigner.scores(piece, iter(())).argmax(axis=1) for piece in block.pieces()])
    return np.eye(k, dtype=bool)[labels]


def _fit_each_cluster(search: Search, assigner: Stack | Mixture, priors: Array) -> tuple[Mixture, list[Fit]]:
    """Fit a component to the members that the assigner gives each cluster."""
    data, k = search.data, len(priors)
    masks = _memberships(search.sample, (assigner, k))
    multistarts = [
        MultiStart(1, 1, np.flatnonzero(masks[:, q]), q, smooth=search.smooth, phi=search.phi, family=0)
        for q in range(k)
    ]
    first = starts(search.sample, search.problem, multistarts, "kmeans++", 0, data.blocks.threads)
    fits = run_em(data.blocks.with_subsets_by(_memberships, (assigner, k)), search.problem, first)
    return mixture_of(data, search.problem, fits, list(range(k)), priors), fits


def _as_one(fits: list[Fit], log_likelihood: float) -> Fit:
    """The clusters' own fits, as the account of a single one. Those that ended sooner keep their last objective."""
    rounds = max(len(fit.history) for fit in fits)
    histories = [np.pad(fit.history, (0, rounds - len(fit.history)), "edge") for fit in fits]
    return Fit(
        fits[0].parameters.followed_by(*(fit.parameters for fit in fits[1:])),
        log_likelihood=log_likelihood,
        history=np.sum(histories, axis=0).tolist(),
        converged=all(fit.converged for fit in fits),
    )
