"""A run as people are shown it. The page, the terminal and notebooks all start from this."""

from dataclasses import replace

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Code
from nhpp_dask.report.naming import name_groups
from nhpp_dask.report.small_groups import withhold_figures
from nhpp_dask.report.words import Words
from nhpp_dask.runs.run import Run, own_name
from nhpp_dask.runs.summary import Group, Summary, Told

# Any other warning may quote an id, a row, or the name of a file that holds one member's events.
NAMING_NOBODY: set[Code] = {
    *("empty_days", "quiet_days", "thin_window", "short_window", "rounded_times", "heaped_times"),
    *("few_observations", "top_of_range", "beyond_range", "empty_clusters", "unsettled", "not_converged"),
    *("by_mix", "refit_due", "volume_bands", "no_period", "too_sure", "other_days", "model_window", "spreadsheet_cut"),
    *("gate", "not_checked", "previous_lost", "fitted_afresh", "blank_values", "drift", "short_periods"),
    *("unclear_amounts", "unused_names", "part_days", "long_events", "reused_event_ids", "first_line_only"),
}


def for_people(run: Run, words: Words) -> Run:
    """With a name for each group and a description in these `words`, and after `nightly` with its steady size.

    Under --no-ids it has nothing that could name or describe a single member.
    Release 0.1 stored no descriptions, and no counts to make them from.
    """
    groups = [Group(description=f"its fitted rate peaks at {own['peak']}") | own for own in run.summary["groups"]]
    if is_steady(run):
        table = run.tables["assignments"]
        steady = shown_indices(run)
        sizes = np.bincount(steady, minlength=len(groups))
        events = np.bincount(steady, table["events"].to_numpy(), len(groups))
        for group, size, own in zip(groups, sizes, events, strict=True):
            group |= {"size": int(size), "events": int(own)}
        if "value" in run.summary:
            values = table[own_name("value", run.model.reading.key_columns)].to_numpy()
            for group, value in zip(groups, np.bincount(steady, values, len(groups)), strict=True):
                group["value"] = float(value)
    for group in groups:
        group["description"] = words(group["description"])
    run = replace(run, summary=run.summary | {"groups": groups})
    if "short_name" not in groups[0]:
        name_groups(run, None)
    return run if run.shows_ids else _without_members(run)


def is_steady(run: Run) -> bool:
    return "steady" in run.summary.get("nightly", {})


def shown_indices(run: Run) -> Array:
    """Each observation's group, as an index. After `nightly` it is the steady one."""
    if not is_steady(run):
        return run.group_indices()
    return np.searchsorted(run.model.mixture.names, run.tables["assignments"]["steady_cluster"].to_numpy())


def size_heading(run: Run, words: Words) -> str:
    return words("steady members" if is_steady(run) else "observations")


def _without_members(run: Run) -> Run:
    """Return the run with nothing in its summary that could name a member, and no figures of a small group."""
    notices = _notices(run)
    groups = withhold_figures(run, shown_indices(run) if is_steady(run) else run.described_indices())
    summary: Summary = run.summary | {
        "groups": [group | {"typical": []} for group in groups],
        "most_different": [],
        "warnings": [notice["message"] for notice in notices],
        "notices": notices,
        "settings": run.summary["settings"] | {"events": ["The events"]},
    }
    if all(group.get("withheld") for group in groups):  # then even everyone together may be a few
        summary.pop("weekdays", None)
        summary.pop("comparison", None)
    return replace(run, summary=summary)


def _notices(run: Run) -> list[Told]:
    """Those of a release before 0.4 have no codes."""
    shown = [notice for notice in run.summary.get("notices", ()) if notice["code"] in NAMING_NOBODY]
    if hidden := len(run.summary["warnings"]) - len(shown):
        codes = ", ".join(sorted({notice.code for notice in run.notices} - NAMING_NOBODY))
        which = f" ({codes})" if codes else ""
        message = f"Warnings that could name a member are only in summary.json: {hidden:,}{which}."
        shown.append(Told(code="not_checked", message=message))
    return shown
