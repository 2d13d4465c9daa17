"""Clustering: every k, restart and validation fit from one reduction, and the model that comes out best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.clustering.incumbent import defended
from nhpp_dask.analysis.fitting import mixture_of, problem_for
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.measures import choose, measures
from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.analysis.selection.structure import PARTLY_FOUND, Structure, agreement_on, doubt_about
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Checkpoint, Fit, Problem, run_em
from nhpp_dask.model.ensemble import Chosen, Model
from nhpp_dask.model.estep import hard_labels
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting


@dataclass(frozen=True)
class Clustering:
    model: Model
    fit: Fit
    restarts: dict[str, int]
    selection: Selection | None
    kept_incumbent: bool
    warnings: list[str]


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
    result = (_automatic if fitting.auto else _plain)(search, ks, tried, select, incumbent)
    return replace(result, warnings=heaps + result.warnings)


def _plain(search: Search, ks: Sequence[int], tried: list[int], select: str, incumbent: Model | None) -> Clustering:
    fitting = search.fitting
    smooth = search.pilot(tried[len(tried) // 2]).strength() if search.given_strength is None else search.given_strength
    search = replace(search, smooth=smooth)
    finished = search.run([MultiStart(k, fitting.restarts, np.arange(len(search.rows))) for k in tried])
    best = _defended(search, search.finish(finished), incumbent)
    choice = choose(measures(search, [fit for fit, _ in best]), select) if len(tried) > 1 else None
    index = tried.index(choice["k"]) if choice else 0
    return _outcome(search, ks, finished[index], *best[index], choice)


def _automatic(base: Search, ks: Sequence[int], tried: list[int], select: str, incumbent: Model | None) -> Clustering:
    base = base.trimmed(tried[-1])
    structure = Structure(base, base.pilot(tried[-1]), incumbent)
    choice = structure.choose(tried, select) if len(tried) > 1 else None
    k = choice["k"] if choice else tried[0]
    if k != tried[-1]:
        was_varied, structure = structure.varied, Structure(base, base.pilot(k), incumbent)
        if choice and structure.varied and not was_varied and agreement_on(choice) < PARTLY_FOUND:
            # The spare groups of the largest k had soaked up the members' own patterns, and hidden them.
            choice = structure.choose(tried, select)
            if choice["k"] != k:
                k, structure = choice["k"], Structure(base, base.pilot(choice["k"]), incumbent)
    segments = bool(choice and choice.get("case") == "continuum")
    search = structure.segmenting if segments else structure.grouping
    rivals = _restarts(search, k, structure)
    if not choice and not structure.has_gaps(winner(rivals)):
        segments, search = True, structure.segmenting
        rivals = _restarts(search, k, structure)
    result = _outcome(search, ks, rivals, *_defended(search, search.finish([rivals]), incumbent)[0], choice)
    model = _described(structure.grouping, result.model) if segments else result.model
    chosen: Chosen = {
        "smooth": model.mixture.smooth,
        "variation": model.mixture.likelihood.varies,
        "segments": segments,
        "dispersion": structure.pilot.dispersion[0],
    }
    if choice:
        choice["table"][tried.index(k)].update(criteria(base.data, model.mixture.components, model.mixture.smooth)[0])
    doubts = [doubt] if choice and (doubt := doubt_about(choice)) else []
    return replace(result, model=replace(model, chosen=chosen), warnings=result.warnings + doubts)


def _restarts(search: Search, k: int, structure: Structure) -> list[Fit]:
    """With variation, one of the starts is the rough grouping by the Poisson model."""
    restarts, own = search.fitting.restarts, search.problem.likelihood.varies and search.fitting.init == "kmeans++"
    labels = (structure.pilot.labels,) if own else ()
    return search.run([MultiStart(k, restarts - len(labels), np.arange(len(search.rows)), labels=labels)])[0]


def _defended(search: Search, fits: list[Fit], incumbent: Model | None) -> list[tuple[Fit, bool]]:
    """Each fit, or the incumbent in its place, and whether it is that."""
    kept = [
        defended(search, incumbent, fit) if incumbent and len(incumbent.mixture.names) == fit.k else None
        for fit in fits
    ]
    return [(own or fit, own is not None) for own, fit in zip(kept, fits, strict=True)]


def _outcome(
    search: Search, ks: Sequence[int], rivals: list[Fit], best: Fit, kept: bool, choice: Selection | None
) -> Clustering:
    fit, labels = search.without_empty(best)
    mixture = _mixture(search.data, search.problem, fit, labels)
    warnings = list(_warnings(search, ks, best.k, fit, labels))
    return Clustering(Model(mixture), fit, search.agreement(rivals), choice, kept, warnings)


def _described(search: Search, segments: Model) -> Model:
    """The segments' own model only assigns members. Their rates and their variation are fitted to those members."""
    data, k = search.data, len(segments.mixture.names)
    masks = np.eye(k, dtype=bool)[posterior_of(data, segments).labels]
    multistarts = [
        MultiStart(1, 1, np.flatnonzero(masks[search.rows, q]), q, smooth=search.smooth, phi=search.phi, family=0)
        for q in range(k)
    ]
    first = starts(search.sample, search.problem, multistarts, "kmeans++", 0, data.blocks.threads)
    fits = run_em(data.blocks.with_subsets(masks), search.problem, first)
    mixture = mixture_of(data, search.problem, fits, segments.mixture.names, segments.mixture.priors)
    return Model(mixture, segments.mixture)


def _warnings(search: Search, ks: Sequence[int], k: int, fit: Fit, labels: Array) -> Iterator[str]:
    observations = len(search.data)
    if ks[-1] > observations:
        yield f"There are only {observations} observations, so no larger k was tried."
    if ks[0] < fit.k == ks[-1] < observations:
        yield f"The best k is {k}, the top of the range, so a larger one may be better still."
    if fit.k < k:
        yield f"Only {fit.k} of the {k} clusters have members, so k = {fit.k} is reported."
    if not fit.converged:
        yield f"EM had not converged after {search.fitting.max_iter} rounds. Raise --max-iter, or --tol."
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
