"""Fitting each kind of clusters that --auto may choose, on all the data."""

from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.clustering.incumbent import with_incumbent
from nhpp_dask.analysis.clustering.outcome import Fitted, as_clusters, in_order
from nhpp_dask.analysis.fitting import mixture_of
from nhpp_dask.analysis.prediction import labels_of, posterior_of
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.mix import Mix
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Model, Stack
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart, starts

LEAST_PROBABILITY = 1e-9  # of a cluster by mix


def groups(variants: Variants, k: int, judged: Array | None, incumbent: Model | None) -> Fitted:
    """One component each. `judged` are the sample's labels under the clusters that the verdict was about."""
    search = variants.grouping
    asked = [_starts(variants, k, merge_down=True)]
    if judged is not None and search.fitting.init == "kmeans++" and k > 1:
        asked.append(MultiStart(k, 0, asked[0].rows, labels=(judged,)))
    rivals, *others = search.run(asked)
    uncounted = [replace(fit, multistart=0, copies=0) for fits in others for fit in fits]  # it is no restart
    return _competed(search, rivals + uncounted, incumbent)


def segments(variants: Variants, k: int, incumbent: Model | None) -> Fitted:
    (rivals,) = variants.segmenting.run([_starts(variants, k, merge_down=False)])
    cut = _competed(variants.segmenting, rivals, incumbent)
    return assigned_by(variants, cut, cut.model.mixture)


def assigned_by(variants: Variants, fitted: Fitted, assigner: Mixture) -> Fitted:
    """The `assigner` only says who is in each cluster. Their rates and their variation are fitted to those members."""
    labels = labels_of(variants.base.data, Model(assigner))
    mixture, _ = _described(variants.grouping, labels, assigner.priors)
    return replace(fitted, model=Model(mixture, assigner), labels=labels)


def joined(variants: Variants, pieces: Array, group_of: Array) -> Fitted:
    """A component starts from each of the sample's `pieces`, and ends in the group that most of its members are of."""
    search = variants.grouping
    rivals = search.run([MultiStart(len(group_of), 0, np.arange(len(pieces)), labels=(pieces,))])
    fit, labels = search.without_empty(search.finish(rivals)[0])
    shared = contingency(labels[search.rows], group_of[pieces], (fit.k, int(group_of.max()) + 1))
    groups_found = np.unique(shared.argmax(axis=1), return_inverse=True)[1]
    apart = mixture_of(search.data, search.problem, [fit], list(range(fit.k)), fit.parameters.weights)
    labels = groups_found[labels]
    return Fitted(Model(in_order(apart.joined(groups_found), labels)), fit, labels, search.agreement(rivals[0]))


def by_mix(search: Search, variants: Variants, k: int, incumbent: Model | None) -> Fitted:
    """Last night's clusters carry on, since no way of cutting is the true one."""
    data = search.data
    before = None
    if incumbent and isinstance(incumbent.assigner, Stack) and len(incumbent.mixture.names) == k:
        before = labels_of(data.as_seen_by(incumbent.mixture.domain), incumbent)[search.rows]
    stack = Stack([Mix.of(search).learner(k, before)], np.ones(1), LEAST_PROBABILITY)
    labels = np.concatenate(data.blocks.map(_likeliest, stack))
    describing = replace(variants.grouping, rows=search.rows, sample=search.sample)
    mixture, fits = _described(describing, labels, np.full(k, 1 / k))
    model = Model(mixture, stack)
    whole = _as_one(fits, float(posterior_of(data, model).log_likelihood.sum()))
    return Fitted(model, whole, labels, {"run": 1, "agreed": 1}, kept_incumbent=before is not None)


def _competed(search: Search, rivals: list[Fit], incumbent: Model | None) -> Fitted:
    ((best, kept),) = with_incumbent(search, [rivals], incumbent)
    return as_clusters(search, rivals, best, kept)


def _starts(variants: Variants, k: int, merge_down: bool) -> MultiStart:
    """With random effects, one restart is the pilot's clusters, and one may be a merged seeding."""
    fitting = variants.base.fitting
    given = (variants.pilot.labels,) if fitting.init == "kmeans++" and variants.varied else ()
    merging = bool(given) and merge_down and fitting.restarts > 2
    drawn = fitting.restarts - len(given) - (1 if merging else 0)
    return MultiStart(k, drawn, np.arange(len(variants.base.rows)), merging=merging, labels=given)


def _likeliest(block: Block, stack: Stack) -> Array:
    return np.concatenate([stack.scores(piece, iter(())).argmax(axis=1) for piece in block.pieces()])


def _described(search: Search, labels: Array, priors: Array) -> tuple[Mixture, list[Fit]]:
    """A component fitted to the members of each cluster."""
    data = search.data
    k = len(priors)
    masks = np.eye(k, dtype=bool)[labels]
    multistarts = [
        MultiStart(1, 1, np.flatnonzero(masks[search.rows, q]), q, smooth=search.smooth, phi=search.phi, family=0)
        for q in range(k)
    ]
    first = starts(search.sample, search.problem, multistarts, "kmeans++", 0, data.blocks.threads)
    fits = run_em(data.blocks.with_subsets(masks), search.problem, first)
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
