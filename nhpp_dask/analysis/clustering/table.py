"""The table of measures for a range of k.

The information criteria need a further fit for each k: as groups, with the settings that it would get alone. With many
observations their likelihoods are estimated from a sample.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhpp_dask.analysis.clustering.candidates import Candidates
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.results import Candidate
from nhpp_dask.engine.sharing import Crew
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart
from nhpp_dask.reduction.reduced import Reduced

MOST_OBSERVATIONS = 2048
FIT_SLACK = 300.0  # these fits only label and score, so they stop well before the last digits settle


@dataclass(frozen=True)
class _Row:
    """`labels` are of the search's sample, by the fit that was judged."""

    search: Search
    labels: Array | None


@dataclass(frozen=True)
class _Table:
    """The likelihoods of the `sample` are scaled up to so many `observations`."""

    rows: dict[int, _Row]
    sample: Reduced
    observations: int


def table_of_measures(candidates: Candidates) -> list[Candidate]:
    """Return a row for each k, with what the halves measured."""
    found, records, table = candidates.found, candidates.records, []
    assert found
    for k in candidates.ks:
        row = Candidate(
            k=k,
            log_likelihood=None,
            bic=None,
            aic=None,
            icl=None,
            dispersion=None,
            heldout=None,
            stability=None,
            explained=None,
        )
        if record := records.get(k):
            row["heldout"] = float(np.mean(found.findings.groups(k).heldout))
            row["stability"] = record.agreement
            row["explained"] = record.explained
        table.append(row)
    return table


def add_criteria(candidates: Candidates, table: list[Candidate]) -> None:
    """Fill in each row's likelihood, information criteria and dispersion."""
    everyone, found = candidates.search, candidates.found
    assert found
    searches = {k: candidates.variants(k).grouping for k in candidates.ks}
    samples = {id(search.sample): search for search in searches.values()}  # most values of k share theirs
    smaller = {key: _some(search) for key, search in samples.items()}
    rows = {}
    for k, search in searches.items():
        own = smaller[id(search.sample)].under(search.problem.likelihood, search.smooth, search.phi)
        rows[k] = _Row(own, found.labels("groups", k, own.sample))
    crew = Crew(_Table(rows, _some(everyone).data, len(everyone.data)), everyone.data.blocks.threads)
    for row, fitted in zip(table[::-1], crew.map(_fitted, candidates.ks[::-1]), strict=True):
        row.update(fitted)


def _fitted(table: _Table, k: int) -> Any:
    search, labels = table.rows[k].search, table.rows[k].labels
    asked = MultiStart(k, 1, search.rows, slack=FIT_SLACK, tries=search.fitting.restarts)
    if labels is not None:
        asked = replace(asked, restarts=0, labels=(labels,))
    fit = winner(search.run([asked])[0])
    (own,) = criteria(table.sample, search.problem.components([fit]), search.smooth, table.observations)
    components = search.problem.components([fit]).by(search.problem.likelihood.rates_by)
    each = Residuals.of(search.sample, components, search.labels(fit), search.data.bins).dispersion()
    dispersion = None if np.isnan(each).all() else float(np.nanmean(each))
    return {**own, "dispersion": dispersion}


def anchor(everyone: Search, table: list[Any], k: int, final: Mixture) -> None:
    """Make k's row that of the `final` model on all the data, and take the sample's error in it out of the others."""
    data, sample = everyone.data, _some(everyone).data
    (exact,), (rough,) = (criteria(own, final.components, final.smooth, len(data)) for own in (data, sample))
    error = rough["log_likelihood"] - exact["log_likelihood"]
    for row in table:
        row["log_likelihood"] -= error
        row["bic"], row["aic"], row["icl"] = (row[name] + 2 * error for name in ("bic", "aic", "icl"))
        if row["k"] == k:
            row.update(exact)


def _some(search: Search) -> Search:
    rows = np.sort(np.random.default_rng(0).permutation(len(search.sample))[:MOST_OBSERVATIONS])
    return search.alone(search.sample.take(rows), threads=1)
