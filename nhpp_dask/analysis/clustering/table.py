"""The table of measures for a range of k.

Each row is of a fit as groups, with the settings that its k would get alone. With many observations the likelihoods are
estimated from a sample of them.
"""

from dataclasses import dataclass, replace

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
    """Return a row for each k."""
    everyone, found, records = candidates.search, candidates.found, candidates.records
    assert found
    searches = {k: candidates.variants(k).grouping for k in candidates.ks}
    samples = {id(search.sample): search for search in searches.values()}  # most values of k share theirs
    smaller = {key: _some(search) for key, search in samples.items()}
    rows = {}
    for k, search in searches.items():
        own = smaller[id(search.sample)].under(search.problem.likelihood, search.smooth, search.phi)
        rows[k] = _Row(own, found.labels("groups", k, own.sample))
    crew = Crew(_Table(rows, _some(everyone).data, len(everyone.data)), everyone.data.blocks.threads)
    table = crew.map(_fitted, list(searches)[::-1])[::-1]
    for row in table:
        if record := records.get(row["k"]):
            row["heldout"] = float(np.mean(found.findings.groups(record.k).heldout))
            row["stability"] = record.agreement
            row["explained"] = record.explained
    return table


def _fitted(table: _Table, k: int) -> Candidate:
    search, labels = table.rows[k].search, table.rows[k].labels
    asked = MultiStart(k, 1, search.rows, slack=FIT_SLACK, tries=search.fitting.restarts)
    if labels is not None:
        asked = replace(asked, restarts=0, labels=(labels,))
    fit = winner(search.run([asked])[0])
    (own,) = criteria(table.sample, search.problem.components([fit]), search.smooth, table.observations)
    components = search.problem.components([fit]).by(search.problem.likelihood.rates_by)
    each = Residuals.of(search.sample, components, search.labels(fit), search.data.bins).dispersion()
    dispersion = None if np.isnan(each).all() else float(np.nanmean(each))
    return {"k": k, **own, "dispersion": dispersion, "heldout": None, "stability": None, "explained": None}


def anchor(everyone: Search, table: list[Candidate], k: int, final: Mixture) -> None:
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
