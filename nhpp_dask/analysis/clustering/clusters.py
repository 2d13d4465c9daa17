"""Clustering: every k, restart and validation fit from one reduction, and the model that comes out best."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.clustering.automatic import cluster_automatically
from nhpp_dask.analysis.clustering.incumbent import with_incumbent
from nhpp_dask.analysis.clustering.outcome import Alternatives, Clustering, as_clusters, outcome
from nhpp_dask.analysis.fitting import problem_for
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.selection.measures import choose, measures
from nhpp_dask.errors import InputError
from nhpp_dask.model.em import Checkpoint
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.seeding import MultiStart
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting


def cluster(
    data: Reduced,
    ks: Sequence[int],
    select: str,
    fitting: Fitting,
    checkpoint: Checkpoint | None = None,
    incumbent: Model | None = None,
) -> Clustering:
    """An `incumbent` with the same period joins the restarts of its k, and keeps its place unless clearly beaten."""
    if ks[0] > len(data):
        raise InputError(f"k = {ks[0]} is more than the {len(data):,} observations. Lower -k, or check --id.")
    tried = [k for k in ks if k <= len(data)]
    data, heaps = allowing_for_heaps(data, fitting.auto)
    search = Search.of(data, problem_for(data, fitting, checkpoint, tried[-1]), fitting)
    if fitting.auto:
        result = cluster_automatically(search, ks, tried, select, incumbent)
    else:
        result = _plain(search, ks, tried, select, incumbent)
    return replace(result, notices=heaps + result.notices)


def _plain(search: Search, ks: Sequence[int], tried: list[int], select: str, incumbent: Model | None) -> Clustering:
    fitting = search.fitting
    smooth = search.pilot(tried[len(tried) // 2]).strength() if search.given_strength is None else search.given_strength
    search = replace(search, smooth=smooth)
    finished = search.run([MultiStart(k, fitting.restarts, np.arange(len(search.rows))) for k in tried])
    best = with_incumbent(search, finished, incumbent)
    choice = choose(measures(search, [fit for fit, _ in best]), select) if len(tried) > 1 else None
    index = tried.index(choice["k"]) if choice else 0
    fitted = as_clusters(search, finished[index], *best[index])
    others = choice and Alternatives.of(search, choice, lambda k: search.labels(best[tried.index(k)][0]))
    return replace(outcome(search, ks, tried[index], fitted), selection=choice, alternatives=others or None)
