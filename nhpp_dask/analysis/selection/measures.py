"""Choosing k. Likelihood criteria suit Poisson data; on anything noisier they keep rising, and stability decides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand, contingency
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.results import Candidate, Selection
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, Problem
from nhpp_dask.model.estep import hard_labels, log_likelihoods
from nhpp_dask.model.seeding import MultiStart

FOLDS = 5
SPLITS = 5
FIT_SLACK = 300.0  # these fits only label and score, so they stop well before the last digits settle
POISSON_BELOW = 1.15  # dispersion
STABLE_FROM = 0.85
_NAMES = {"bic": "BIC", "aic": "AIC", "icl": "ICL"}


@dataclass(frozen=True)
class Validation:
    """Subsets of the sample to fit as well: all but each fold, then both halves of each split."""

    masks: Array

    @classmethod
    def draw(cls, n: int, seed: int) -> "Validation":
        rng = np.random.default_rng([seed, n])
        fold = rng.permutation(n) % FOLDS
        sides = [rng.permutation(n) % 2 for _ in range(SPLITS)]
        return cls(
            np.column_stack([*(fold != f for f in range(FOLDS)), *(s == half for s in sides for half in (0, 1))])
        )

    def multistarts(self, k: int, restarts: int) -> list[MultiStart]:
        """None at all if half of the observations are too few for k."""
        if k > len(self.masks) // 2:
            return []
        return [
            MultiStart(
                k, min(restarts, 2 if subset < FOLDS else 4), np.flatnonzero(mask), subset, subset + 1, FIT_SLACK
            )
            for subset, mask in enumerate(self.masks.T)
        ]

    def measure(self, sample: Block, problem: Problem, fits: Sequence[Fit]) -> tuple[float | None, float | None]:
        """Held-out likelihood per observation, and stability, from the winners of one k's races."""
        if not fits:
            return None, None
        heldout = log_likelihoods(sample, problem.components(fits[:FOLDS]))[~self.masks[:, :FOLDS]]
        labels = [hard_labels(sample, problem.components([fit])) for fit in fits[FOLDS:]]
        agreements = [agreement(one, other, fits[0].k) for one, other in zip(labels[::2], labels[1::2], strict=True)]
        return float(heldout.mean()), float(np.median(agreements))


def measures(search: Search, fits: list[Fit]) -> list[Candidate]:
    """A row for each k, whose best fit is given."""
    validation = Validation.draw(len(search.sample), search.fitting.seed)
    multistarts = [multistart for fit in fits for multistart in validation.multistarts(fit.k, search.fitting.restarts)]
    checks = [winner(rivals) for rivals in search.run(multistarts, validation.masks)]
    table = criteria_table(search, fits)
    for row in table:
        own = [check for check in checks if check.k == row["k"]]
        row["heldout"], row["stability"] = validation.measure(search.sample, search.problem, own)
    return table


def criteria_table(search: Search, fits: list[Fit]) -> list[Candidate]:
    problem, table = search.problem, list[Candidate]()
    for fit, own in zip(fits, criteria(search.data, problem.components(fits), search.smooth), strict=True):
        components = problem.components([fit]).by(problem.likelihood.rates_by)
        each = Residuals.of(search.sample, components, search.labels(fit), search.data.bins).dispersion()
        dispersion = None if np.isnan(each).all() else float(np.nanmean(each))
        table.append({"k": fit.k, **own, "dispersion": dispersion, "heldout": None, "stability": None})
    return table


def agreement(one: Array, other: Array, k: int) -> float:
    """The adjusted Rand index, or the worst cluster's overlap with its counterpart (Jaccard) if that is lower.

    The index alone hardly notices a spare cluster that takes a handful of observations, different ones each time.
    """
    table = contingency(one, other, (k, k))
    overlap = table / np.maximum(table.sum(axis=1)[:, None] + table.sum(axis=0) - table, 1)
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
        raise InputError(f"--select {method} needs at least twice as many observations as k. Lower k, or use bic.")
    ranked = sorted(measured, key=lambda row: row[method] if method in _NAMES else -row[method])
    if method == "stability":
        stable = [row for row in reversed(measured) if row[method] >= STABLE_FROM]
        ranked = stable + [row for row in ranked if row not in stable]
    reason = _finding(method, ranked[0], poisson)
    if select == "auto":
        reason = _grounds(method, ranked[0]["dispersion"], poisson) + reason
    runner_up = ranked[1]["k"] if len(ranked) > 1 else None
    reason += f" The runner-up is k = {runner_up}." if runner_up else ""
    return Selection(
        k=ranked[0]["k"], runner_up=runner_up, method=method, dispersion=dispersion, reason=reason, table=table
    )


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
