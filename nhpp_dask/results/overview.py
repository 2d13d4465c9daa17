"""All that people are shown of a run's long tables. It is made where their parts are, and its size is bounded."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.comparison.scatter import FALSE_DISCOVERIES
from nhpp_dask.analysis.description.sample import MOST_DRAWN
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.sums import Leaders, Summable
from nhpp_dask.model.arrays import Array
from nhpp_dask.results.attributes import AttributeSample, attribute_spreads
from nhpp_dask.results.grouping import A_CROWD, Grouping
from nhpp_dask.results.members import OUTLIER_FROM, kept_rows
from nhpp_dask.results.rows import Part, Rows, sum_over_parts
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.spread import calendar_spreads
from nhpp_dask.results.summary import Summary

UNCERTAIN_BELOW = 0.9
MOST_MISSED = 15
LISTED = 100
MATCHING = ("assignments", "roster_columns", "steady", "comparison")  # the tables with one row for each observation


@dataclass(frozen=True)
class Census(Summable):
    """Counts of the observations. Arrays have an entry for each group.

    kept: by table, the rows of the members that the run kept for its report.
    shown_sizes, shown_events, shown_values: of the groups as people see them.
    described_members, shown_members, members: distinct ones, which with --per are fewer than the observations.
    by_day: with --per, the observations of each day and group.
    compared: the first of those whose pattern `changed`, the surest first; of those whose `volume_changed`, the
    largest change first; of those that `moved` to another group; and of those `only_before` and `only_after`.
    """

    kept: dict[str, pa.Table]
    outliers: int
    uncertain: int
    missed: Leaders
    shown_sizes: Array
    shown_events: Array
    shown_values: Array | None
    described_members: Array
    shown_members: Array
    members: int
    by_day: Counter[tuple[int, int]]
    compared: dict[str, Leaders]
    attribute_sample: AttributeSample | None

    @property
    def fewest_members(self) -> Array:
        return np.minimum(self.described_members, self.shown_members)


@dataclass(frozen=True)
class Changes(Summable):
    """The first rows of each kind of change in a night, and how many made each move."""

    rows: dict[str, Leaders]
    moves: Counter[tuple[int, int]]


@dataclass(frozen=True)
class Overview:
    """Under --no-ids, the `calendar` and the `attributes` leave out the groups that are too small to show."""

    grouping: Grouping
    census: Census
    calendar: list[dict[str, Any]]
    attributes: list[dict[str, Any]]
    changes: Changes | None

    @property
    def lists(self) -> list[pa.Table]:
        """As `listed_rows` gives them."""
        changes = self.changes.rows.values() if self.changes else ()
        return [own.rows for own in (self.census.missed, *self.census.compared.values(), *changes)]


@dataclass(frozen=True)
class _Lists(Summable):
    by_kind: dict[str, Leaders]


@dataclass(frozen=True)
class _Task:
    grouping: Grouping
    id_columns: int
    has_days: bool
    has_values: bool
    kept: Array
    drawn: Array


def survey(model: SavedModel, summary: Summary, rows: Mapping[str, Rows], member_counts: pa.Table | None) -> Overview:
    """Make a run's overview. Its report holds the members of `member_counts`, if it has those."""
    grouping, reading, k = Grouping.of(model, summary), model.reading, summary["k"]
    matching = {name: rows[name] for name in MATCHING if name in rows}
    kept = kept_rows(rows["assignments"])[0] if member_counts is None else member_counts["row"].to_numpy()
    drawn = drawn_ranks(summary["observations"], MOST_DRAWN if "roster_columns" in rows else 0)
    task = _Task(grouping, len(reading.key_columns), bool(reading.per), "value" in summary, kept, drawn)
    census = sum_over_parts(matching, _count_part, task)

    no_ids = bool(summary["settings"].get("no_ids"))
    is_hidden = (census.fewest_members < A_CROWD) & no_ids
    calendar = calendar_spreads(census.by_day, reading.per, is_hidden) if reading.per and k > 1 else []
    attributes = []
    if census.attribute_sample and k > 1:
        attributes = attribute_spreads(rows, census.attribute_sample, grouping, is_hidden, no_ids)
    changes = _changes(rows, task.id_columns) if "changes" in rows else None
    return Overview(grouping, census, calendar, attributes, changes)


def listed_rows(grouping: Grouping, rows: Mapping[str, Rows], id_columns: int) -> list[pa.Table]:
    """Return the tables of members that an overview of these rows would list, without the rest of its work."""
    matching = {name: rows[name] for name in ("assignments", "comparison") if name in rows}
    leaders = list(sum_over_parts(matching, _list_part, grouping).by_kind.values())
    if "changes" in rows:
        leaders += _changes(rows, id_columns).rows.values()
    return [own.rows for own in leaders]


def _list_part(part: Part, grouping: Grouping) -> _Lists:
    table = part.tables["assignments"]
    missed = _how_missed(table, grouping)
    compared = _compared(part.tables["comparison"]) if "comparison" in part.tables else {}
    return _Lists({"missed": Leaders.of(table, missed > 0, MOST_MISSED, missed), **compared})


