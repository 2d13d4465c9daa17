"""From a table's rows to events: each row gets a key and a wall-clock time, or a reason for being left out."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events import marks
from nhpp_dask.events.amounts import Amounts, read_amounts
from nhpp_dask.events.checks.ids import respelt
from nhpp_dask.events.clock.extent import extent
from nhpp_dask.events.clock.times import AS_WRITTEN, TimeReader, Times, likely_unit
from nhpp_dask.events.clock.units import unit_column
from nhpp_dask.events.clock.zone_text import Region
from nhpp_dask.events.clock.zones import NAIVE, to_instants, to_wall, zone_name
from nhpp_dask.events.files.columns import LATITUDE, Chunk
from nhpp_dask.events.files.tables import FileTable, Table
from nhpp_dask.events.fingerprints import fingerprints
from nhpp_dask.events.ids import AFTER_MARK, Coded, combine, id_column, is_text, row_keys
from nhpp_dask.events.lines import Lines, amounts_alike, first_lines
from nhpp_dask.events.numbers import may_be_thousands, parse_numbers, tidy
from nhpp_dask.events.observer import Observer
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.points import read_points
from nhpp_dask.events.selecting import Selector
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import Place
from nhpp_dask.model.domain import DAY
from nhpp_dask.settings.conditions import parse_condition

MAX_COUNT = 10**12


class WrongClock(InputError):
    """The times are dates where numbers were expected, or the other way round."""


FEW_BAD = 0.02  # of a batch's rows


@dataclass(frozen=True)
class Events:
    keys: Coded | pa.Array  # or a key for each row
    times: Array
    counts: Array | None
    event_ids: Array | None  # fingerprints
    marks_days: bool = False  # whether to keep which days each observation has events on
    spots: Array | None = None  # see Place
    positions: tuple[Array, Array] | None = None  # in their stead, while there is no box
    keeps_hours: bool = False  # whether to keep each observation's events by hour
    attended: tuple[int, int] | None = None  # the first and last day, if each observation's days are to be kept
    amounts: Amounts | None = None


@dataclass(frozen=True)
class _Strays:
    """Later lines of events, which are left out for being blank but have amounts of their own."""

    event_ids: Array
    amounts: Amounts

    def added_to(self, events: Events) -> tuple[Events, "_Strays"]:
        """With the lines whose events are not among these."""
        assert events.amounts and events.event_ids is not None
        rows = first_lines(self.event_ids, events.event_ids)
        found = rows >= 0
        whole = replace(events, amounts=events.amounts.plus(rows[found], self.amounts[found]))
        return whole, _Strays(self.event_ids[~found], self.amounts[~found])


class EventReader:
    """Reads one table, and keeps the account in `tally`."""

    def __init__(self, table: Table, plan: Plan, tally: Tally) -> None:
        self.table, self.plan, self.reading, self.tally = table, plan, plan.reading, tally
        region = Region.of(self.reading, plan.roster.zones if plan.roster else ())
        spelling = self.reading.time_format, self.reading.time_unit
        self.times = TimeReader(table, self.reading.time, *spelling, region, aliases=self.reading.alias)
        if getattr(table, "has_dates", False) and not self.reading.time_unit:
            self.times.numeric = False
        self.observer = Observer(table, plan, tally)
        self.keep: Array | None = None  # the rows of the current chunk that are still in; None for all
        self.selectors = [Selector(parse_condition(text), table, self.reading) for text in self.reading.where]
        self.zones: set[str] = set()
        self.lines = Lines(self.reading.event_id, table.name)
        self.continued: Array | None = None  # the rows of the current chunk that are out as later lines of an event
        self.early = np.zeros(0, np.int32)  # those of its events that are early in their hour

    def __iter__(self) -> Iterator[Events]:
        for events in self._batches():
            yield _with_daily_event_ids(events) if self.plan.daily_event_ids else events
        for doubt in filter(None, (selector.doubt for selector in self.selectors)):
            self.tally.keep(doubt)

    def _batches(self) -> Iterator[Events]:
        """With amounts and event ids, a batch waits for the next chunk, which may have more lines of its last event."""
        waiting = None
        for chunk, events in self._chunks():
            strays = None
            if self.reading.value and (events or self.continued is not None):
                events, strays = self._with_amounts(chunk, events, self.reading.value)
            if events:
                self._look_for_repeats(events)
            if strays and events:
                events, strays = strays.added_to(events)
            if strays and waiting:
                waiting, _ = strays.added_to(waiting)
            if events and self.reading.value and self.reading.event_id:
                events, waiting = waiting, events
            if events:
                yield events
        if waiting:
            yield waiting

    def _look_for_repeats(self, events: Events) -> None:
        """Rows with event ids may come twice without harm, unless their amounts are added up."""
        numbers = [events.counts, events.spots]
        if events.event_ids is None:
            self.observer.see_rows(events.times, events.keys, numbers, self.early)
        elif events.amounts:
            self.observer.see_rows(events.times, events.keys, [*numbers, events.amounts.cents], self.early)
            self.tally.amount_pairs.update(amounts_alike(events.event_ids, events.times, events.amounts.cents))

    def _chunks(self) -> Iterator[tuple[Chunk, Events | None]]:
        for chunk in self.table.chunks(self.plan.wanted, self.plan.selection, self.tally):
            self.tally.rows += chunk.rows + len(chunk.broken) + len(chunk.swallowed)
            if chunk.swallowed:
                self.tally.left_out["within_quotes"] += len(chunk.swallowed)
                self.tally.notes.setdefault("within_quotes", f"{self.table.name}, from line {chunk.swallowed[0]}")
            if chunk.broken:
                if self.reading.bad_rows == "fail":
                    raise InputError(
                        f"{self.table.name}: {chunk.broken[0]}. Correct it, or quote values that hold the delimiter. "
                        f"{_about_skipping(len(chunk.broken), chunk.rows + len(chunk.broken))}"
                    )
                self.tally.left_out["unreadable"] += len(chunk.broken)
                self.tally.notes.setdefault("unreadable", self.table.name)
            if chunk.rows:
                yield chunk, self._events(chunk)
        self.observer.finish()
        # Text from London is at +00:00 all winter, which does not make that part of the file UTC.
        for zone in self.zones - ({"UTC"} if AS_WRITTEN in self.zones else set()):
            self.tally.zones.setdefault(zone, self.table.name)

    def _drop(self, rows: Array | None, reason: str, note: str = "") -> None:
        if rows is None:
            return
        rows = rows if self.keep is None else rows & self.keep
        if count := int(np.count_nonzero(rows)):
            self.tally.left_out[reason] += count
            self.tally.notes.setdefault(note or reason, self.table.name)
            self.keep = ~rows if self.keep is None else self.keep & ~rows

    def _drop_blank(self, rows: Array | None, reason: str) -> None:
        """A later line of an event loses nothing by being blank."""
        later = self.lines.continuing(reason, rows)
        if later is not None:
            later = later if self.keep is None else later & self.keep
            self.continued = later if self.continued is None else later | self.continued
        self._drop(later, "repeated_event_id")
        self._drop(rows, reason)

    def _filled_in(self, chunk: Chunk) -> Chunk:
        """Return the chunk with each event's own values on all of its lines."""
        reading = self.reading
        if not (reading.event_id and reading.mends("first_line_only")):
            return chunk
        conditions = [selector.condition for selector in self.selectors]
        picking = {own.column for own in conditions if own.negative and "" in own.values}  # these mean first lines
        deciding = {*(own.column for own in conditions), *filter(None, [reading.mark])}
        placing = {*reading.id, *reading.time} if reading.value else set()  # each line's amount needs these
        columns = dict(chunk.columns)
        for name in (deciding | placing) - picking - {reading.value}:
            columns[name], filled = self.lines.filled_in(chunk, name)
            if filled and name in deciding:
                self.tally.continued[name] += filled
        return replace(chunk, columns=columns)

    def _refuse(self, chunk: Chunk, rows: Array | None, problem: Callable[[int], str]) -> None:
        """Stop at the first of these unreadable rows, unless told to skip them. `problem` words what is wrong."""
        if rows is not None and self.reading.bad_rows == "fail":
            found = np.flatnonzero(rows if self.keep is None else rows & self.keep)
            if len(found):
                where = f"{self.table.name}, {self.table.describe_row(self.plan.wanted, chunk.first + int(found[0]))}"
                wanted = chunk.rows if self.keep is None else int(self.keep.sum())
                raise InputError(f"{where}: {problem(int(found[0]))}. {_about_skipping(len(found), wanted)}")
        self._drop(rows, "unreadable")

    def _bad_time(self, chunk: Chunk, row: int) -> str:
        value = self.times.shown(chunk, row)[:80]
        words = " Months, weekdays, AM and PM must be in English, with any format."
        words *= bool(re.search(r"[^\W\d]{3}|[^\W\d\x00-\x7f]", value))
        return f"cannot read the time {value!r}.{words} Correct it, or give --time-format"

    def _select(self, chunk: Chunk) -> None:
        """A row that one condition leaves out need not be readable for another."""
        verdicts = [selector(chunk) for selector in self.selectors]
        for text, (met, unreadable) in zip(self.reading.where, verdicts, strict=True):
            self._drop(~met & ~unreadable, "where")
            if not met.all():
                self.tally.notes.setdefault(f"where:{text}", self.table.name)
        for text, selector, (_, unreadable) in zip(self.reading.where, self.selectors, verdicts, strict=True):
            problem = f"cannot be compared as --where {text!r} asks. Correct one of them"
            self._refuse(
                chunk, unreadable, partial(_worded, "value", problem, chunk.columns[selector.condition.column])
            )

    def _events(self, chunk: Chunk) -> Events | None:
        reading, roster, name = self.reading, self.plan.roster, self.table.name
        self.keep = self.continued = None
        self.lines.begin(chunk)
        chunk = self._filled_in(chunk)
        self._select(chunk)
        self.observer.see_ids(chunk)
        alone = len(reading.key_columns) == len(reading.id) == 1 and not (self.plan.sides or reading.mark)
        alone = alone and not self.plan.periods
        rowwise = row_keys(chunk, reading.id[0]) if alone else None
        columns = [id_column(chunk, column, name) for column in reading.id] if rowwise is None else []
        keys = reduce(combine, columns) if columns else None
        self._drop_blank(keys.missing() if keys else None, "no_id")
        times = self.times.read(chunk) if reading.time else Times(np.zeros(chunk.rows), False)
        self._drop_blank(times.missing, "no_time")
        self._refuse(chunk, times.unreadable, partial(self._bad_time, chunk))
        if times.calendar is None:
            return None
        if times.calendar != self.plan.calendar:
            raise self._wrong_clock(times)
        counts = self._counts(chunk, reading.count) if reading.count else None
        positions = self._positions(chunk) if reading.position else None
        for side in self.plan.sides:
            if side.calendar is not None and not reading.time:
                raise InputError(f"{side.name} has a start or an end, so name the column of event times with --time.")
            if side.calendar not in (None, times.calendar):
                kind = "dates" if times.calendar else "numbers"
                raise InputError(f"{side.name}: write start and end as {kind}, as the events' times are.")
        indices = roster.indices(keys.values)[keys.codes] if roster and keys else None
        if roster and keys and indices is not None and indices.min() < 0:
            self._drop_strangers(roster, keys, indices < 0)
        self.observer.see_offsets(times, keys or rowwise)
        wall = self._wall(times, indices) if times.calendar else times.values
        low, high = extent(wall)
        if low < self.plan.start:
            self._drop(early := wall < self.plan.start, "outside_window")
            self.tally.before_high = max(self.tally.before_high, wall[early].max().item())
        if high >= self.plan.end:
            self._drop(late := wall >= self.plan.end, "outside_window")
            self.tally.after_low = min(self.tally.after_low, wall[late].min().item())
        if self.plan.periods:
            self._drop((wall >= self.plan.periods.before[1]) & (wall < self.plan.periods.after[0]), "outside_window")
        if roster and roster.limited and indices is not None:
            closed = (wall < roster.start[indices]) | (wall >= roster.end[indices])
            self._drop(closed, "outside_window", "outside_roster_dates")
        if self.plan.unwatched:
            self._drop(self.plan.unwatched.covers(keys, wall, low, high), "unwatched")
        spots = None
        if positions and self.plan.place:
            spots, positions = self._spots(self.plan.place, keys or rowwise, *positions), None
        if self._is_copy:
            self._drop(np.ones(chunk.rows, dtype=bool), "duplicate_file")
        event_ids = self.lines.event_ids
        stored = times.values
        self.observer.check_partition(high)
        mark = marks.named(id_column(chunk, reading.mark, name)) if reading.mark else None
        if self.keep is not None:
            rows = np.flatnonzero(self.keep)
            if not len(rows):
                return None
            wall, stored = (wall[rows],) * 2 if stored is wall else (wall[rows], stored[rows])
            counts = None if counts is None else counts[rows]
            keys, event_ids = keys and keys.take(rows), None if event_ids is None else event_ids[rows]
            mark = mark and mark.take(rows)
            rowwise = None if rowwise is None else rowwise.take(rows)
            spots = None if spots is None else spots[rows]
            positions = positions and (positions[0][rows], positions[1][rows])
            low, high = extent(wall)
        self.early = self.observer.see_times(wall, stored, low, high, counts)
        if reading.per:
            units = unit_column(wall, reading.per)
            keys = combine(keys, units) if keys else units
        if mark and keys and reading.mark:
            self.tally.marks.update(marks.counted(mark, counts, reading.mark, name))
        if self.plan.periods:
            folds = self.plan.periods.folds_of(wall)
            mark = combine(folds, mark, AFTER_MARK) if mark else folds
        if mark and keys:
            keys = combine(mark, keys, AFTER_MARK)
        attended = (int(low) // DAY, int(high) // DAY) if self.plan.finds_closures else None
        return Events(
            keys or rowwise,
            wall,
            counts,
            event_ids,
            self.plan.marks_days,
            spots,
            positions,
            self.plan.recent is not None,
            attended,
        )

    @property
    def _is_copy(self) -> bool:
        is_copy = isinstance(self.table, FileTable) and self.table.file.copy_of
        return bool(is_copy) and self.reading.mends("duplicate_files")

    def _drop_strangers(self, roster: Roster, keys: Coded, strange: Array) -> None:
        rows = strange if self.keep is None else strange & self.keep
        for notice in respelt(keys.values.take(np.unique(keys.codes[rows])), roster):
            self.tally.keep(notice)
        self._drop(strange, "not_in_roster")

    def _with_amounts(self, chunk: Chunk, events: Events | None, name: str) -> tuple[Events | None, _Strays | None]:
        """No row is left out for its amount, which must change no cluster."""
        column = chunk.columns[name]
        if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
            raise InputError(
                f"{self.table.name}: the column {name!r} holds {column.type}, and not amounts. Turn it into numbers, "
                "such as seconds, or give --value another."
            )
        used = self.keep if self.keep is None or self.continued is None else self.keep | self.continued
        parsed = read_amounts(column, self.reading.decimal, used)

        def among_used(rows: Array | None) -> Array:
            return np.zeros(0, np.int64) if rows is None else np.flatnonzero(rows if used is None else rows & used)

        unreadable = among_used(parsed.unreadable)
        if len(unreadable) and self.reading.bad_rows == "fail":
            where = self.table.describe_row(self.plan.wanted, chunk.first + int(unreadable[0]))
            problem = _worded("value", "is not an amount of up to 10^13", column, int(unreadable[0]))
            raise InputError(
                f"{self.table.name}, {where}: {problem}. Correct it, or give --value another column. With "
                "--bad-rows skip such a row adds nothing, and still counts as an event."
            )
        self.tally.unreadable_values += len(unreadable)
        self.tally.blank_values += len(among_used(parsed.blank))
        self.tally.add(Tally(value_size=parsed.size, value_spellings=parsed.spellings))

        amounts, event_ids = parsed.amounts, self.lines.event_ids
        events = events and replace(events, amounts=amounts if self.keep is None else amounts[self.keep])
        if self.continued is None or event_ids is None:
            return events, None
        return events, _Strays(event_ids[self.continued], amounts[self.continued])

    def _positions(self, chunk: Chunk) -> tuple[Array, Array]:
        first, second = [*self.reading.position, LATITUDE][:2]
        if second in chunk.columns:
            return self._coordinate(chunk, first), self._coordinate(chunk, second)
        lon, lat, blank = read_points(chunk.columns[first])
        self._drop_blank(blank, "no_position")
        problem = "is not a point such as POINT (lon lat) or (lat, lon). Correct it"
        self._refuse(chunk, ~np.isfinite(lon + lat), partial(_worded, "position", problem, chunk.columns[first]))
        return lon, lat

    def _coordinate(self, chunk: Chunk, name: str) -> Array:
        column = chunk.columns[name]
        numbers, blank = _numbers(column, whole=False)
        if self.reading.x and is_text(column.type) and may_be_thousands(column):
            self.tally.notes.setdefault("three_decimals", self.table.name)
        if not np.isfinite(numbers.sum()):
            self._drop_blank(blank, "no_position")
            self._refuse(
                chunk, ~np.isfinite(numbers), partial(_worded, "position", "is not a number. Correct it", column)
            )
        return numbers

    def _spots(self, place: Place, keys: Coded | pa.Array | None, x: Array, y: Array) -> Array:
        with np.errstate(invalid="ignore"):
            spots = place.spots(x, y)
            if spots.min() < 0:
                outside = spots < 0
                is_real = outside & (x != 0) & (y != 0)  # zeros stand for an unknown position
                self.observer.see_outside_box(
                    keys, np.flatnonzero(is_real if self.keep is None else is_real & self.keep)
                )
                self._drop(outside, "outside_box")
                if place.geographic and place.spots(y[outside], x[outside]).max() >= 0:
                    self.tally.notes.setdefault("swapped", self.table.name)
        return spots

    def _wrong_clock(self, times: Times) -> WrongClock:
        column = f"{self.table.name}: the column {self.reading.time[0]!r}"
        if times.calendar:
            return WrongClock(
                f"{column} holds dates, but other files, or --start, --end, --resolution or the model, are plain "
                "numbers. Use dates and lengths such as 2024-03-31 and 1h throughout."
            )
        unit = likely_unit(float(np.median(times.values))) or "s"
        epoch = "are a spreadsheet's dates" if unit == "excel" else "count from 1970"
        return WrongClock(
            f"{column} holds plain numbers such as {times.values[0]:.15g}, where dates are expected. If they "
            f"{epoch}, give --time-unit {unit}; if they spell dates, give --time-format; otherwise use numbers for "
            "--period, --start, --end and --resolution, and no calendar options such as --empty-days."
        )

    def _counts(self, chunk: Chunk, name: str) -> Array:
        column = chunk.columns[name]
        numbers, blank = _numbers(column, whole=is_text(column.type))
        self._drop_blank(blank, "no_count")
        good = (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == np.floor(numbers))
        problem = (
            "is not clearly a whole number from 0 to 10^12. --count takes a number of events, not an amount of money"
        )
        problem += " or weight. Correct it, or leave --count out if each row is one event"
        self._refuse(chunk, ~good, partial(_worded, "count", problem, column))
        return np.where(good, numbers, 0).astype(np.int64)

    def _wall(self, times: Times, indices: Array | None) -> Array:
        """Each time on the wall clock that the model uses for its observation."""
        source = self.reading.source_timezone and zone_name(self.reading.source_timezone)
        values = times.values
        if times.zone is None or times.zoned is not None:
            self.zones.add(NAIVE)
            if not source:
                self.zones.add(times.zone or NAIVE)
                return values
        if times.zone:
            self.zones.add(times.zone)
        default = zone_name(self.reading.timezone or times.zone or source or "")
        roster = self.plan.roster
        own = roster.zone[indices] if roster and roster.zones and indices is not None else None
        if own is None and times.zone is None and default == source:
            return values
        if source and (times.zone is None or times.zoned is not None):
            converted = to_instants(values, source)
            values = converted if times.zoned is None else np.where(times.zoned, values, converted)
        written = default == AS_WRITTEN
        if roster and own is not None:
            wall = to_wall(
                values, [*roster.zones, "UTC" if written else default], np.where(own < 0, len(roster.zones), own)
            )
            return np.where(own < 0, times.values + times.offset, wall) if written else wall
        return times.values + times.offset if written else to_wall(values, [default])


def _with_daily_event_ids(events: Events) -> Events:
    assert events.event_ids is not None
    of_day = fingerprints(pa.array(events.times // DAY)) << np.uint64(1)  # which leaves the ids odd, and so never 0
    return replace(events, event_ids=np.where(events.event_ids == 0, events.event_ids, events.event_ids ^ of_day))


def _numbers(column: pa.Array, whole: bool) -> tuple[Array, Array]:
    """Floats, and which rows are blank."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return numbers, np.isnan(numbers)
    text, blank = tidy(column)
    return parse_numbers(text, whole), blank


def are_few(bad: int, rows: int) -> bool:
    """Leaving out a few rows does no harm. Leaving out many would give a wrong result, so that is never advised."""
    return bad <= max(FEW_BAD * rows, min(2, rows / 2))


def _about_skipping(bad: int, rows: int) -> str:
    if are_few(bad, rows):
        return "Or leave such rows out with --bad-rows skip."
    return f"{bad:,} of the {rows:,} rows that were read with it are like this, which is too many to leave out."


def _worded(what: str, problem: str, column: pa.Array, row: int) -> str:
    return f"the {what} {str(column[row].as_py())[:80]!r} {problem}"
