"""What the page shows of a night: its incidents and alerts, and who moved."""

from typing import Any

from nhpp_dask.report.incidents import first_rows
from nhpp_dask.report.page_data import with_shown_ids
from nhpp_dask.results.overview import LISTED
from nhpp_dask.results.run import Run

COMMONEST = 15


def alerts(run: Run) -> list[dict[str, Any]]:
    """The first rows, each with the hours to draw if the run kept them."""
    if (table := run.tables.get("alerts")) is None or not run.shows_ids:
        return []
    drawn = {own["row"]: own for own in run.diagnostics["alerts"]}
    return [row | {"drawn": drawn.get(index)} for index, row in enumerate(first_rows(table, LISTED))]


def changes(run: Run) -> dict[str, Any]:
    """Some rows of each kind of change, and the commonest moves. Those of a run with steady clusters go by them."""
    if not (found := run.overview.changes):
        return {}
    rows = {
        kind: (leaders.count, with_shown_ids(run, leaders.rows) if run.shows_ids else [])
        for kind, leaders in found.rows.items()
        if leaders.count
    }
    return {"rows": rows, "moves": found.moves.most_common(COMMONEST)}
