"""From the likely roles of the columns to a command, and to what its user should check first."""

import re
import shlex
from collections.abc import Iterable, Iterator

from nhpp_dask import storage
from nhpp_dask.events.checks.clock import FROM_UTC
from nhpp_dask.events.files.columns import words
from nhpp_dask.events.reader import are_few
from nhpp_dask.inspection.columns import Clock, Column
from nhpp_dask.inspection.roles import Roles
from nhpp_dask.inspection.sample import Sample
from nhpp_dask.model.domain import DAY, HOUR, SECOND
from nhpp_dask.settings.jobs import InspectJob

Flags = list[tuple[str, str]]


def reading_flags(job: InspectJob, sample: Sample, roles: Roles, clock: Clock | None) -> Flags:
    """By time, unless there are only positions."""
    flags: list[tuple[str, str | None]] = [("--id", roles.id.name) if roles.id else ("--per", _unit_of(clock))]
    if clock:
        flags += [*_time_flags(clock), ("--resolution", _resolution(clock, roles.step))]
    else:
        flags += [(f"--{flag}", column.name) for flag, column in roles.position.items()]
    flags += [
        (flag, column.name) for flag, column in (("--event-id", roles.receipt), ("--count", roles.count)) if column
    ]
    flags += [("--period", _period(clock, roles.step) if clock else None), ("--encoding", job.encoding)]
    flags += [("--alias", alias) for alias in sample.aliases]
    flags += [("--bad-rows", "skip" if _may_skip(sample, clock) else None)]
    return [(flag, value) for flag, value in flags if value]


def command(job: InspectJob, sample: Sample, flags: Flags) -> str:
    start = ["nhpp-dask", "cluster", *(f"./{path}" if path.startswith("-") else path for path in map(str, job.events))]
    start += _words([("--table", job.table), ("--query", job.query)])
    start += ["--no-header"] if sample.no_header else []
    out = next(name for n in range(1, 10**4) if not storage.exists(name := f"nhpp-run-{n}".removesuffix("-1")))
    return shlex.join([*start, *_words(flags), "--out", out])


