"""Clustering: every k, restart and validation fit from one reduction, and the model that comes out best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhpp_dask.analysis import selection
from nhpp_dask.analysis.fitting import problem_for, sample_rows, scaled_coefficients
from nhpp_dask.analysis.residuals import Bins, Residuals
from nhpp_dask.analysis.scores import adjusted_rand
from nhpp_dask.analysis.selection import Validation, hard_labels
from nhpp_dask.errors import InputError
from nhpp_dask.model.basis import Array
from nhpp_dask.model.block import Block, LocalBlocks
from nhpp_dask.model.em import Checkpoint, Fit, Problem, run_em, winners
from nhpp_dask.model.estep import Components, log_likelihoods
from nhpp_dask.model.mixture import Mixture, free_parameters
from nhpp_dask.model.seeding import Race, reseeded, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings import Fitting

SAME_CLUSTERS = 0.9  # adjusted Rand index
INCUMBENT_MARGIN = 0.002  # of all that clustering gains over a single rate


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
    """An `incumbent` on the same domain joins the race of its k, and keeps its place unless clearly beaten."""
    if ks[0] > len(data):
        raise InputError(f"k = {ks[0]} is more than the {len(data):,} observations. Lower -k, or check --id.")
    warnings = [f"There are only {len(data)} observations, so no larger k was tried."] if ks[-1] > len(data) else []
    ks = [k for k in ks if k <= len(data)]
    problem = problem_for(data, fitting, checkpoint, ks[-1])
    rows = sample_rows(data)
    sample, threads = data.blocks.take(rows), data.blocks.threads
    stage = data.blocks if len(rows) == len(data) else LocalBlocks(sample, threads)

    races = [Race(k, fitting.restarts, np.arange(len(rows))) for k in ks]
    validation = Validation.draw(len(rows), fitting.seed) if len(ks) > 1 else None
    if validation:
        races += [race for k in ks for race in validation.races(k, fitting.restarts)]
        stage = stage.with_notes(validation.masks)
    raced = run_em(stage, problem, starts(sample, problem, races, fitting.init, fitting.seed, threads))
    leaders = winners(raced)
    best = [leaders[number] for number in range(len(ks))]
    if len(rows) < len(data):
        finalists = [fit.afresh() for leader in best for fit in _finalists(sample, problem, leader, raced)]
        best = list(winners(run_em(data.blocks, problem, finalists)).values())
    kept = None
    if incumbent and len(incumbent.names) in ks:
        place = ks.index(len(incumbent.names))
        kept = _defend(data, problem, incumbent, best[place])
        best[place] = kept or best[place]

    choice = None
    if validation:
        table = _measures(data, sample, problem, best)
        for row in table:
            own = [leaders[number] for number in range(len(ks), len(races)) if races[number].k == row["k"]]
            row.update(validation.measure(sample, problem, own))
        choice = selection.choose(table, select)
        if choice["k"] == ks[-1] < len(data):
            warnings.append(f"The best k is {ks[-1]}, the top of the range, so a larger one may be better still.")
    place = ks.index(choice["k"]) if choice else 0
    fit, labels = _without_empty(data, sample, problem, best[place])
    if fit.k < ks[place]:
        warnings.append(f"Only {fit.k} of the {ks[place]} clusters have members, so k = {fit.k} is reported.")
    if not fit.converged:
        warnings.append(f"EM had not converged after {fitting.max_iter} rounds. Raise --max-iter, or --tol.")
    if _volume_bands(data, rows, sample, problem.components([fit]), labels):
        warnings.append(
            "These clusters are mostly bands of volume: they sort observations by how many events they have, not by "
            "when. To group by timing, use --by shape."
        )
    rivals = [rival for rival in raced if rival.race == place]
    agreed = sum(rival.copies for rival in rivals if _same(sample, problem, rival, leaders[place]))
    restarts = {"run": sum(rival.copies for rival in rivals), "agreed": agreed}
    return Clustering(_mixture(data, problem, fit, labels), fit, restarts, choice, best[place] is kept, warnings)


def _same(sample: Block, problem: Problem, one: Fit, other: Fit) -> bool:
    return (
        one is other
        or adjusted_rand(*(hard_labels(sample, problem.components([f])) for f in (one, other))) >= SAME_CLUSTERS
    )


def _finalists(sample: Block, problem: Problem, leader: Fit, raced: list[Fit]) -> list[Fit]:
    """The sample's winner, and the best different solution if it is near enough to win on all the data."""
    rivals = sorted((fit for fit in raced if fit.race == leader.race), key=lambda fit: -fit.objective)
    for rival in rivals:
        if not _same(sample, problem, rival, leader):
            gaps = np.subtract(*log_likelihoods(sample, problem.components([leader, rival])).T)
            return [leader, rival] if gaps.sum() < 3 * gaps.std() * np.sqrt(len(gaps)) else [leader]
    return [leader]