def _count_part(part: Part, task: _Task) -> Census:
    table, grouping = part.tables["assignments"], task.grouping
    k, described, shown = len(grouping.names), grouping.described(table), grouping.shown(table)
    members, lists = grouping.members(table), _list_part(part, grouping).by_kind
    sample = None
    if "roster_columns" in part.tables:
        sample = AttributeSample.of(part, part.places(task.drawn), described, members)
    return Census(
        kept={name: own.take(part.places(task.kept)) for name, own in part.tables.items()},
        outliers=int(np.count_nonzero(table["outlier_score"].to_numpy() >= OUTLIER_FROM)),
        uncertain=int(np.count_nonzero(table["probability"].to_numpy() < UNCERTAIN_BELOW)),
        missed=lists.pop("missed"),
        shown_sizes=np.bincount(shown, minlength=k),
        shown_events=np.bincount(shown, table["events"].to_numpy(), k),
        shown_values=np.bincount(shown, table["value"].to_numpy(), k) if task.has_values else None,
        described_members=grouping.count_members(members, described),
        shown_members=grouping.count_members(members, shown if grouping.is_steady else described),
        members=int(members.max(initial=-1)) + 1,
        by_day=count_pairs(table[task.id_columns - 1].to_numpy(), described) if task.has_days else Counter(),
        compared=lists,
        attribute_sample=sample,
    )


def _how_missed(table: pa.Table, grouping: Grouping) -> Array:
    """Return how often or how surely each was given a wrong label, or 0."""
    if not grouping.has_known_labels:
        return np.zeros(len(table))
    if table.column_names[-1] == "misclassified":
        return table["misclassified"].fill_null(0).to_numpy()
    is_wrong = pc.not_equal(table["label"], table["true_label"]).fill_null(False).to_numpy()
    return is_wrong * table["probability"].to_numpy()


def count_pairs(first: Array, second: Array) -> Counter[tuple[int, int]]:
    """Count the pairs of two columns of whole numbers, in the order in which they first come. `second` is from −1."""
    counted = pc.value_counts(pa.array((first.astype(np.int64) << 32) + second + 1))
    firsts, seconds = np.divmod(counted.field("values").to_numpy(), 2**32)
    pairs = zip(firsts.tolist(), (seconds - 1).tolist(), strict=True)
    return Counter(dict(zip(pairs, counted.field("counts").to_pylist(), strict=True)))


def _moves(table: pa.Table) -> Counter[tuple[int, int]]:
    return count_pairs(table["previous"].to_numpy(), table["cluster"].to_numpy())


def _compared(table: pa.Table) -> dict[str, Leaders]:
    q_value = table["q_value"].to_numpy()
    before, after = (table[f"events_{side}"].to_numpy() for side in ("before", "after"))
    has_moved = pc.not_equal(table["before"], table["after"]).fill_null(False).to_numpy()
    return {
        "changed": Leaders.of(table, q_value <= FALSE_DISCOVERIES, LISTED, -q_value),
        "volume_changed": Leaders.of(
            table, table["volume_changed"].fill_null(False).to_numpy(), LISTED, np.abs(after - before)
        ),
        "moved": Leaders.of(table, has_moved, LISTED, table["changed"].to_numpy().astype(float)),
        "only_before": Leaders.of(table, (before > 0) & (after == 0), LISTED),
        "only_after": Leaders.of(table, (before == 0) & (after > 0), LISTED),
    }


def _changes(rows: Mapping[str, Rows], id_columns: int) -> Changes:
    """Where a run has steady clusters, the moves are between those."""
    listed = sum_over_parts({"changes": rows["changes"]}, _listed_changes)
    if "steady" not in rows:
        return listed
    steady = sum_over_parts({name: rows[name] for name in ("assignments", "steady")}, _steady_changes, id_columns)
    return Changes(steady.rows | {kind: listed.rows[kind] for kind in ("new", "gone")}, steady.moves)


def _listed_changes(part: Part, _: None) -> Changes:
    table = part.tables["changes"]
    kinds = {kind: pc.equal(table["change"], kind).to_numpy() for kind in ("moved", "new", "gone")}
    rows = {kind: Leaders.of(table, among, LISTED) for kind, among in kinds.items()}
    return Changes(rows, _moves(table.filter(kinds["moved"])))


def _steady_changes(part: Part, id_columns: int) -> Changes:
    now = part.tables["assignments"]
    ids, steady = now.select(range(id_columns)), now["steady_cluster"]
    steps = {"moved": (part.tables["steady"]["previous"], steady), "borderline": (steady, now["cluster"])}
    tables = {}
    for kind, (before, after) in steps.items():
        table = pa.table([*ids.columns, before, after], [*map(str, range(id_columns)), "previous", "cluster"])
        tables[kind] = table.filter(pc.not_equal(before, after))
    rows = {kind: Leaders.of(table, np.ones(len(table), dtype=bool), LISTED) for kind, table in tables.items()}
    return Changes(rows, _moves(tables["moved"]))
