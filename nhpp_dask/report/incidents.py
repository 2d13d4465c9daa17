"""A night's incidents in words."""

from typing import Any

import pyarrow as pa

from nhpp_dask.report.page_data import shortened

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


def told(table: pa.Table, counts: dict[str, int], provisional: bool, named: bool) -> str:
    """The new ones first. `named` is whether their ids may be given."""
    new = counts["new"]
    sentence = f"{new:,} new incident{'' if new == 1 else 's'}" if new else "No new incidents"
    if provisional:
        sentence += " (provisional, as the run is held back)"
    if new and named:
        kind_of_id = " / ".join(table.column_names[:-OWN_COLUMNS])
        listed = [_in_brief(kind_of_id, row) for row in first_rows(table, min(new, NAMED))]
        sentence += f": {'; '.join(listed)}{f'; and {new - NAMED:,} more' if new > NAMED else ''}"

    words = {"continuing": "continuing", "recovered": "recovered", "lapsed": "too old to follow"}
    others = [f"{counts[status]:,} {word}" for status, word in words.items() if counts[status]]
    return f"{sentence}. Others: {', '.join(others)}." if others else f"{sentence}."


def _in_brief(kind_of_id: str, row: dict[str, Any]) -> str:
    who = f"{kind_of_id} {shortened(row['shown'], LONGEST_NAME)}".strip()
    if row["kind"] in ("silent", "stopped") and row["last_event"]:
        return f"{who}, {STATES[row['kind']]}, last event {row['last_event']:%Y-%m-%d %H:%M}"
    return f"{who}, {STATES[row['kind']]} since {row['since']}"