def _defend(data: Reduced, problem: Problem, incumbent: Mixture, challenger: Fit) -> Fit | None:
    coefficients = incumbent.coefficients
    if problem.by == "shape":
        coefficients = coefficients / (coefficients @ problem.basis.integrals / problem.basis.length)[:, None]
    single = Fit(np.ones((1, problem.basis.size)), np.ones(1), race=1)
    warm, single = run_em(data.blocks, problem, [Fit(coefficients, incumbent.priors), single])
    margin = 1 + INCUMBENT_MARGIN * max(challenger.objective - single.objective, 0)
    return warm if warm.objective + margin >= challenger.objective else None


def _measures(data: Reduced, sample: Block, problem: Problem, fits: list[Fit]) -> list[dict[str, Any]]:
    table = []
    for fit, entropy in zip(fits, data.blocks.sum(selection.entropies, problem.components(fits)), strict=True):
        components = problem.components([fit])
        dispersion = Residuals.of(sample, components, hard_labels(sample, components), Bins.of(data)).dispersion()
        parameters = free_parameters(fit.k, problem.basis.size, problem.by)
        table.append(
            {
                "k": fit.k,
                "log_likelihood": fit.log_likelihood,
                **selection.criteria(fit.log_likelihood, parameters, len(data), float(entropy)),
                "dispersion": None if np.isnan(dispersion).all() else float(np.nanmean(dispersion)),
            }
        )
    return table


def _without_empty(data: Reduced, sample: Block, problem: Problem, fit: Fit) -> tuple[Fit, Array]:
    """A component with no members is seeded again once. If that does not help, it is dropped."""
    retry = True
    while True:
        components = problem.components([fit])
        labels = np.concatenate(data.blocks.map(hard_labels, components))
        used = np.bincount(labels, minlength=fit.k) > 0
        if used.all():
            return fit, labels
        if retry:
            (again,) = run_em(data.blocks, problem, [reseeded(sample, problem, fit, np.flatnonzero(~used))])
            fit, retry = again if again.objective > fit.objective else fit, False
        else:
            (fit,) = run_em(
                data.blocks, problem, [Fit(fit.coefficients[used], fit.weights[used] / fit.weights[used].sum())]
            )


def _volume_bands(data: Reduced, rows: Array, sample: Block, components: Components, labels: Array) -> bool:
    """Whether the clusters explain the volumes, and could not be told apart without them."""
    if components.by != "rate" or len(components.weights) == 1:
        return False
    volume = np.log1p(data.events)
    within = volume - (np.bincount(labels, volume) / np.bincount(labels))[labels]
    by_shape = hard_labels(sample, replace(components, by="shape"))
    return bool(within.var() < 0.5 * volume.var() and adjusted_rand(by_shape, labels[rows]) < 0.5)


def _mixture(data: Reduced, problem: Problem, fit: Fit, labels: Array) -> Mixture:
    """Clusters are numbered from the largest, and those of one size by how early in the domain their events fall."""
    basis = problem.basis
    fine = basis.refinement.apply(fit.coefficients) * basis.fine_integrals
    order = np.lexsort((fine @ basis.centres / fine.sum(axis=1), -np.bincount(labels)))
    coefficients = scaled_coefficients(fit, problem.by)[order]
    numbers = np.arange(fit.k)
    return Mixture(data.domain, problem.by, coefficients, np.ones(fit.k), numbers, numbers.tolist(), fit.weights[order])
