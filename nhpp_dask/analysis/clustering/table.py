"""The table of measures for a range of k with --auto.

Each row is of a fit as groups, with the settings that its k would get alone. With many observations the likelihoods are
estimated from a sample of them.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.measures import FIT_SLACK, candidate
from nhpp_dask.analysis.selection.measuring import Measured
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.results import Candidate
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart

MOST_OBSERVATIONS = 2048


def candidates(
    everyone: Search, searches: dict[int, Search], found: Measured, records: dict[int, Record]
) -> list[Candidate]:
    """`searches` has the one for each k, and `records` that of the clusters which a k would give."""
    sample = _some(everyone).data

    def fitted(k: int) -> Candidate:
        search = _some(searches[k])
        asked = MultiStart(k, 1, search.rows, slack=FIT_SLACK, tries=search.fitting.restarts)
        if k in records:
            asked = replace(asked, restarts=0, labels=(found.groups[k].labels(found.evidence, search.sample),))
        fit = winner(search.run([asked])[0])
        (own,) = criteria(sample, search.problem.components([fit]), search.smooth, len(everyone.data))
        return candidate(search, fit, own)

    with ThreadPoolExecutor(everyone.data.blocks.threads) as pool:
        table = list(pool.map(fitted, searches))
    for row in table:
        if record := records.get(row["k"]):
            row["heldout"] = float(np.mean(found.findings.groups(record.k).heldout))
            row["stability"] = record.agreement
            row["explained"] = record.explained
    return table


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
