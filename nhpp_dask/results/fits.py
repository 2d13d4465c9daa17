"""What a fit adds to its run: how it went, and how it fares against known labels."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.agreement import against_labels, contingency
from nhpp_dask.analysis.classification.classes import UNLABELLED, Classes, Matched
from nhpp_dask.analysis.classification.cross_validation import CrossValidation
from nhpp_dask.analysis.clustering.outcome import Clustering
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.results.alternatives import describe_alternatives
from nhpp_dask.results.assigning import placement_columns
from nhpp_dask.results.columns import beside_ids
from nhpp_dask.results.placing import Placed, Placement
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.section import Columns, Section
from nhpp_dask.results.summary import Summary

SUGGEST_AUTO_FROM = 2.0  # dispersion
SUGGEST_PERIOD_FROM = 3  # days


def clustering_section(placement: Placement, result: Clustering) -> Section:
    fit = result.fit
    summary = Summary(converged=fit.converged, rounds=len(fit.history), restarts=result.restarts)
    diagnostics: dict[str, object] = {"objective": fit.history}
    if result.selection:
        summary["selection"] = result.selection
    if result.alternatives and result.alternatives.labels:
        diagnostics["alternatives"] = describe_alternatives(placement, result.alternatives)
    return Section(summary, result.notices, diagnostics)


def agreement_section(placement: Placement, labels: Matched) -> Section:
    """Return how well the clusters agree with known labels."""
    scores = against_labels(labels.codes, labels.names, placement.labels_at(labels.rows), placement.model.mixture.names)
    return Section({**labels.counts, **scores}, labels.notices)


def true_labels_section(placement: Placement, classes: Classes) -> Section:
    return Section(columns=[placement.placed.split(classes.codes).derive(_true_labels, classes.names)])


def _true_labels(codes: Array, names: list[object]) -> Columns:
    return {"assignments": {"true_label": pa.array(names).take(pa.array(codes, mask=codes == UNLABELLED))}}


def training_section(placement: Placement, labels: Matched) -> Section:
    """Return how well a classifier does on the observations that it was trained on."""
    table = contingency(labels.codes, placement.labels_at(labels.rows), (len(labels.names),) * 2)
    confusion = {"labels": labels.names, "predicted": labels.names, "counts": table.tolist()}
    return Section({"training_accuracy": float(np.trace(table) / table.sum()), "confusion": confusion})


def folds_section(placement: Placement, tested: CrossValidation) -> Section:
    """Return the scores and the folds, and the predictions out of fold, which replace those of the tested."""
    data, placed, repeats = placement.data, placement.placed, len(tested.folds)
    out_of_fold = np.full((len(data), 1 + len(placement.sizes)), np.nan)
    out_of_fold[tested.rows] = np.column_stack([tested.misclassified, tested.probabilities])
    columns = placed.derive(_out_of_fold, placement.model.mixture.names, placed.split(out_of_fold))

    ids = data.id_table.take(np.tile(tested.rows, repeats))
    repeat = np.repeat(np.arange(repeats, dtype=np.int16), len(tested.rows))
    folds = beside_ids("folds", ids, {"repeat": repeat, "fold": tested.folds.ravel()})
    return Section({**tested.scores}, tested.notices, columns=[columns], rows={"folds": Rows.here(folds)})


def _out_of_fold(placed: Placed, names: list[object], found: Array) -> Columns:
    missed, untested = found[:, 0], np.isnan(found[:, 0])
    probabilities = np.where(untested[:, None], placed.probabilities, found[:, 1:])
    columns = placement_columns(names, probabilities.argmax(axis=1), probabilities, "label")
    return {"assignments": columns | {"misclassified": pa.array(missed, mask=untested)}}


def advice(placement: Placement, period_is_given: bool) -> Iterator[Notice]:
    """Yield what a user might try after a fit."""
    domain, dispersion = placement.data.domain, placement.totals.dispersion
    days = domain.axis.length / 24
    if domain.dated and days > SUGGEST_PERIOD_FROM and not period_is_given:
        yield Notice(
            "no_period",
            f"The dates have no times of day, so each rate runs through all {days:,.0f} days, which shows trends and "
            "seasons. For the pattern of a typical week, give --period week --resolution 1d.",
        )
    measured = dispersion.counts.sum()
    mean = dispersion.totals.sum() / max(measured, 1)
    if not placement.model.recipe.validated and measured >= 10 and mean > SUGGEST_AUTO_FROM:
        yield Notice(
            "too_sure",
            f"Members differ from their groups {mean:.1f} times as much as chance would make them, so the "
            "probabilities of the paper's model are too sure. Leave out --no-auto to allow for that.",
        )
