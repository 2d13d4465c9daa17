"""Choosing k by one column of the table of measures, as `--select` can ask in place of the rule."""

from typing import Any

from nhpp_dask.analysis.selection.alternatives import coarser, finer
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.results import Candidate, Selection
from nhpp_dask.analysis.selection.thresholds import MARGIN, REPEATS
from nhpp_dask.errors import InputError

CRITERIA = ("bic", "aic", "icl")  # of which less is better


def select_by_measure(table: list[Candidate], method: str) -> Selection:
    """Return the choice of k, with the runner-up and the reason in words."""
    best, *others = _ranked(table, method)
    runner_up = others[0]["k"] if others else None
    reason = _reason(method, best)
    if runner_up:
        reason += f" The runner-up is k = {runner_up}."
    records = [_record(row) for row in table]
    return Selection(
        k=best["k"],
        runner_up=runner_up,
        coarser=coarser(_record(best), records),
        finer=finer(_record(best), records),
        method=method,
        dispersion=best["dispersion"],
        reason=reason,
        table=table,
    )


def _ranked(table: list[Candidate], method: str) -> list[Candidate]:
    """Return the rows that have the measure, best first.

    By stability the best is the largest k that repeats, and does so about as well as any.
    """
    measured: list[Any] = [row for row in table if row.get(method) is not None]
    if not measured:
        raise InputError(f"--select {method} needs at least twice as many observations as k. Lower k.")
    ranked = sorted(measured, key=lambda row: row[method], reverse=method not in CRITERIA)
    if method != "stability":
        return ranked
    needed = max(REPEATS, *(row[method] - MARGIN for row in measured if row["k"] > 1), 0.0)
    stable = [row for row in reversed(measured) if row[method] >= needed]
    return stable + [row for row in ranked if row not in stable]


def _record(row: Candidate) -> Record:
    return Record("groups", row["k"], row["stability"] or 0.0, row["explained"] or 0.0)


def _reason(method: str, row: Any) -> str:
    k = row["k"]
    if method in CRITERIA:
        return f"k = {k} has the lowest {method.upper()}."
    if method == "heldout":
        return f"k = {k} best predicts observations that it was not fitted to."
    if row[method] < REPEATS:
        return f"No k is stable, and k = {k} comes nearest (agreement {row[method]:.2f}, short of {REPEATS})."
    if k == 1:
        return "No split into groups is found again in separate halves of the observations."
    return f"k = {k} is the most groups that are found again in separate halves of the observations."