def _words(flags: Iterable[tuple[str, str | None]]) -> Iterator[str]:
    for flag, value in flags:
        if value:
            yield from [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def _time_flags(clock: Clock) -> list[tuple[str, str | None]]:
    spelling = [("--time-unit", clock.unit), ("--time-format", clock.time_format)]
    return [*(("--time", name) for name in clock.columns), *spelling]


def _either(flag: str, columns: list[Column]) -> str:
    return " or ".join(shlex.join(_words([(flag, column.name)])) for column in columns)


def _doubts(roles: Roles) -> Iterator[str]:
    """Where the choice of a column could be wrong, and what to give then."""
    if roles.other_clocks:
        others = " or ".join(shlex.join(_words(_time_flags(clock))) for clock in roles.other_clocks)
        yield f"Other columns hold times too. If the events happened at those, give {others}."
    if roles.clock and roles.guessed_hour:
        otherwise = shlex.join(
            _words([("--time", roles.clock.columns[0]), ("--resolution", "1d"), ("--period", "week")])
        )
        yield f"It is not sure that {roles.guessed_hour.name!r} is the hour of the day. If not, give {otherwise} alone."
    if roles.unused_hours:
        yield (
            f"Some columns could be the hour of the day. If one is, add {_either('--time', roles.unused_hours)} after "
            "the date, with --resolution 1h --period day, and do not give it to --count."
        )
    if roles.unused_seconds:
        yield (
            f"{roles.unused_seconds[0].name!r} could be the seconds since midnight. If it is, add it to the date when "
            "you export the events, since a number beside a date is read as the hour."
        )
    if roles.count:
        others = f" Or give {_either('--count', roles.other_counts)}." * bool(roles.other_counts)
        yield f"Each row seems to stand for {roles.count.name!r} events. If each is one, leave --count out.{others}"
    elif roles.other_counts:
        yield f"Times are rounded. If a row stands for several events, add {_either('--count', roles.other_counts)}."


def _other_ids(roles: Roles, clock: Clock | None) -> Iterator[str]:
    """No column says that it is the id, so all the candidates are listed."""
    choices = [f"  {_either('--id', [column])}  ({column.distinct:,} values)" for column in roles.other_ids]
    if roles.id and clock and clock.calendar:
        choices.append(f"  --per {_unit_of(clock)}  (to compare {_unit_of(clock)}s with each other)")
    if choices:
        chosen = (
            f"{_either('--id', [roles.id])} ({roles.id.distinct:,} values)" if roles.id else f"--per {_unit_of(clock)}"
        )
        yield f"Only you know what is to be compared. In place of {chosen}, you could give:"
        yield from choices


def remarks(sample: Sample, roles: Roles, clock: Clock | None) -> list[str]:
    found = []
    if sample.no_header:
        found.append("There is no header, so columns are named by place.")
    if not roles.id:
        found.append(f"No column looks like an id, so the command compares {_unit_of(clock)}s with each other.")
    found += _other_ids(roles, clock)
    found += _doubts(roles)
    if roles.marks:
        found.append(f"To compare by what happens as well as when, add {_either('--mark', roles.marks)}.")
    if roles.values:
        found.append(f"To see what each group is worth, add {_either('--value', roles.values)}.")
    if roles.receipt:
        found.append(
            f"Rows that share {roles.receipt.name!r} share their time, so the command counts them as one event."
        )
    if clock and clock.guessed:
        found.append(f"No date in the sample shows whether the day or the month is first. Check {clock.time_format}.")
    if _may_skip(sample, clock):
        found.append("Some rows of the sample cannot be read. The command skips such rows, and counts them.")
    elif bad := _unreadable(sample, clock):
        found.append(f"{bad:,} rows of the sample cannot be read, too many to skip. The command will name the first.")
    if clock and roles.position:
        found.append(_position_note(roles))
    if clock and clock.dates_only:
        found.append("There are dates but no times of day, so the command compares the days of the week.")
    elif clock and clock.calendar:
        found += _named_zone(clock)
    if clock and clock.implausible:
        found.append("The times lie in the future, so they were probably misread. Check --time-unit and --time-format.")
    return found


def _position_note(roles: Roles) -> str:
    flags = shlex.join(word for flag, column in roles.position.items() for word in (f"--{flag}", column.name))
    if roles.id and max(column.distinct for column in roles.position.values()) <= 2 * roles.id.distinct:
        return f"The coordinates ({flags}) hardly vary within an id, so they say little of its events."
    return f"There are coordinates. To compare by where as well as when, add {flags}."


def _unreadable(sample: Sample, clock: Clock | None) -> int:
    return (clock.unreadable if clock else 0) + sum(len(stretch.chunk.broken) for stretch in sample.stretches)


def _may_skip(sample: Sample, clock: Clock | None) -> bool:
    bad = _unreadable(sample, clock)
    return bad > 0 and are_few(bad, max(sample.rows, len(clock.values) if clock else 0))


def _unit_of(clock: Clock | None) -> str:
    return "week" if clock and clock.dates_only else "day"


def _resolution(clock: Clock, step: float) -> str | None:
    if not step or not clock.calendar:
        return "1" if step else None
    return {DAY: "1d", HOUR: "1h"}.get(int(step), f"{int(step) // (60 * SECOND)}min")


def _period(clock: Clock, step: float) -> str | None:
    if clock.calendar:
        return "week" if clock.dates_only else None
    return "24" if step and clock.known.min() >= 0 and 12 <= clock.known.max() < 24 else None


def _named_zone(clock: Clock) -> list[str]:
    if clock.zone == "UTC":
        return ["The times are in UTC. For local hours, add --timezone with a name such as America/New_York."]
    if not clock.zone and any(re.search(" (utc|gmt) ", words(name)) for name in clock.columns):
        return [f"By its name, the clock is UTC. For local hours, add {FROM_UTC}."]
    return []
