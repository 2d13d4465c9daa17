"""What the groups are worth, as people are shown it."""

from typing import Any

import numpy as np

from nhpp_dask.report.small_groups import hides_members, withheld
from nhpp_dask.report.words import Words
from nhpp_dask.results.descriptions import percent
from nhpp_dask.results.run import Run

HEADINGS = ("share", "per event", "best hour")


def worth_table(run: Run, words: Words) -> list[list[str]]:
    """A header and a row for each group: its total, its share of all, its average event, and the hour that takes most.

    It is empty without --value.
    """
    if "value" not in run.summary:
        return []
    groups = run.summary["groups"]
    whole = sum(group.get("value", 0) for group in groups) if hides_members(run) else run.summary["value"]["total"]
    rows = [[run.summary["value"]["column"], *map(words, HEADINGS)]]
    for group, best in zip(groups, _best_hours(run), strict=True):
        if group.get("withheld"):
            rows.append(["–"] * len(rows[0]))
            continue
        share = percent(group["value"] / whole) if whole > 0 and group["value"] >= 0 else "–"
        average = f"{group['value'] / group['events']:,.2f}" if group["events"] else "–"
        rows.append([f"{group['value']:,.2f}", share, average, best])
    return rows if "values" in run.tables else [row[:-1] for row in rows]


def by_hour(run: Run) -> dict[str, Any] | None:
    """For the page: the hours' edges as shares of the period, and each group's totals."""
    if (table := run.tables.get("values")) is None:
        return None
    values = table["value"].to_numpy().reshape(run.summary["k"], -1)
    values = np.where(withheld(run)[:, None], 0.0, values)
    starts = table["t"].to_numpy()[: values.shape[1]]
    labels = [run.model.mixture.domain.describe_time(start) for start in starts]
    edges = np.r_[starts / run.model.mixture.domain.axis.length, 1].round(5)
    return {"edges": edges.tolist(), "labels": labels, "totals": values.round(2).tolist()}


def _best_hours(run: Run) -> list[str]:
    if not (hours := by_hour(run)):
        return ["–"] * run.summary["k"]
    return [hours["labels"][int(np.argmax(own))] if max(own) > 0 else "–" for own in hours["totals"]]
