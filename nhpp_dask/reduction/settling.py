"""Reading until the clock and the window are settled.

Usually that takes one pass. A pass starts from a guess, and either confirms it or gives a better one: whether times are
dates, whether they have times of day, which zone holds, which dates are strays, where an interval ends, and the box.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events import positions
from nhpp_dask.events import window as windows
from nhpp_dask.events.checks.clock import stray_dates, thin_window, unstated_step
from nhpp_dask.events.clock.zones import NAIVE
from nhpp_dask.events.periods import Periods
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.reader import WrongClock
from nhpp_dask.events.tally import REASONS, Tally
from nhpp_dask.model.bases.place import Box
from nhpp_dask.model.domain import SECOND, Domain
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.accumulator import Sums
from nhpp_dask.reduction.passes import PassOutcome, make_request
from nhpp_dask.reduction.sources import Source
from nhpp_dask.settings.conditions import parse_condition
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading, Window

ALWAYS = (-math.inf, math.inf)


class NoEvents(InputError):
    """Nothing is left to fit."""


@dataclass
class Pass:
    """A finished pass that needs no repeating. The window is [start, end)."""

    plan: Plan
    domain: Domain
    start: float
    end: float
    partials: list[Any]
    outcome: PassOutcome
    notices: list[Notice]
    stated: bool  # whether the user chose the window
    box_is_found: bool = False  # in the data, and neither given nor a model's


@dataclass(frozen=True)
class _Guess:
    reading: Reading
    calendar: bool
    without_strays: tuple[float, float] = ALWAYS
    seen: tuple[float, float] = ALWAYS  # the window that the data suggest
    notices: list[Notice] = field(default_factory=list)
    box: Box | None = None  # likewise
    dates_only: bool = False


def settled_pass(
    executor: Executor,
    source: Source,
    reading: Reading,
    window: Window,
    splines: Splines | Domain,
    periods: Periods | None = None,
    daily_event_ids: bool = False,
    diary: int = 0,
) -> Pass:
    """On a new basis, or on a model's domain. With `periods`, the window must reach from their start to their end."""
    if isinstance(splines, Domain):
        check_columns(reading, splines)
    elif reading.position:
        positions.check_size(splines, positions.is_timed(reading, splines))
    plan = replace(Plan.of(reading), periods=periods, daily_event_ids=daily_event_ids, diary=diary)
    task = _Task(executor, source, window, splines, plan.without([periods.between]) if periods else plan)
    if isinstance(splines, Domain) and reading.time and not splines.timed and not splines.calendar:
        try:
            return task.settle(_Guess(reading, False))
        except WrongClock:
            raise InputError(
                "The model was fitted without dates, so it cannot take them. Choose the rows with --where, or fit it "
                "with --time and --basis 1."
            ) from None
    stated = splines.calendar if isinstance(splines, Domain) else windows.expects_calendar(reading, window, splines)
    if stated is not None:
        return task.settle(_Guess(reading, stated))
    # A period that is a number suggests that the times are numbers.
    likelier = task.period(_Guess(reading, False)) is None
    try:
        return task.settle(_Guess(reading, likelier))
    except WrongClock:
        return task.settle(_Guess(reading, not likelier))


def check_columns(reading: Reading, domain: Domain) -> None:
    """That a reading has the kinds of column that a model was fitted with."""
    wanted = [f"--{name}" for name in domain.place.names] if domain.place else []
    given = [f"--{name}" for name in ("x", "y", "lon", "lat", "point") if getattr(reading, name)]
    if (["--lon", "--lat"] if given == ["--point"] else given) != wanted:
        remedy = f"Give {' and '.join(wanted)}, and no other position" if wanted else f"Leave out {' and '.join(given)}"
        raise InputError(f"The model was fitted {'with' if wanted else 'without'} positions. {remedy}.")
    if bool(reading.mark) != bool(domain.marks):
        remedy = "with marks. Name their column with --mark" if domain.marks else "without marks. Leave out --mark"
        raise InputError(f"The model was fitted {remedy}.")
    if (domain.timed or domain.calendar) and not reading.time:
        raise InputError("The model was fitted with times. Name their column with --time.")


