"""Incidents: an id's trouble, from its first alert until its events are back to what they were before.

Only the kind and the first day are taken from the previous run. The rest is counted from tonight's window, so events
that arrive late are no longer lost.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.alerts import FAR, HIGH, KINDS, LOW, SILENT, Cases
from nhpp_dask.nightly.days import last_days
from nhpp_dask.nightly.expectation import as_before
from nhpp_dask.nightly.watch import Watch
from nhpp_dask.reduction.hours import SECONDS_A_DAY
from nhpp_dask.results.columns import beside_ids
from nhpp_dask.results.run import Run

STATUSES = ("new", "continuing", "recovered")
NEW, CONTINUING, RECOVERED = range(3)
NONE = -1  # as a kind


@dataclass(frozen=True)
class Incidents:
    """`counts` has the number in each status, and of those that `lapsed` with no day before them left in the window."""

    table: pa.Table
    counts: dict[str, int]


@dataclass(frozen=True)
class _Spells:
    """For some ids in trouble. `index` is the id's among those, and `since` and `until` are places in the window."""

    index: Array
    kind: Array
    status: Array
    since: Array
    until: Array

    def __getitem__(self, rows: Any) -> "_Spells":
        return _Spells(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class _Troubled:
    """The ids that have an alert or an open incident, by day. `usual` is from their days before the trouble."""

    rows: Array
    events: Array
    due: Array
    usual: Array
    alert: Array  # its kind, or NONE
    alert_since: Array


def find_incidents(watch: Watch, alerts: Cases, previous: Run | None) -> Incidents:
    kind, since, were_open = _carried(watch, previous)
    rows = np.union1d(np.flatnonzero(kind != NONE), alerts.row)
    troubled = _troubled(watch, rows, alerts, since[rows])
    each = np.arange(len(rows))
    running = _Spells(each, kind[rows], np.full(len(rows), CONTINUING), since[rows], np.zeros(len(rows), np.int64))

    ended = []
    for place in _unseen_places(watch, previous):
        running, recovered = _next_day(running, troubled, place)
        ended.append(recovered)
    running = replace(running, until=np.full(len(rows), len(watch.weekdays) - 1))[running.kind != NONE]
    spells = _Spells(*map(np.concatenate, zip(*(vars(part).values() for part in (running, *ended)), strict=True)))

    counts = dict(zip(STATUSES, np.bincount(spells.status, minlength=len(STATUSES)).tolist(), strict=True))
    counts["lapsed"] = were_open - int(np.count_nonzero(kind != NONE))
    return Incidents(_table(watch, troubled, spells), counts)


def _carried(watch: Watch, previous: Run | None) -> tuple[Array, Array, int]:
    """For each id that is followed, the kind and the start of its open incident. Then how many were open in all."""
    kind = np.full(len(watch.keys), NONE)
    since = np.full(len(watch.keys), len(watch.weekdays))
    if not previous or not (table := _still_open(previous)):
        return kind, since, 0
    listed = watch.rows_in(previous, table)
    rows = np.flatnonzero(listed.is_valid())
    carried = table.take(listed.drop_null())
    starts = watch.places(carried["since"]).astype(np.int64)
    has_days_before = last_days(watch.days.followed.daily[rows].toarray(), starts - 1) >= 0
    kinds = pc.index_in(carried["kind"], pa.array(KINDS)).to_numpy()
    kind[rows[has_days_before]] = kinds[has_days_before]
    since[rows[has_days_before]] = starts[has_days_before]
    return kind, since, len(table)


def _still_open(previous: Run) -> pa.Table | None:
    incidents = previous.tables.get("incidents")
    return incidents and incidents.filter(pc.not_equal(incidents["status"], STATUSES[RECOVERED]))


def _unseen_places(watch: Watch, previous: Run | None) -> list[int]:
    """The recent days that the previous run's window ended before."""
    places = watch.days.recent
    if previous:
        end = np.datetime64(previous.summary["nightly"]["as_of"]).astype(np.int64)
        places = places[watch.days.numbers[places] >= end]
    return places.tolist()


def _troubled(watch: Watch, rows: Array, alerts: Cases, open_since: Array) -> _Troubled:
    events, due = watch.record(rows)
    index = np.searchsorted(rows, alerts.row)
    alert = np.full(events.shape, NONE)
    alert[index, alerts.place] = alerts.kind
    alert_since = np.zeros(events.shape, np.int64)
    alert_since[index, alerts.place] = alerts.since

    first = open_since.copy()
    np.minimum.at(first, index, alerts.since.astype(np.int64))
    before = np.arange(events.shape[1]) < first[:, None]
    known = before & (due | ~(before & due & (events > 0)).any(axis=1, keepdims=True))
    usual = as_before(events, known, watch.weekdays, watch.common)
    due = np.where(before, due, watch.due_as_before(rows, events, before))
    return _Troubled(rows, events, due, usual, alert, alert_since)


def _next_day(running: _Spells, troubled: _Troubled, place: int) -> tuple[_Spells, _Spells]:
    """Each id's incident after that day, and those that the day ended."""
    events, usual, due = (values[:, place] for values in (troubled.events, troubled.usual, troubled.due))
    alert = troubled.alert[:, place]
    was_high = running.kind == HIGH
    back_to_usual = np.where(was_high, due & (events <= FAR * usual), (events > 0) & (events >= usual / FAR))
    turned = (alert == HIGH) != was_high
    ends = (running.kind != NONE) & np.where(alert == NONE, back_to_usual, turned)
    recovered = replace(running, status=np.full(len(ends), RECOVERED), until=np.full(len(ends), place - 1))[ends]

    kind = np.where(ends, NONE, running.kind)
    begins = (kind == NONE) & (alert != NONE)
    still_short = (kind != NONE) & ~was_high & due
    kind = np.where(still_short, np.where(events > 0, LOW, SILENT), kind)
    kind = np.where(alert != NONE, alert, kind)
    since = np.where(begins, troubled.alert_since[:, place], running.since)
    return replace(running, kind=kind, status=np.where(begins, NEW, running.status), since=since), recovered


def _table(watch: Watch, troubled: _Troubled, spells: _Spells) -> pa.Table:
    places = np.arange(len(watch.weekdays))
    within = (places >= spells.since[:, None]) & (places <= spells.until[:, None]) & troubled.due[spells.index]
    short = (troubled.usual - troubled.events)[spells.index]
    lost = np.maximum((short * within).sum(axis=1, dtype=float), 0).round().astype(np.int64)

    order = np.lexsort((spells.since, spells.index, -lost, spells.status))
    spells = spells[order]
    rows = troubled.rows[spells.index]
    columns = {
        "kind": pa.array(KINDS).take(spells.kind),
        "status": pa.array(STATUSES).take(spells.status),
        "since": watch.dates(spells.since),
        "last_event": _last_events(watch, rows, last_days(troubled.events[spells.index], spells.until)),
        "events_lost": lost[order],
    }
    return beside_ids("incidents", watch.days.id_table(watch.keys.take(rows)), columns)


def no_incidents(ids: pa.Table) -> pa.Table:
    """The table's columns, for a run that looks for none."""
    kinds = {"kind": pa.string(), "status": pa.string(), "since": pa.date32()}
    kinds |= {"last_event": pa.timestamp("us"), "events_lost": pa.int64()}
    return beside_ids("incidents", ids.slice(0, 0), {name: pa.array([], kind) for name, kind in kinds.items()})


def _last_events(watch: Watch, rows: Array, places: Array) -> pa.Array:
    """On the wall clock. It is null for a day whose state holds no times."""
    days = watch.days
    kept = days.followed.last[rows].toarray()[np.arange(len(rows)), places].astype(np.int64)
    seconds = days.numbers[places] * SECONDS_A_DAY + kept - 1
    return pa.array(seconds * 10**6, pa.timestamp("us"), mask=(kept == 0) | (places < 0))
