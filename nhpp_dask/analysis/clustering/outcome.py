"""From the winning fit to the clusters that are reported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.fitting import mixture_of
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Fit, Problem
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.estep import hard_labels
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.reduction.reduced import Reduced


@dataclass(frozen=True)
class Clustering:
    model: Model
    fit: Fit
    restarts: dict[str, int]
    selection: Selection | None
    kept_incumbent: bool
    warnings: list[str]


def outcome(
    search: Search, ks: Sequence[int], rivals: list[Fit], best: Fit, kept: bool, choice: Selection | None
) -> Clustering:
    fit, labels = search.without_empty(best)
    mixture = _mixture(search.data, search.problem, fit, labels)
    warnings = list(_warnings(search, ks, best.k, fit, labels))
    return Clustering(Model(mixture), fit, search.agreement(rivals), choice, kept, warnings)


def _warnings(search: Search, ks: Sequence[int], k: int, fit: Fit, labels: Array) -> Iterator[str]:
    observations = len(search.data)
    if ks[-1] > observations:
        yield f"There are only {observations} observations, so no larger k was tried."
    if ks[0] < fit.k == ks[-1] < observations:
        yield f"The best k is {k}, the top of the range, so a larger one may be better still."
    if fit.k < k:
        yield f"Only {fit.k} of the {k} clusters have members, so k = {fit.k} is reported."
    if not fit.converged:
        yield f"EM had not converged after {search.fitting.max_iter} rounds. Raise --max-iter."
    if _volume_bands(search, search.problem.components([fit]), labels):
        what, noun = search.data.domain.words
        yield (
            "These clusters are mostly bands of volume: they sort observations by how many events they have, not by "
            f"{what}. To group by {noun}, use --by shape."
        )


def _volume_bands(search: Search, components: Components, labels: Array) -> bool:
    """Whether the clusters explain the volumes, and could not be told apart without them."""
    if components.likelihood.by != "rate" or len(components) == 1:
        return False
    volume = np.log1p(search.data.events)
    within = volume - (np.bincount(labels, volume) / np.bincount(labels))[labels]
    by_shape = hard_labels(search.sample, components.by("shape"))
    return bool(within.var() < 0.5 * volume.var() and adjusted_rand(by_shape, labels[search.rows]) < 0.5)


def _mixture(data: Reduced, problem: Problem, fit: Fit, labels: Array) -> Mixture:
    """Clusters are numbered from the largest, and those of one size by how early in the domain their events fall."""
    basis = problem.basis
    fine = basis.refined(fit.parameters.coefficients) * basis.fine_integrals
    order = np.lexsort((fine @ basis.earliness / fine.sum(axis=1), -np.bincount(labels)))
    numbers = list(range(fit.k))
    return mixture_of(data, problem, [fit], numbers, fit.parameters.weights).reordered(order.tolist(), numbers)
