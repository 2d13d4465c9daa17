"""A night's incidents in words."""

from typing import Any

import pyarrow as pa

from nhpp_dask.report.words import Words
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


def told(table: pa.Table, counts: dict[str, int], provisional: bool, named: bool, words: Words) -> str:
    """The new ones first. `named` is whether their ids may be given."""
    new = counts["new"]
    sentence = f"{new:,} new incident{'' if new == 1 else 's'}" if new else "No new incidents"
    if provisional:
        sentence += " (provisional, as the run is held back)"
    if new and named:
        kind_of_id = " / ".join(table.column_names[:-OWN_COLUMNS])
        listed = [_in_brief(kind_of_id, row, words) for row in first_rows(table, min(new, NAMED))]
        sentence += f": {'; '.join(listed)}{f'; and {new - NAMED:,} more' if new > NAMED else ''}"

    states = {"continuing": "continuing", "recovered": "recovered", "lapsed": "too old to follow"}
    others = [f"{counts[status]:,} {word}" for status, word in states.items() if counts[status]]
    return f"{sentence}. Others: {', '.join(others)}." if others else f"{sentence}."


def _in_brief(kind_of_id: str, row: dict[str, Any], words: Words) -> str:
    who = f"{kind_of_id} {shortened(row['shown'], LONGEST_NAME)}".strip()
    return f"{who}, {words(state_of(row))}"


def state_of(row: dict[str, Any]) -> str:
    if row["kind"] in ("silent", "stopped") and row["last_event"]:
        return f"{STATES[row['kind']]}, last event {row['last_event']:%Y-%m-%d %H:%M}"
    return f"{STATES[row['kind']]} since {row['since']}"
