"""Which columns are likely to be the id, the time, the receipt and the count, by their names and their values."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.events.marks import MOST_MARKS
from nhpp_dask.inspection.columns import Clock, Column, read_clock
from nhpp_dask.inspection.sample import Sample
from nhpp_dask.model.domain import DAY, HOUR, SECOND

_PLACE = "store|shop|station|site|branch|hospital|outlet|location|restaurant|sensor|clinic|venue|filiale|magasin| obs"
_ACTOR = "customer|user|household|account|driver|player|device|machine|terminal|till|member|client|patient|cashier"
_NO_ID = (
    "item|product|sku|article|type|categor|gender|year|month|week|hour|minute|qty|quantity|count |amount|price|value"
    "|total|duration|disc|status|label|split| (n|x|y|lat|lon|lng|latitude|longitude) "
)
_RECEIPT = "receipt|basket|transaction|txn|order|invoice|ticket|bill|visit|session| (bon|check|sale) "
_COUNT = (
    r"^ (n|counts?|cnt|events|trips|rides|departures|arrivals|visits|visitors|footfall|total|transactions) $|count $"
)
_EARLY = "start|begin|pickup|depart|arriv|event|creat|transaction|order|sale|purchase"
_LATE = " end|stop|drop|finish|return|updat|modif|load|ingest|birth|expir|ship|deliver|insert"
_DEGREES = {"lon": " (lon|lng|long|longitude) ", "lat": " (lat|latitude) "}
_PLANE = {"x": " (x|easting|xcoord) ", "y": " (y|northing|ycoord) "}
_TIME = "time| (t|ts|hour|hr|minute|seconds?|day) "


@dataclass(frozen=True)
class Roles:
    clock: Clock | None
    id: Column | None
    other_ids: list[Column]
    receipt: Column | None
    count: Column | None
    step: float  # to which the times are rounded, or 0
    position: dict[str, Column]  # by flag: lon and lat, or x and y
    marks: list[Column]


def assign(sample: Sample, columns: list[Column]) -> Roles:
    usable = [column for column in columns if column.everywhere]
    clock = _clock(sample, usable)
    rest = [c for c in usable if not c.clock and len(c.probe) and c.name not in (clock.columns if clock else ())]
    position = _position(rest)
    rest = [column for column in rest if column not in position.values()]
    step = _step(clock) if clock else 0.0
    count = next((c for c in rest if step and c.whole and c.named(_COUNT) and c.within(0, np.inf)), None)
    names = [column for column in rest if column is not count and (column.numbers is None or column.whole)]
    ids = sorted((c for c in names if _id_score(c) > -1), key=_id_score, reverse=True)
    chosen = ids[0] if ids and (_id_score(ids[0]) > 0 or not (clock and clock.calendar)) else None
    receipts = [c for c in names if clock and c is not chosen and not count and _groups_lines(c, chosen, clock, step)]
    receipt = max(receipts, key=lambda column: column.named(_RECEIPT), default=None)
    marks = [c for c in names if c is not chosen and c is not receipt and _is_mark(c, chosen, clock)]
    others = [
        c
        for c in ids
        if c not in (chosen, receipt)
        and (c not in marks or c.named(_PLACE))
        and (_id_score(c) > 0 or c.numbers is None)
    ]
    return Roles(clock, chosen, others[:3], receipt, count, step, position, marks[:3])


def _clock(sample: Sample, columns: list[Column]) -> Clock | None:
    ranked = sorted(
        columns, key=lambda c: 2 * c.named(_LATE) - c.named(_EARLY) + (c.codes < 0).mean() if c.clock else 0
    )
    clocks = [(column, column.clock) for column in ranked if column.clock]
    full = [(column, clock) for column, clock in clocks if not clock.dates_only and not clock.times_only]
    if full and not full[0][0].named(_LATE):
        return full[0][1]
    hours = [c.name for c in columns if c.whole and c.named(" (hour|hr) ") and c.within(0, 47)]
    hours += [c.name for c in columns if c.whole and c.named(" (t|time) ") and c.within(0, 23) and c.distinct >= 8]
    of_day = [column.name for column, clock in clocks if clock.times_only] + hours
    for date in (clock for _, clock in clocks if clock.dates_only and of_day):
        if pair := read_clock(sample, (date.columns[0], of_day[0]), date.unit):
            return pair
    numeric = [
        c.name for c in columns if c.numbers is not None and not c.clock and c.named(_TIME) and not c.named(" id ")
    ]
    if numeric and not full and (not clocks or hours):
        return read_clock(sample, ((hours or numeric)[0],))
    return next((clock for _, clock in full + clocks), None)


def _position(columns: list[Column]) -> dict[str, Column]:
    numeric = sorted((c for c in columns if c.numbers is not None and c.distinct > 1), key=lambda c: c.named(_LATE))
    for patterns in (_DEGREES, _PLANE):
        found = {flag: next((c for c in numeric if c.named(pattern)), None) for flag, pattern in patterns.items()}
        if len(pair := {flag: column for flag, column in found.items() if column}) == 2:
            return pair
    return {}


def _step(clock: Clock) -> float:
    steps = [24 * HOUR, HOUR, *(minutes * 60 * SECOND for minutes in (30, 15))] if clock.calendar else [1]
    if not clock.calendar and np.ptp(clock.known) > 200:  # as fine as any basis
        return 0.0
    return next((step for step in steps if len(clock.known) >= 10 and not (clock.known % step).any()), 0.0)


def _id_score(column: Column) -> float:
    """Above 0 for a column that is worth comparing by."""
    rows, blank = len(column.codes), (column.codes < 0).mean()
    if column.distinct < 2 or blank > 0.5 or (column.named(_RECEIPT) and not column.named(_PLACE)):
        return -1.0
    named = 3 * column.named(_PLACE) or 2 * column.named(_ACTOR)
    if column.distinct > rows / 3 and (column.sample.whole or not named):
        return -1.0
    if column.named(_NO_ID):
        return -0.5
    few = 0.8 * (column.distinct < 5)
    return float(1 + named + 0.5 * column.named("id | (code|no|number|key) ") - column.named(_LATE) / 2 - blank - few)


def _is_mark(column: Column, id_column: Column | None, clock: Clock | None) -> bool:
    """A few categories that vary within an id, and do not merely follow the date."""
    if not 2 <= column.distinct <= MOST_MARKS or len(column.codes) < 10 * column.distinct:
        return False
    if column.numbers is not None and not column.named("type|kind|categ|class|channel|dep|code|tender|method| id "):
        return False
    dates = np.nan_to_num(clock.values // DAY) if clock and clock.calendar and not clock.times_only else None
    within = [codes for codes in (id_column.codes if id_column else None, dates) if codes is not None]
    return all(
        len(np.unique(codes * (MOST_MARKS + 1) + column.codes)) > 1.2 * len(np.unique(codes)) for codes in within
    )


def _groups_lines(column: Column, id_column: Column | None, clock: Clock, step: float) -> bool:
    """Whether rows that share a value, within one id, nearly always share their time too."""
    if (step and not column.named(_RECEIPT)) or column.distinct < 10 or column.named(_NO_ID):
        return False
    keys = column.codes.astype(np.int64) + (0 if id_column is None else id_column.codes * np.int64(column.distinct))
    rows = np.flatnonzero((column.codes >= 0) & ~np.isnan(clock.values))
    rows = rows[np.argsort(keys[rows], kind="stable")]
    same = np.diff(keys[rows]) == 0
    if same.sum() < (2 if column.named(_RECEIPT) else max(0.05 * len(rows), 10)):
        return False
    near = 600 * SECOND if clock.calendar and column.named(_RECEIPT) else 0
    return bool((np.abs(np.diff(clock.values[rows]))[same] <= near).mean() > 0.98)
