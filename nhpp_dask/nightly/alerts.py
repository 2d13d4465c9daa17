"""Alerts: ids that on a recent day were silent, stopped part-way, or were far below or above their expectation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.silence import alive
from nhpp_dask.model.arrays import Array
from nhpp_dask.nightly.days import Days, last_days
from nhpp_dask.nightly.expectation import LEAST_PEERS, Expectation, surprise
from nhpp_dask.nightly.watch import Watch
from nhpp_dask.results.columns import beside_ids
from nhpp_dask.results.run import Run

KINDS = ("silent", "stopped", "low", "high")
SILENT, STOPPED, LOW, HIGH = range(4)
RARE = -math.log(2e-3)  # the surprise that a day with no events needs; one with some needs more, by their share
VERY_RARE = -math.log(1e-6)  # for a high day, which is seldom a fault, and a pause, which could begin and end anywhere
FAR = 2.0  # times the expectation, or that share of it
LEAST_HISTORY = 3  # days
ACCIDENTS = 2  # silent spells in a window that are not yet a habit
LEAST_STOP = 0.2  # of a day's expected events
CELLS_AT_ONCE = 2**16
MOST_DRAWN = 60


@dataclass(frozen=True)
class Cases:
    """Some ids on some recent days. `row` is the id's among those followed, and `kind` is −1 for no alert."""

    row: Array
    place: Array  # of the day, in the window
    events: Array
    expected: Array
    dispersion: Array
    kind: Array
    since: Array  # a place

    def __getitem__(self, rows: Any) -> "Cases":
        return Cases(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Alerts:
    """`drawn` has the hours of the table's first rows. `due` is how many ids were expected on each day."""

    cases: Cases
    table: pa.Table
    drawn: list[dict[str, Any]]
    due: Array


def find_alerts(watch: Watch, previous: Run | None) -> Alerts:
    days, weekdays = watch.days, watch.weekdays
    listed = _silent_since(watch, previous)
    parts: list[list[Array]] = []
    due_on = np.zeros(len(weekdays), dtype=np.int64)
    everyone = np.arange(len(watch.keys))
    for rows in np.array_split(everyone, 1 + len(everyone) * len(weekdays) // CELLS_AT_ONCE):
        events, due = watch.record(rows)
        expected = Expectation.of(events, due, weekdays, watch.common)
        due_on += (due & (expected.history >= LEAST_HISTORY)).sum(axis=0)
        share = events[:, days.recent] / expected.mean[:, days.recent]
        off = ((share < 1 - LEAST_STOP / 2) | (share > FAR)).any(axis=1)
        parts.append([own[off] for own in (rows, events, due, expected.mean, expected.dispersion, expected.history)])
    rows, events, due, mean, dispersion, history = map(np.concatenate, zip(*parts, strict=True))
    found = _by_day(rows, events, due, mean, dispersion, due & (history >= LEAST_HISTORY), days.recent[0], listed[rows])
    cases, hours, usual = _by_hour(
        days, Cases(*map(np.concatenate, zip(*(vars(one).values() for one in found), strict=True)))
    )
    cases = _dated_from_stops(days, cases)
    new, loss = cases.since >= days.recent[0], np.abs(cases.events - cases.expected)
    order = np.lexsort((cases.row, -loss, cases.kind == HIGH, ~new, -cases.place))
    first = np.sort(np.unique(cases.row[order], return_index=True)[1])[:MOST_DRAWN]
    drawn = [{"row": at, **_drawn(cases.kind[order[at]], hours[order[at]], usual[order[at]])} for at in first.tolist()]
    return Alerts(cases, _table(watch, cases[order]), drawn, due_on)


def _drawn(kind: int, hours: Array, expected: Array) -> dict[str, Any]:
    """A stop has its `gap`: the first hour with no events, and the one after its last."""
    gap = _longest_silences(hours[None], expected[None])[1][0].tolist() if kind == STOPPED else None
    return {"hours": hours, "expected": expected.round(2), "gap": gap}


def _by_day(
    rows: Array, events: Array, due: Array, mean: Array, dispersion: Array, judged: Array, recent: int, listed: Array
) -> Iterator[Cases]:
    """The alerts that days' totals give, and the days that are low enough to hide a stop.

    A silence gathers evidence from day to day. One that was `listed` as begun on some day stays so until it ends.
    """
    off = judged & ((events < mean / FAR) | (events > mean * FAR))
    odd = np.zeros(events.shape)
    odd[off] = surprise(events[off], mean[off], dispersion[off])
    zero = due & (events == 0) & alive(events > 0)
    habit = ((zero[:, 1:] & ~zero[:, :-1]).sum(axis=1) - ACCIDENTS) / np.maximum(due.sum(axis=1), 1)
    most = -np.log(np.maximum(habit, 1e-300))
    streak, began = np.zeros(len(rows)), np.full(len(rows), np.nan)
    before, since = np.full(len(rows), -1), np.zeros(len(rows))
    for place in range(events.shape[1]):
        today, silent = odd[:, place], events[:, place] == 0
        streak = np.where(silent, streak + np.minimum(today, most), 0)
        began = np.where(silent, np.fmin(began, np.where(due[:, place], place, np.nan)), np.nan)
        share = events[:, place] / mean[:, place]
        traded = np.where(place == listed, share >= 1 - LEAST_STOP / 2, ~silent)  # it may have begun with a stop
        listed = np.where(traded & (place >= listed), np.nan, listed)
        kind = np.where(today > np.where(share < 1, RARE * (1 + share), VERY_RARE), np.where(share < 1, LOW, HIGH), -1)
        kind = np.where(silent, np.where(due[:, place] & ((streak > RARE) | (listed <= place)), SILENT, -1), kind)
        since = np.where(silent, np.fmin(began, listed), np.where((kind == before) | ~due[:, place], since, place))
        before = np.where(due[:, place], kind, before)
        if place >= recent:
            short = judged[:, place] & ~silent & (events[:, place] < (1 - LEAST_STOP / 2) * mean[:, place])
            columns = events[:, place], mean[:, place], dispersion[:, place], kind, since
            yield Cases(rows, np.full(len(rows), place), *columns)[(kind >= 0) | short]


def _by_hour(days: Days, cases: Cases) -> tuple[Cases, Array, Array]:
    """The alerts among these, stops included, with their events and expectation in each hour. NaN is for unknown."""
    ids, hourly = days.followed.keys, days.followed.hourly
    rows, which = np.unique(cases.row, return_inverse=True)
    known = days.usual_hours(ids.take(rows)) if len(rows) else None
    hours, shares = np.full((len(which), 24), np.nan), np.full((len(which), 24), 1 / 24)
    for place in np.unique(cases.place).tolist():
        own, today = cases.place == place, days.everyone_on(place)
        if known:
            usual = days.on_day(known[1], place)
            shares[own] = days.on_day(known[0][which[own]], place)
        if today is not None:
            hours[own] = hourly[cases.row[own]][:, days.hours_of(place)].toarray()
            alone = len(ids) < LEAST_PEERS
            shares[own] *= (1 if alone else today / np.maximum(usual, 1e-3)) if known else today
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    stopped = _stopped(cases, hours, shares)
    kind, since = np.where(stopped, STOPPED, cases.kind), np.where(stopped, cases.place, cases.since)
    found = kind >= 0
    return replace(cases, kind=kind, since=since)[found], hours[found], (shares * cases.expected[:, None])[found]


def _stopped(cases: Cases, hours: Array, shares: Array) -> Array:
    """Whether the longest silence is a surprise, and the total lacks what belonged there.

    A low day has long silences anyway. It stopped only if its other hours were about usual.
    """
    longest, gaps = _longest_silences(hours, shares)
    lost, events, expected = longest * cases.expected, cases.events, cases.expected
    clear = surprise(0 * lost, lost + 1e-9, cases.dispersion) > np.where(gaps[:, 1] == 24, RARE, VERY_RARE)
    given_its_total = -events * np.log1p(-np.minimum(longest, 1 - 1e-9))
    clear = np.where(cases.kind == LOW, (given_its_total > RARE / 2) & (events * FAR**2 > expected - lost), clear)
    return clear & (events > 0) & (longest >= LEAST_STOP) & (events < expected - lost / 2)


def _longest_silences(hours: Array, expected: Array) -> tuple[Array, Array]:
    """For each row, the most that was expected in a run of empty hours, and the hours at which that begins and ends."""
    running, longest = np.zeros(len(hours)), np.zeros(len(hours))
    start, gaps = np.zeros(len(hours), np.int64), np.zeros((len(hours), 2), np.int64)
    for hour in range(24):
        is_empty = hours[:, hour] == 0
        running = np.where(is_empty, running + expected[:, hour], 0)
        start = np.where(is_empty, start, hour + 1)
        leads = is_empty & (running >= longest)
        longest[leads], gaps[leads, 0], gaps[leads, 1] = running[leads], start[leads], hour + 1
    return longest, gaps


def _dated_from_stops(days: Days, cases: Cases) -> Cases:
    """A silence that follows a stop began with it."""
    silent = np.flatnonzero(cases.kind == SILENT)
    last_with_events = last_days(days.followed.daily[cases.row[silent]].toarray(), cases.place[silent])
    stops = cases[cases.kind == STOPPED]
    width = len(days.numbers)
    after_stop = np.isin(cases.row[silent] * width + last_with_events, stops.row * width + stops.place)
    since = cases.since.copy()
    since[silent[after_stop]] = last_with_events[after_stop]
    return replace(cases, since=since)


def _silent_since(watch: Watch, previous: Run | None) -> Array:
    """For each id, the place where the stop or silence began that the previous run listed last, or NaN.

    A holiday has no alerts, and then its open incidents tell.
    """
    since = np.full(len(watch.keys), np.nan)
    for name in ("alerts", "incidents"):
        if previous and (table := previous.tables.get(name)):
            table = table.filter(pc.is_in(table["kind"], pa.array([KINDS[SILENT], KINDS[STOPPED]])))
            if name == "incidents":
                table = table.filter(pc.not_equal(table["status"], "recovered"))
            since = np.where(np.isnan(since), watch.places(table["since"].take(watch.rows_in(previous, table))), since)
    return since


def _table(watch: Watch, cases: Cases) -> pa.Table:
    days = watch.days
    ids = days.id_table(watch.keys.take(cases.row))
    day, since = watch.dates(cases.place), watch.dates(cases.since)
    events = days.followed.daily[cases.row, cases.place] if len(cases.row) else np.zeros(0)
    columns = {"day": day, "kind": pa.array(KINDS).take(cases.kind), "events": events.astype(np.int64)}
    return beside_ids("alerts", ids, columns | {"expected": cases.expected.astype(float).round(1), "since": since})