def found_box(executor: Executor, source: Source, plan: Plan) -> Box:
    """From a pass of its own."""
    outcome = source.read(executor, make_request(executor, plan, None))[1]
    require_events(source, outcome, plan)
    return outcome.scatter.box(plan.reading.geographic)


@dataclass(frozen=True)
class _Task:
    executor: Executor
    source: Source
    window: Window
    splines: Splines | Domain
    plan: Plan  # only its side tables, its periods, its diary and its kind of event ids hold for every pass

    def settle(self, guess: _Guess) -> Pass:
        outcome = self._attempt(guess)
        while isinstance(outcome, _Guess):
            outcome = self._attempt(outcome)
        return outcome

    def period(self, guess: _Guess) -> float | None:
        if isinstance(self.splines, Domain):
            return self.splines.axis.length if self.splines.axis.periodic else None
        return 24.0 if self._assumes_day(guess) else windows.period_length(guess.reading, self.splines)

    def _assumes_day(self, guess: _Guess) -> bool:
        """Whether the period is a day only because nothing states one, and the times seem to be times of day."""
        if isinstance(self.splines, Domain) or self.splines.period or not guess.calendar or guess.dates_only:
            return False
        return windows.period_length(guess.reading, self.splines) is None

    def _attempt(self, guess: _Guess) -> Pass | _Guess:
        reading, calendar = guess.reading, guess.calendar
        period, step = self.period(guess), windows.step_length(reading, calendar)
        fixed = self._fixed_edges(guess)
        start, end = _filled(fixed, guess.seen)
        domain = self._domain(guess, start, end)
        # The paper's window includes its end. With dates, circles or steps the end begins what comes next.
        last = end if calendar or period or step else math.nextafter(end, math.inf)
        limits = max(start, guess.without_strays[0]), min(last, guess.without_strays[1])
        plan = replace(self.plan, reading=reading, calendar=calendar, start=limits[0], end=limits[1])
        plan = replace(plan, place=domain.place if domain else None)
        request = make_request(self.executor, plan, Sums(domain, diary=plan.diary) if domain else None)
        partials, outcome = self.source.read(self.executor, request)
        tally = outcome.tally

        if zone := self._zone_to_adopt(reading, tally):
            return _Guess(reading.model_copy(update={"timezone": zone}), calendar)
        require_events(self.source, outcome, plan)
        if self._assumes_day(guess) and not windows.has_times_of_day(tally, step):
            return replace(guess, dates_only=True)
        low, high = windows.without_lone_days(tally, windows.without_strays(tally))
        strays = (low if math.isinf(start) else -math.inf, high if math.isinf(end) else math.inf)
        if guess.without_strays == ALWAYS != strays and reading.mends("stray_dates"):
            return replace(guess, without_strays=strays, notices=[stray_dates(tally, strays)])
        start, end = self._window(guess, (start, end), tally)
        if start >= end:
            raise InputError(f"The events span no time: all are at {tally.low:g}. Give --start and --end.")
        if domain is None:
            box = outcome.scatter.box(reading.geographic) if reading.position and not self._given_box else None
            return replace(guess, seen=ALWAYS if period else (start, end), box=box)
        notices = [*guess.notices, *(thin_window(tally, domain) if any(map(math.isinf, fixed)) else ())]
        stated = (self.window.start, self.window.end) != (None, None)
        return Pass(plan, domain, start, end, partials, outcome, notices, stated, box_is_found=guess.box is not None)

    def _window(self, guess: _Guess, edges: tuple[float, float], tally: Tally) -> tuple[float, float]:
        """Return the edges, with those that are open taken from the data. A rounded last time has its step to come."""
        period, step = self.period(guess), windows.step_length(guess.reading, guess.calendar)
        start, end = _filled(edges, windows.default_window(tally, guess.calendar, period, step))
        domain = self._domain(guess, start, end) if start < end else None
        if domain and (step := unstated_step(tally, guess.reading, domain)):
            return _filled(edges, windows.default_window(tally, guess.calendar, period, step))
        return start, end

    def _fixed_edges(self, guess: _Guess) -> tuple[float, float]:
        """As far as the settings, or a model's interval, give them."""
        on_interval = isinstance(self.splines, Domain) and not self.splines.axis.periodic
        limits = self.splines.bounds if isinstance(self.splines, Domain) and on_interval else ALWAYS
        start = max(windows.edge(self.window.start, -math.inf, guess.calendar, guess.reading), limits[0])
        end = min(windows.edge(self.window.end, math.inf, guess.calendar, guess.reading), limits[1])
        if start >= end:
            raise InputError("The window is empty. Give a --start before --end, and within the model's window if any.")
        return start, end

    def _domain(self, guess: _Guess, start: float, end: float) -> Domain | None:
        """None while the ends of an interval, or the box, are unknown."""
        splines, reading, box = self.splines, guess.reading, self._given_box or guess.box
        if isinstance(splines, Domain):
            return splines
        if period := self.period(guess):
            domain = windows.circle(period, guess.calendar, splines)
        elif math.isfinite(start) and math.isfinite(end):
            domain = Domain.interval(start, end, guess.calendar, splines.size(), splines.refine)
        else:
            return None
        if not reading.position:
            return domain
        return box and positions.placed(domain, box, reading.geographic, positions.is_timed(reading, splines), splines)

    @property
    def _given_box(self) -> Box | None:
        return self.splines.box if isinstance(self.splines, Splines) else None

    def _zone_to_adopt(self, reading: Reading, tally: Tally) -> str | None:
        """The files' zone, if naive times or the window's edges have yet to be moved to it."""
        zone = windows.model_zone(reading, self.plan.roster, tally)
        moved = NAIVE in tally.zones and zone != reading.source_timezone
        return zone if not reading.timezone and (moved or windows.has_offset(self.window)) else None


