"""Clustering: every k, restart and validation fit from one reduction, and the model that comes out best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhpp_dask.analysis import selection
from nhpp_dask.analysis.fitting import problem_for, scaled_coefficients
from nhpp_dask.analysis.racing import Track
from nhpp_dask.analysis.scores import adjusted_rand
from nhpp_dask.errors import InputError
from nhpp_dask.model.basis import Array
from nhpp_dask.model.em import Checkpoint, Fit, Problem
from nhpp_dask.model.estep import Components, hard_labels
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import Race
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings import Fitting


@dataclass(frozen=True)
class Clustering:
    mixture: Mixture
    fit: Fit
    restarts: dict[str, int]
    selection: dict[str, Any] | None
    kept_incumbent: bool
    warnings: list[str]


def cluster(
    data: Reduced,
    ks: Sequence[int],
    select: str,
    fitting: Fitting,
    checkpoint: Checkpoint | None = None,
    incumbent: Mixture | None = None,
) -> Clustering:
    """An `incumbent` with the same period joins the race of its k, and keeps its place unless clearly beaten."""
    if ks[0] > len(data):
        raise InputError(f"k = {ks[0]} is more than the {len(data):,} observations. Lower -k, or check --id.")
    tried = [k for k in ks if k <= len(data)]
    track = Track.of(data, problem_for(data, fitting, checkpoint, tried[-1]), fitting)
    raced = track.race([Race(k, fitting.restarts, np.arange(len(track.rows))) for k in tried])
    rivals, best = dict(zip(tried, raced, strict=True)), dict(zip(tried, track.finish(raced), strict=True))
    kept = None
    if incumbent and (k := len(incumbent.names)) in best:
        kept = track.defend(incumbent, best[k])
        best[k] = kept or best[k]
    choice = selection.choose(selection.measures(track, list(best.values())), select) if len(tried) > 1 else None
    k = choice["k"] if choice else tried[0]
    fit, labels = track.without_empty(best[k])
    mixture, warnings = _mixture(data, track.problem, fit, labels), list(_warnings(track, ks, k, fit, labels))
    return Clustering(mixture, fit, track.agreement(rivals[k]), choice, best[k] is kept, warnings)


def _warnings(track: Track, ks: Sequence[int], k: int, fit: Fit, labels: Array) -> Iterator[str]:
    observations = len(track.data)
    if ks[-1] > observations:
        yield f"There are only {observations} observations, so no larger k was tried."
    if ks[0] < k == ks[-1] < observations:
        yield f"The best k is {k}, the top of the range, so a larger one may be better still."
    if fit.k < k:
        yield f"Only {fit.k} of the {k} clusters have members, so k = {fit.k} is reported."
    if not fit.converged:
        yield f"EM had not converged after {track.fitting.max_iter} rounds. Raise --max-iter, or --tol."
    if _volume_bands(track, track.problem.components([fit]), labels):
        yield (
            "These clusters are mostly bands of volume: they sort observations by how many events they have, not by "
            "when. To group by timing, use --by shape."
        )


def _volume_bands(track: Track, components: Components, labels: Array) -> bool:
    """Whether the clusters explain the volumes, and could not be told apart without them."""
    if components.by != "rate" or len(components.weights) == 1:
        return False
    volume = np.log1p(track.data.events)
    within = volume - (np.bincount(labels, volume) / np.bincount(labels))[labels]
    by_shape = hard_labels(track.sample, replace(components, by="shape"))
    return bool(within.var() < 0.5 * volume.var() and adjusted_rand(by_shape, labels[track.rows]) < 0.5)


def _mixture(data: Reduced, problem: Problem, fit: Fit, labels: Array) -> Mixture:
    """Clusters are numbered from the largest, and those of one size by how early in the domain their events fall."""
    basis = problem.basis
    fine = basis.refinement.apply(fit.coefficients) * basis.fine_integrals
    order = np.lexsort((fine @ basis.centres / fine.sum(axis=1), -np.bincount(labels)))
    coefficients = scaled_coefficients(fit, problem.by)[order]
    numbers = np.arange(fit.k)
    return Mixture(data.domain, problem.by, coefficients, np.ones(fit.k), numbers, numbers.tolist(), fit.weights[order])
