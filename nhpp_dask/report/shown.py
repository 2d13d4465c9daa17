"""A run as people are shown it. The page, the terminal and notebooks all start from this."""

from dataclasses import replace

import numpy as np

from nhpp_dask.notices import Code
from nhpp_dask.runs.run import Run, own_name
from nhpp_dask.runs.summary import Group, Summary

# Any other warning may quote an id, a row, or the name of a file that holds one member's events.
NAMING_NOBODY: set[Code] = {
    *("empty_days", "quiet_days", "thin_window", "short_window", "rounded_times", "heaped_times", "uncounted"),
    *("few_observations", "top_of_range", "beyond_range", "empty_clusters", "unsettled", "not_converged"),
    *("by_mix", "volume_bands", "no_period", "too_sure", "other_days", "model_window", "spreadsheet_cut"),
    *("gate", "not_checked", "previous_lost", "fitted_afresh", "blank_values", "drift", "short_periods"),
}


def for_people(run: Run) -> Run:
    """With a description of each group, and after `nightly` with the sizes of the steady clusters.

    Release 0.1 stored no descriptions, and no counts to make them from.
    """
    groups = [Group(description=f"its fitted rate peaks at {own['peak']}") | own for own in run.summary["groups"]]
    if is_steady(run):
        table = run.tables["assignments"]
        steady = np.searchsorted(run.model.mixture.names, table["steady_cluster"].to_numpy())
        sizes = np.bincount(steady, minlength=len(groups))
        events = np.bincount(steady, table["events"].to_numpy(), len(groups))
        for group, size, own in zip(groups, sizes, events, strict=True):
            group |= {"size": int(size), "events": int(own)}
        if "value" in run.summary:
            values = table[own_name("value", run.model.reading.key_columns)].to_numpy()
            for group, value in zip(groups, np.bincount(steady, values, len(groups)), strict=True):
                group["value"] = float(value)
    return replace(run, summary=run.summary | {"groups": groups})


def is_steady(run: Run) -> bool:
    return "steady" in run.summary.get("nightly", {})


def title(run: Run) -> str:
    """Of a run that is made `for_people`."""
    summary, k = run.summary, run.summary["k"]
    if "comparison" in summary:
        return f"What changed for {summary['observations']:,} members between two periods"
    members = sum(group["size"] for group in summary["groups"])
    kind = "labelled observation" if members < summary["observations"] else "observation"
    who = f"{members:,} {kind}{'' if members == 1 else 's'}"
    one, several = ("class", "classes") if run.model.mixture.classifier else ("cluster", "clusters")
    groups = f"{k} {one if k == 1 else several}"
    used = sum(1 for group in summary["groups"] if group["size"])
    return f"{who} in {groups}" if used == k else f"{who} in {used} of the model’s {groups}"


def size_heading(run: Run) -> str:
    return "steady members" if is_steady(run) else "observations"


def without_members(run: Run) -> Run:
    """With nothing in its summary that could name one."""
    summary: Summary = run.summary | {
        "groups": [group | {"typical": []} for group in run.summary["groups"]],
        "most_different": [],
        "warnings": _warnings(run),
        "settings": run.summary["settings"] | {"no_ids": True, "events": ["The events"]},
    }
    return replace(run, summary=summary)


def _warnings(run: Run) -> list[str]:
    """Those of a release before 0.4 have no codes."""
    shown = [notice.message for notice in run.notices if notice.code in NAMING_NOBODY]
    if hidden := len(run.summary["warnings"]) - len(shown):
        codes = ", ".join(sorted({notice.code for notice in run.notices} - NAMING_NOBODY))
        which = f" ({codes})" if codes else ""
        shown.append(f"Warnings that could name a member are only in summary.json: {hidden:,}{which}.")
    return shown
