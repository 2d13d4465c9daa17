"""From the winning fit to the clusters that are reported. Every kind of clusters ends here."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.fitting import mixture_of, not_converged
from nhpp_dask.analysis.prediction import likeliest_groups
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Fit
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.estep import hard_labels
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.notices import Notice


@dataclass(frozen=True)
class Fitted:
    """`fit` is EM's account of the `model`."""

    model: Model
    fit: Fit
    restarts: dict[str, int]
    kept_incumbent: bool = False


@dataclass(frozen=True)
class Alternatives:
    """How the coarser and the finer k would part the observations at some `rows`. The `labels` are by k."""

    rows: Array
    labels: dict[int, Array]


@dataclass(frozen=True)
class Clustering:
    model: Model
    fit: Fit
    restarts: dict[str, int]
    selection: Selection | None
    kept_incumbent: bool
    notices: list[Notice]
    alternatives: Alternatives | None = None


def as_clusters(search: Search, best: Fit, restarts: dict[str, int], kept_incumbent: bool) -> Fitted:
    """Each component of the `best` fit that has members is a cluster."""
    fit, sizes = search.without_empty(best)
    mixture = mixture_of(search.data, search.problem, [fit], list(range(fit.k)), fit.parameters.weights)
    return Fitted(Model(_in_order(mixture, sizes)), fit, restarts, kept_incumbent)


def _in_order(mixture: Mixture, sizes: Array) -> Mixture:
    """Clusters are numbered from the largest, and those of one size by how early in the domain their events fall."""
    basis = mixture.domain.basis
    fine = basis.refined(mixture.group_coefficients) * basis.fine_integrals
    order = np.lexsort((fine @ basis.earliness / fine.sum(axis=1), -sizes))
    return mixture.reordered(order.tolist(), list(range(len(order))))


def outcome(search: Search, k: int, fitted: Fitted) -> Clustering:
    """`k` is the number of clusters that was fitted."""
    notices = list(_notices(search, k, fitted))
    return Clustering(fitted.model, fitted.fit, fitted.restarts, None, fitted.kept_incumbent, notices)


def _notices(search: Search, k: int, fitted: Fitted) -> Iterator[Notice]:
    found = len(fitted.model.mixture.names)
    if found < k:
        yield Notice("empty_clusters", f"Only {found} of the {k} clusters have members, so k = {found} is reported.")
    if not fitted.fit.converged:
        yield not_converged(search.fitting)
    if fitted.model.recipe.kind == "mix":
        yield Notice(
            "by_mix",
            "These clusters go by the mix of marks alone. Clusters by timing as well repeated less well in separate "
            "halves of the observations. To cluster by timing, leave out --mark.",
        )
    if _volume_bands(search, fitted):
        what, noun = search.data.domain.words
        yield Notice(
            "volume_bands",
            "These clusters are mostly bands of volume: they sort observations by how many events they have, not by "
            f"{what}. To group by {noun}, use --by shape.",
        )


def _volume_bands(search: Search, fitted: Fitted) -> bool:
    """Whether the clusters explain the volumes, and could not be told apart without them."""
    model = fitted.model
    mixture = model.assigner if isinstance(model.assigner, Mixture) else model.mixture
    if mixture.by != "rate" or len(mixture.names) == 1:
        return False
    labels = likeliest_groups(search.sample, model)
    volume = np.log1p(search.sample.events)
    within = volume - (np.bincount(labels, volume) / np.maximum(np.bincount(labels), 1))[labels]
    by_shape = mixture.groups[hard_labels(search.sample, mixture.components.by("shape"))]
    return bool(within.var() < 0.5 * volume.var() and adjusted_rand(by_shape, labels) < 0.5)
