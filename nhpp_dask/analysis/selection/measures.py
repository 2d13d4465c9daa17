"""Choosing k by one measure. Likelihood criteria keep rising on data noisier than Poisson, where stability decides."""

from typing import Any

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.selection.alternatives import coarser, finer
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.differences import Differences
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.resampling import Resampling, overlaps
from nhpp_dask.analysis.selection.results import Candidate, Criteria, Selection
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Fit
from nhpp_dask.model.estep import memberships

FOLDS = 5
SPLITS = 5
FIT_SLACK = 300.0  # these fits only label and score, so they stop well before the last digits settle
POISSON_BELOW = 1.15  # dispersion
STABLE_FROM = 0.85
_NAMES = {"bic": "BIC", "aic": "AIC", "icl": "ICL"}


def measures(search: Search, fits: list[Fit]) -> list[Candidate]:
    """Without --auto, a row for each k, whose best fit is given."""

    def effort(fold: bool) -> dict[str, Any]:
        return {"restarts": min(search.fitting.restarts, 2 if fold else 4), "slack": FIT_SLACK}

    resampling = Resampling.draw(len(search.sample), FOLDS, SPLITS, search.fitting.seed)
    refits = resampling.refit(search, [fit.k for fit in fits], effort)
    differences = _differences(search)
    table = []
    for fit, own in zip(fits, criteria(search.data, search.problem.components(fits), search.smooth), strict=True):
        table.append(row := candidate(search, fit, own))
        row["explained"] = differences.explained(memberships(search.sample, search.problem.components([fit]))[0])
        if found := refits.get(fit.k):
            row["heldout"] = float(found.heldout.mean())
            row["stability"] = float(np.median([agreement(*pair, fit.k) for pair in found.labels]))
    return table


def _differences(search: Search) -> Differences:
    single = search.pilot(1)
    halves = Resampling.draw(len(search.sample), 0, 1, 0).masks
    shapes = Differences.in_shape(single.residuals, single.phi, halves)
    return shapes.with_volumes(single.residuals) if search.fitting.by == "rate" else shapes


def candidate(search: Search, fit: Fit, own: Criteria) -> Candidate:
    """Without the measures that take resampling."""
    components = search.problem.components([fit]).by(search.problem.likelihood.rates_by)
    each = Residuals.of(search.sample, components, search.labels(fit), search.data.bins).dispersion()
    dispersion = None if np.isnan(each).all() else float(np.nanmean(each))
    return {"k": fit.k, **own, "dispersion": dispersion, "heldout": None, "stability": None, "explained": None}


def agreement(one: Array, other: Array, k: int) -> float:
    """The adjusted Rand index, or the worst cluster's overlap with its counterpart (Jaccard) if that is lower.

    The index alone hardly notices a spare cluster that takes a handful of observations, different ones each time.
    """
    overlap = overlaps(one, other, k)
    return min(adjusted_rand(one, other), float(overlap.max(axis=0).min()), float(overlap.max(axis=1).min()))


def choose(table: list[Candidate], select: str) -> Selection:
    """The choice of k from a row of measures for each, with the runner-up and the reason in words."""
    dispersion = min(table, key=lambda row: row["bic"])["dispersion"]
    poisson = dispersion is None or dispersion < POISSON_BELOW
    method = select
    if select == "auto":
        method = "bic" if poisson or all(row["stability"] is None for row in table[1:]) else "stability"
    measured: list[Any] = [row for row in table if row.get(method) is not None]
    if not measured:
        raise InputError(f"--select {method} needs at least twice as many observations as k. Lower k.")
    ranked = sorted(measured, key=lambda row: row[method] if method in _NAMES else -row[method])
    if method == "stability":
        stable = [row for row in reversed(measured) if row[method] >= STABLE_FROM]
        ranked = stable + [row for row in ranked if row not in stable]
    reason = _finding(method, ranked[0], poisson)
    if select == "auto":
        reason = _grounds(method, ranked[0]["dispersion"], poisson) + reason
    runner_up = ranked[1]["k"] if len(ranked) > 1 else None
    reason += f" The runner-up is k = {runner_up}." if runner_up else ""
    records = [_record(row) for row in table]
    chosen = _record(ranked[0])
    return Selection(
        k=chosen.k,
        runner_up=runner_up,
        coarser=coarser(chosen, records),
        finer=finer(chosen, records),
        method=method,
        dispersion=dispersion,
        reason=reason,
        table=table,
    )


def _record(row: Candidate) -> Record:
    return Record("groups", row["k"], row["stability"] or 0.0, row["explained"] or 0.0)


def _grounds(method: str, dispersion: float | None, poisson: bool) -> str:
    """`dispersion` is that of the k that was chosen."""
    if dispersion is None:
        return "There are too few events to measure the dispersion, so BIC decides: "
    if poisson:
        return f"The data look Poisson (dispersion {dispersion:.2f}), so BIC decides: "
    rest = "but are too few to split in halves" if method == "bic" else "so stability decides"
    return f"Observations vary {dispersion:.1f} times as much as Poisson noise, {rest}: "


def _finding(method: str, row: Any, poisson: bool) -> str:
    k = row["k"]
    if method in _NAMES:
        return f"k = {k} has the lowest {_NAMES[method]}."
    if method == "heldout":
        return f"k = {k} best predicts observations that it was not fitted to."
    if row[method] < STABLE_FROM:
        return f"no k is stable, and k = {k} comes nearest (agreement {row[method]:.2f}, short of {STABLE_FROM})."
    if k > 1:
        return f"k = {k} is the most groups that are found again in separate halves of the observations."
    found = "no split into groups is found again in separate halves of the observations."
    return found if poisson else f"{found} They do differ, perhaps by degrees; --auto looks for segments."
