"""A night's incidents in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from nhpp_dask.report.words import Words
from nhpp_dask.results.run import Run
from nhpp_dask.results.text import shortened

NAMED = 3  # new incidents in a sentence
LONGEST_NAME = 60
OWN_COLUMNS = 5  # after the ids, in the incidents and in the alerts
STATES = {"silent": "no events", "stopped": "stopped", "low": "far fewer events", "high": "far more events"}


def first_rows(table: pa.Table, most: int) -> list[dict[str, Any]]:
    """Each with the id that is `shown`."""
    ids = table.column_names[:-OWN_COLUMNS]
    return [
        row | {"shown": shortened(" / ".join(str(row[name]) for name in ids) or "All events")}
        for row in table[:most].to_pylist()
    ]


def with_gaps(
    incidents: pa.Table, alerts: pa.Table, drawn: Sequence[Mapping[str, Any]], most: int
) -> list[dict[str, Any]]:
    """Return the first incidents, each with the `gap` of its stop if that is among the alerts that are `drawn`."""
    stops = [own for own in drawn if own.get("gap")]
    ids = [row["shown"] for row in first_rows(alerts.take([own["row"] for own in stops]), len(stops))] if stops else []
    gaps = {name: own["gap"] for name, own in zip(ids, stops, strict=True)}
    rows = first_rows(incidents, most)
    return [row | {"gap": None if row["status"] == "recovered" else gaps.get(row["shown"])} for row in rows]


def incidents_of(run: Run, most: int) -> list[dict[str, Any]]:
    """Return the first of a run's incidents, or none under --no-ids."""
    if "incidents" not in run.tables or not run.shows_ids:
        return []
    return with_gaps(run.tables["incidents"], run.tables["alerts"], run.diagnostics["alerts"], most)


def told(rows: list[dict[str, Any]], kind_of_id: str, counts: dict[str, int], provisional: bool, words: Words) -> str:
    """Say how many incidents there are. The new ones among the `rows` are named."""
    new = counts["new"]
    sentence = f"{new:,} new incident{'' if new == 1 else 's'}" if new else "No new incidents"
    if provisional:
        sentence += " (provisional, as the run is held back)"
    if new and rows:
        listed = [_in_brief(kind_of_id, row, words) for row in rows[: min(new, NAMED)]]
        sentence += f": {'; '.join(listed)}{f'; and {new - NAMED:,} more' if new > NAMED else ''}"

    states = {"continuing": "continuing", "recovered": "recovered", "lapsed": "too old to follow"}
    others = [f"{counts[status]:,} {word}" for status, word in states.items() if counts[status]]
    return f"{sentence}. Others: {', '.join(others)}." if others else f"{sentence}."


def _in_brief(kind_of_id: str, row: dict[str, Any], words: Words) -> str:
    who = f"{kind_of_id} {shortened(row['shown'], LONGEST_NAME)}".strip()
    return f"{who}, {words(state_of(row))}"


def state_of(row: dict[str, Any]) -> str:
    """The last event tells of a stop only if nothing has come since."""
    kind, last, gap = row["kind"], row["last_event"], row["gap"]
    if kind == "stopped" and last and not (gap and gap[1] == 24):
        return f"no events {hours_of(gap)} on {last:%Y-%m-%d}" if gap else f"stopped for part of {last:%Y-%m-%d}"
    if kind in ("silent", "stopped") and last:
        return f"{STATES[kind]}, last event {last:%Y-%m-%d %H:%M}"
    return f"{STATES[kind]} since {row['since']}"


def hours_of(gap: Sequence[int]) -> str:
    start, end = gap
    if start == 0:
        return f"until {end:02d}:00"
    return f"from {start:02d}:00 on" if end == 24 else f"from {start:02d}:00 to {end:02d}:00"
