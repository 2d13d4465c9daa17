"""Members that stand for their group: they are in it by every column, are large, and follow its rate closely."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.sums import Leaders, Summable
from nhpp_dask.events.ids import keys_of, shown
from nhpp_dask.model.arrays import Array
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.rows import Part, Rows, sum_over_parts

TYPICAL = 3  # members
LARGE = 0.75  # the quantile of a group's events from which following the rate means something
GROUP_COLUMNS = ("cluster", "steady_cluster", "label", "true_label")


@dataclass(frozen=True)
class _Task:
    """`large` is a number of events for each group."""

    id_columns: int
    names: list[object]
    large: list[float]


@dataclass(frozen=True)
class _Typical(Summable):
    by_group: dict[int, Leaders]


def typical_members(placement: Placement, assignments: Rows) -> list[list[str]]:
    """Return some ids for each group."""
    sample, names = placement.sample, placement.model.mixture.names
    events = (sample.events[sample.member_of == group] for group in range(len(names)))
    large = [float(np.quantile(own, LARGE)) if len(own) else 0.0 for own in events]
    task = _Task(len(placement.data.id_columns.names), names, large)
    found = sum_over_parts({"assignments": assignments}, _typical_of_part, task)
    return [list(map(shown, keys_of(leaders.rows).to_pylist())) for leaders in found.by_group.values()]


def _typical_of_part(part: Part, task: _Task) -> _Typical:
    table = part.tables["assignments"]
    ids, results = table.select(range(task.id_columns)), table.select(range(task.id_columns, table.num_columns))
    group, events = _undisputed_groups(results, task.names), results["events"].to_numpy()
    closeness = -np.arctan(results["outlier_score"].to_numpy())  # bounded, so that being large counts first
    scores = closeness + np.pi * (events >= np.take(task.large, group))
    return _Typical({own: Leaders.of(ids, group == own, TYPICAL, scores) for own in range(len(task.names))})


def _undisputed_groups(results: pa.Table, names: list[object]) -> Array:
    """Return each one's group, or −1 if its columns disagree, or it has no events or was ever misclassified."""
    columns = [results[name] for name in GROUP_COLUMNS if name in results.column_names]
    groups = np.array([pc.index_in(column, pa.array(names)).fill_null(-1).to_numpy() for column in columns])
    is_undisputed = (groups == groups[0]).all(axis=0) & (results["events"].to_numpy() > 0)
    if "misclassified" in results.column_names:
        is_undisputed &= results["misclassified"].fill_null(0).to_numpy() == 0
    return np.where(is_undisputed, groups[0], -1)
