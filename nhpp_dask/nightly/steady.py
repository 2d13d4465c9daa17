"""Steady clusters, which move only on lasting evidence: a cumulative sum of log odds, as in Page's test."""

from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.model.arrays import TINY
from nhpp_dask.runs.run import Run

MOST_A_NIGHT = 3.0  # nats. Nights share most of their window, so no one night can be taken at its word
LEAST_A_NIGHT = 0.5  # so that a cluster which has lost for ten nights running is left, however narrowly
MOVES_AT = 5.0


def add_steady(run: Run, previous: Run | None, rows: pa.Array) -> dict[str, Any]:
    """Adds `steady_cluster`, and a table for the next night to go on from. Returns the totals.

    `rows` are the members' in the previous run.
    Where clusters came or went, their members have no other place to keep to, and follow at once.
    """
    table, names = run.tables["assignments"], run.model.mixture.names
    cluster = table["cluster"].to_numpy()
    before, evidence, old_names = np.full(len(table), -1), np.zeros(len(table), np.float32), list[int]()
    if previous:
        old = previous.tables["assignments"]
        column = "steady_cluster" if "steady" in previous.tables else "cluster"
        before, old_names = old[column].take(rows).fill_null(-1).to_numpy(), previous.model.mixture.names
        if "steady" in previous.tables:
            evidence = previous.tables["steady"]["evidence"].take(rows).fill_null(0).to_numpy()
    against = np.flatnonzero(before != cluster)
    against = against[np.isin(before[against], names) & np.isin(cluster[against], old_names)]
    held = np.ones(len(against))
    for name in names:
        held = np.where(before[against] == name, table[f"p_{name}"].to_numpy()[against], held)
    odds = np.log(table["probability"].to_numpy()[against] / np.maximum(held, TINY))
    total = evidence[against] + np.clip(odds, LEAST_A_NIGHT, MOST_A_NIGHT)
    stays, steady, evidence = against[total < MOVES_AT], cluster.copy(), np.zeros(len(table), np.float32)
    steady[stays], evidence[stays] = before[stays], total[total < MOVES_AT]
    place = table.column_names.index("cluster") + 1
    run.tables["assignments"] = table.add_column(place, "steady_cluster", pa.array(steady))
    kept = {"previous": pa.array(before, mask=before < 0), "evidence": evidence}
    run.attach("steady", pa.table(kept))
    return {
        "moved": int(((before >= 0) & (before != steady)).sum()),
        "borderline": len(stays),
        "sizes": {str(name): int(np.count_nonzero(steady == name)) for name in names},
    }
