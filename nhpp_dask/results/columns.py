"""The columns of the tables that begin with the ids, and the one rule for an id that is named like one of them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import pyarrow as pa

PROBABILITIES = "p_*"  # stands for a column for each group
# In their order. A run has those that its command and its settings call for.
COLUMNS = {
    "assignments": (
        *("cluster", "label", "steady_cluster", "probability", PROBABILITIES, "events", "log_likelihood"),
        *("outlier_score", "enough_events", "value", "best_hour", "best_share", "true_label", "misclassified"),
    ),
    "folds": ("repeat", "fold"),
    "profiles": ("t", "rate"),
    "changes": ("previous", "cluster", "change"),
    "alerts": ("day", "kind", "events", "expected", "since"),
    "incidents": ("kind", "status", "since", "last_event", "events_lost"),
    "comparison": (
        *("before", "after", "events_before", "events_after", "value_before", "value_after"),
        *("changed", "q_value", "volume_changed", "volume_ratio", "description"),
    ),
}


def free_id_names(ids: Sequence[str], taken: Collection[str], spelling: Callable[[str], str] = str) -> list[str]:
    """Return the ids' names, with the ending _id on any that is taken. Names are compared in that `spelling`."""
    used, names = set(map(spelling, taken)), list(ids)
    for index, name in enumerate(ids):
        if spelling(name) in used:
            others = used | set(map(spelling, names))
            while spelling(names[index]) in others:
                names[index] += "_id"
    return names


def beside_ids(table: str, ids: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """Return the table with the ids first, and then the columns in their order."""
    order = COLUMNS[table]
    names = sorted(columns, key=lambda name: order.index(PROBABILITIES if name.startswith("p_") else name))
    own = [columns[name] for name in names]
    return pa.table([*ids.columns, *own], names=[*free_id_names(ids.column_names, names), *names])
