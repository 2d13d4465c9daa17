"""A hold-out's table, and its verdicts in words."""

import math

from nhpp_dask.report.words import Words
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Lead

TITLES = {
    "everyone": "one histogram for everyone",
    "kmeans": "KMeans",
    "groups": "the groups",
    "own_histogram": "each one's own histogram",
    "profiles": "the profiles",
}


def holdout_table(run: Run) -> list[list[str]]:
    """Return a header and a row for each method, or nothing if the run held no days out."""
    if "holdout" not in run.summary:
        return []
    methods = run.summary["holdout"]["methods"]
    rows = [["method", "log-likelihood", "gain", "in its best hour"]]
    for own in methods:
        gain = math.expm1(own["log_likelihood"] - methods[0]["log_likelihood"])
        rows.append([own["method"], f"{own['log_likelihood']:.3f}", f"{gain:+.1%}", f"{own['best_hour_share']:.1%}"])
    return rows


def holdout_scope(run: Run, words: Words) -> str:
    """Return what was scored, and what the table's gain means."""
    found = run.summary["holdout"]
    return words(
        f"Each method was fitted on the days before {found['start'][:10]}, with k = {found['k']}, and scored on the "
        f"{found['events']:,} later events of {found['members']:,} observations. Its gain is how much likelier it "
        "found a typical event's hour than one histogram for everyone did."
    )


def holdout_verdicts(run: Run) -> list[str]:
    """Return whether the groups, and the profiles, beat the best of their usual alternatives."""
    leads = run.summary["holdout"]["leads"] if "holdout" in run.summary else {}
    return [_verdict(method, lead) for method, lead in leads.items()]


def _verdict(method: str, lead: Lead) -> str:
    ours, rival = TITLES[method].capitalize(), TITLES[lead["against"]]
    if lead["verdict"] == "level":
        return f"{ours} foretold the later days' hours no better than {rival}, as far as these data can tell."
    return f"{ours} foretold the later days' hours {lead['verdict']} than {rival}."