def _filled(edges: tuple[float, float], others: tuple[float, float]) -> tuple[float, float]:
    return edges[0] if math.isfinite(edges[0]) else others[0], edges[1] if math.isfinite(edges[1]) else others[1]


def require_events(source: Source, outcome: PassOutcome, plan: Plan) -> None:
    tally, found = outcome.tally, math.isfinite(outcome.tally.low)
    conditions = {parse_condition(text).column for text in plan.reading.where}
    for name in tally.absent_fields:
        if name not in conditions or not found:
            raise InputError(tally.lacks[name])
    if found:
        return
    if not tally.rows and tally.files and not tally.files_skipped and not tally.passed_over:
        raise NoEvents(
            f"There are no events: {source.name} is empty, or has only headers. Check the path, and the export."
        )
    if not tally.rows and (causes := tally.passed_over.values()):
        raise InputError(min(causes))
    reasons = ", ".join(f"{count:,} {REASONS[reason]}" for reason, count in tally.left_out.items() if count)
    if tally.left_out["where"] == tally.rows > 0:
        raise NoEvents(
            f"There are no events: none of the {tally.rows:,} rows of {source.name} passes --where. Check the values, "
            "and their case."
        )
    if plan.place and tally.left_out["outside_box"]:
        raise NoEvents(
            f"There are no events in the box {positions.shown(plan.place.box)}: {source.name} has {tally.rows:,} rows "
            f"({reasons}). Check the box, and the order of the coordinates."
        )
    start, end, *near = (_roughly(t, plan.calendar) for t in (plan.start, plan.end, tally.before_high, tally.after_low))
    window = f"{f' from {start}' if start else ''}{f' to {end}' if end else ''}"
    seen = f" The nearest are at about {' and '.join(filter(None, near))}." if any(near) else ""
    rows = f"{tally.rows:,} rows" if tally.rows else "no rows there"
    raise NoEvents(
        f"There are no events in the window{window}: {source.name} has {rows}"
        f"{f' ({reasons})' if reasons else ''}.{seen} Check the window, and the columns named."
    )


def _roughly(time: float, calendar: bool) -> str:
    if not math.isfinite(time):
        return ""
    return str(windows.describe_moment(time - time % (60 * SECOND) if calendar else time, calendar))
