"""A run as people are shown it. The page, the terminal and notebooks all start from this."""

from dataclasses import replace

from nhpp_dask.notices import Code
from nhpp_dask.report.small_groups import withhold_figures
from nhpp_dask.report.words import Words
from nhpp_dask.results.overview import Census
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Group, Summary, Told

# Any other warning may quote an id, a row, or the name of a file that holds one member's events.
NAMING_NOBODY: set[Code] = {
    *("empty_days", "quiet_days", "thin_window", "short_window", "rounded_times", "heaped_times"),
    *("few_observations", "top_of_range", "beyond_range", "empty_clusters", "unsettled", "not_converged"),
    *("by_mix", "refit_due", "volume_bands", "no_period", "too_sure", "other_days", "model_window", "spreadsheet_cut"),
    *("gate", "not_checked", "previous_lost", "fitted_afresh", "blank_values", "drift", "short_periods"),
    *("unclear_amounts", "unused_names", "part_days", "long_events", "reused_event_ids", "first_line_only"),
}


def for_people(run: Run, words: Words) -> Run:
    """Return the run with its descriptions in these `words`, and after `nightly` with its steady groups' figures.

    Under --no-ids it has nothing that could name or describe a single member.
    """
    groups = [own | Group(description=words(own["description"])) for own in run.summary["groups"]]
    if is_steady(run):
        groups = [own | _steady_figures(run.overview.census, index) for index, own in enumerate(groups)]
    run = replace(run, summary=run.summary | {"groups": groups}, surveyed=run.overview)
    return run if run.shows_ids else _without_members(run)


def _steady_figures(census: Census, index: int) -> Group:
    figures = Group(size=int(census.shown_sizes[index]), events=int(census.shown_events[index]))
    if census.shown_values is not None:
        figures["value"] = float(census.shown_values[index])
    return figures


def is_steady(run: Run) -> bool:
    return run.overview.grouping.is_steady


def size_heading(run: Run, words: Words) -> str:
    return words("steady members" if is_steady(run) else "observations")


def _without_members(run: Run) -> Run:
    """Return the run with nothing in its summary that could name a member, and no figures of a small group."""
    notices = _notices(run)
    groups = withhold_figures(run)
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
        summary.pop("volume_by_attribute", None)
    return replace(run, summary=summary)


def _notices(run: Run) -> list[Told]:
    """Return those that name nobody, and one that counts the other warnings."""
    shown = [notice for notice in run.summary["notices"] if notice["code"] in NAMING_NOBODY]
    if hidden := len(run.summary["warnings"]) - len(shown):
        codes = ", ".join(sorted({notice.code for notice in run.notices} - NAMING_NOBODY))
        which = f" ({codes})" if codes else ""
        message = f"Warnings that could name a member are only in summary.json: {hidden:,}{which}."
        shown.append(Told(code="not_checked", message=message))
    return shown
