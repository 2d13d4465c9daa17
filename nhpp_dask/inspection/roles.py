"""Which columns are likely to be the id, the time, the receipt and the count, by their names and their values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nhpp_dask.events.marks import MOST_MARKS
from nhpp_dask.events.money import read_column
from nhpp_dask.events.numbers import matches, parse_numbers
from nhpp_dask.inspection.clocks import HOUR_NAMES, likely_clocks, may_be_hours, may_be_seconds, rounding
from nhpp_dask.inspection.columns import ACTOR, AREA, CODE, LATE, NAMES_THINGS, PLACE, Clock, Column
from nhpp_dask.inspection.sample import Sample, Stretch
from nhpp_dask.model.domain import DAY, SECOND

_NO_ID = (
    "item|product|sku|article|type|categor|gender|year|month|week|hour|minute|qty|quantity|count |amount|price|value"
    "|total|duration|disc|status|label|split| (n|x|y|lat|lon|lng|latitude|longitude) "
)
_RECEIPT = "receipt|basket|transaction|txn|order|invoice|ticket|bill|visit|session| (bon|check|sale) "
_COUNT = (
    r"^ (n|counts?|cnt|events|trips|rides|departures|arrivals|visits|visitors|footfall|total|transactions) $|count $"
    "|ridership|entries|boardings|passengers|pedestrians"
)
_MEASURE = "temp|humid|speed|pressure|visib|distance|weight|height|length|score|rating| (age|pct|percent|size|income) "
_TAKINGS = "amount|revenue|takings|turnover|value|spend|umsatz|betrag|montant| (sales|total|paid|net|gross|amt) "
_PRICE = "price|cost| (fare|fee|charge) "
_NO_VALUE = f"{CODE}|disc|coupon|type|date|time|qty|quantity| (tax|vat|count) "
_CALENDAR = "year|month|week|day|hour|minute|season"
_DEGREES = {"lon": " (lon|lng|long|longitude) ", "lat": " (lat|latitude) "}
_PLANE = {"x": " (x|easting|xcoord) ", "y": " (y|northing|ycoord) "}
_LONG_CODE = r"^\d{9,}(\.\d+)?$"  # such as a call's id, which is no decimal though it has a point
SHARED_STEPS = 0.02  # of those that follow each other. Events have half, and counts a few when the clocks go back


@dataclass(frozen=True)
class Roles:
    clock: Clock | None
    other_clocks: list[Clock]
    id: Column | None
    other_ids: list[Column]  # every other column that could be the id, the likeliest first
    receipt: Column | None
    count: Column | None
    other_counts: list[Column]
    step: float  # to which the times are rounded, or 0
    position: dict[str, Column]  # by flag: lon and lat, x and y, or point
    marks: list[Column]
    values: list[Column]  # that may be amounts to add up, the likeliest first
    unused_hours: list[Column]  # that might be the hour, where the clock has only dates
    unused_seconds: list[Column]  # likewise, for the seconds since midnight
    guessed_hour: Column | None  # that the clock takes for the hour by its values alone


def assign(sample: Sample, columns: list[Column]) -> Roles:
    usable = [column for column in columns if column.everywhere]
    clocks = likely_clocks(sample, usable)
    clock, timing = next(iter(clocks), None), {name for each in clocks for name in each.columns}
    rest = [c for c in usable if not c.clock and len(c.probe) and c.name not in timing]
    position = _position(rest)
    rest = [column for column in rest if column not in position.values() and not column.holds_points]
    step = rounding(clock) if clock else 0.0
    amounts = [c for c in rest if step and c.whole and c.within(0, np.inf) and c.distinct > 1]
    count = next((column for column in amounts if column.named(_COUNT)), None)
    names = [column for column in rest if column is not count and (column.numbers is None or column.whole)]
    ids = sorted((c for c in names if _id_score(c) > -1), key=_id_score, reverse=True)
    one_series = bool(clock and step and clock.calendar and _one_row_a_step(clock, None))
    ids = [c for c in ids if c.numbers is None or not c.ends_as(_MEASURE)]
    ids = [c for c in ids if c.named(NAMES_THINGS) or not (one_series or _is_measurement(c, clock))]
    chosen = ids[0] if ids and (_id_score(ids[0]) > 0 or not (clock and clock.calendar)) else None
    amounts = [c for c in amounts if c is not count and c is not chosen and not c.named(f"{NAMES_THINGS}|{_CALENDAR}")]
    if clock and amounts and not count and _one_row_a_step(clock, chosen):
        amounts.sort(key=lambda column: (column.named(_MEASURE), -_unevenness(column)))
        count = amounts.pop(0)
    names = [column for column in names if column is not count]
    codes = [c for c in rest if c in names or matches(c.probe, _LONG_CODE).all()]
    receipts = [c for c in codes if clock and c is not chosen and not count and _groups_lines(c, chosen, clock, step)]
    receipt = max(receipts, key=lambda column: column.named(_RECEIPT), default=None)
    marks = [c for c in names if c is not chosen and c is not receipt and _is_mark(c, chosen, clock)]
    others = [c for c in names if c not in (chosen, receipt) and 1 < c.distinct < (c.codes >= 0).sum()]
    return Roles(
        clock=clock,
        other_clocks=clocks[1:3],
        id=chosen,
        other_ids=sorted(others, key=_id_score, reverse=True),
        receipt=receipt,
        count=count,
        other_counts=[] if receipt else [column for column in amounts if not column.named(_MEASURE)][:3],
        step=step,
        position=position,
        marks=marks[:3],
        values=_values([c for c in rest if c not in (chosen, receipt, count)])[:3],
        unused_hours=[c for c in rest if c is not chosen and may_be_hours(c)][:3] if clock and clock.dates_only else [],
        unused_seconds=[c for c in usable if clock and clock.dates_only and may_be_seconds(c)],
        guessed_hour=next((c for c in usable if clock and c.name in clock.columns[1:] and _unnamed_hour(c)), None),
    )


def _values(columns: list[Column]) -> list[Column]:
    """By their names, or by a currency sign. Takings come before prices, which may be of one item."""

    def has_currency(column: Column) -> bool:
        return (
            bool(read_column(column.probe).has_currency.mean() > 0.5)
            and not matches(column.probe, r"^[A-Z]+-?\d+$").any()
        )

    def holds_amounts(column: Column) -> bool:
        return bool(np.isnan(read_column(column.probe).numbers).mean() < 0.1)

    named = [c for c in columns if (c.named(f"{_TAKINGS}|{_PRICE}") or has_currency(c)) and not c.named(_NO_VALUE)]
    return sorted(filter(holds_amounts, named), key=lambda column: not column.named(_TAKINGS))


def _unnamed_hour(column: Column) -> bool:
    return may_be_hours(column) and not column.named(f"{HOUR_NAMES}| (t|time) ")


def _one_row_a_step(clock: Clock, id_column: Column | None) -> bool:
    """Events that often fall in neighbouring steps also share some. Rows of counts never do."""
    known = ~np.isnan(clock.values)
    times, ids = clock.values[known], id_column.codes[known] if id_column else np.zeros(known.sum())
    order = np.lexsort((times, ids))
    gaps = np.diff(times[order])[np.diff(ids[order]) == 0]
    neighbours = int((gaps == gaps[gaps > 0].min(initial=np.inf)).sum())
    return neighbours >= max(10, len(gaps) / 10) and (gaps == 0).sum() <= SHARED_STEPS * neighbours


def _unevenness(column: Column) -> float:
    """Counts of events vary more, for their mean, than most other things do."""
    return float(column.numbers.var() / column.numbers.mean()) if column.numbers is not None else 0.0


def _is_measurement(column: Column, clock: Clock | None) -> bool:
    """Numbers that name things begin at a round one, and neighbouring ones have nothing else in common."""
    if column.numbers is None or matches(column.probe, r"^0\d").any():
        return False
    if column.named(_MEASURE) or re.search(r"[%°]|[(\[].*[)\]]", column.name) or column.numbers.min() < -1:
        return True
    numbers = parse_numbers(column.text.cast(pa.string()))
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if len(values) < 10:
        return False
    if np.ptp(values) < 2 * len(values) and values[0] % 100 > 1:
        return True
    alike = [counts.astype(float)]  # in the order of the values, and the values in the order of time
    if clock:
        alike.append(numbers[np.lexsort((np.random.default_rng(0).random(len(numbers)), clock.values))])
    return any(np.nanmean(np.diff(series) ** 2) < np.nanvar(series) / 2 for series in alike)


def _position(columns: list[Column]) -> dict[str, Column]:
    numeric = sorted((c for c in columns if c.numbers is not None and c.distinct > 1), key=lambda c: c.named(LATE))
    for patterns in (_DEGREES, _PLANE):
        found = {flag: next((c for c in numeric if c.named(pattern)), None) for flag, pattern in patterns.items()}
        if len(pair := {flag: column for flag, column in found.items() if column}) == 2:
            return pair
    return next(({"point": column} for column in columns if column.holds_points), {})


def _id_score(column: Column) -> float:
    """Above 0 for a column that is worth comparing by."""
    rows, blank = len(column.codes), (column.codes < 0).mean()
    if column.distinct < 2 or blank > 0.5 or (column.named(_RECEIPT) and not column.named(PLACE)):
        return -1.0
    named = 3 * column.named(PLACE) or 2 * column.named(ACTOR) or column.named(AREA)
    if column.distinct > rows / 3 and (column.sample.whole or not named):
        return -1.0
    if column.named(_NO_ID):
        return -0.5
    few = 0.8 * (column.distinct < 5)
    return float(1 + named + 0.5 * column.ends_as(CODE) - column.named(LATE) / 2 - blank - few)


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


def renamings(sample: Sample) -> list[str]:
    """As --alias takes them, where files with different columns have the same roles under other names."""
    layouts: dict[frozenset[str], list[Stretch]] = {}
    for stretch in sample.stretches:
        layouts.setdefault(frozenset(stretch.chunk.columns), []).append(stretch)
    if len(layouts) == 1:
        return []
    parts = [Sample(stretches=stretches, whole=sample.whole) for stretches in layouts.values()]
    *earlier, last = ((part, assign(part, [Column(part, name) for name in part.names])) for part in parts)
    found: dict[str, str] = {}
    for part, roles in earlier:
        for olds, news in zip(_played(roles), _played(last[1]), strict=True):
            pairs = zip(olds, news, strict=True) if len(olds) == len(news) else ()
            found |= {old: new for old, new in pairs if new not in part.names and old not in last[0].names}
    return [f"{old}={new}" for old, new in found.items()]


def _played(roles: Roles) -> list[Sequence[str]]:
    single = ([column.name] if column else [] for column in (roles.id, roles.receipt, roles.count))
    return [roles.clock.columns if roles.clock else [], *single]
