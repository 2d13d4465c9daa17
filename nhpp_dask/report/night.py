"""What the page shows of a night: its incidents and alerts, and who moved."""

from collections import Counter
from typing import Any

import pyarrow.compute as pc

from nhpp_dask.report.incidents import first_rows
from nhpp_dask.report.page_data import with_shown_ids
from nhpp_dask.runs.run import Run

LISTED = 100
COMMONEST = 15


def incidents(run: Run) -> list[dict[str, Any]]:
    """The first rows."""
    if (table := run.tables.get("incidents")) is None or not run.shows_ids:
        return []
    return first_rows(table, LISTED)


def alerts(run: Run) -> list[dict[str, Any]]:
    """The first rows, each with the hours to draw if the run kept them."""
    if (table := run.tables.get("alerts")) is None or not run.shows_ids:
        return []
    drawn = {own["row"]: own for own in run.diagnostics["alerts"]}
    return [row | {"drawn": drawn.get(index)} for index, row in enumerate(first_rows(table, LISTED))]


def changes(run: Run) -> dict[str, Any]:
    """Some rows of each kind of change, and the commonest moves. Those of a run with steady clusters go by them."""
    if (table := run.tables.get("changes")) is None:
        return {}
    kinds = {kind: table.filter(pc.equal(table["change"], kind)) for kind in ("moved", "borderline", "new", "gone")}
    if steady := run.tables.get("steady"):
        now = run.tables["assignments"]
        ids, kept = now.select(run.model.reading.key_columns), now["steady_cluster"]
        for kind, before, after in (("moved", steady["previous"], kept), ("borderline", kept, now["cluster"])):
            kinds[kind] = (
                ids.append_column("previous", before)
                .append_column("cluster", after)
                .filter(pc.not_equal(before, after))
            )
    pairs = kinds["moved"].group_by(["previous", "cluster"], use_threads=False).aggregate([([], "count_all")])
    moves = Counter({(row["previous"], row["cluster"]): row["count_all"] for row in pairs.to_pylist()})
    listed = LISTED if run.shows_ids else 0
    rows = {kind: (len(own), with_shown_ids(run, own[:listed])) for kind, own in kinds.items() if len(own)}
    return {"rows": rows, "moves": moves.most_common(COMMONEST)}
