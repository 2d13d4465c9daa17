"""`inspect`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.errors import InputError
from nhpp_dask.events.window import describe_moment
from nhpp_dask.inspection import advice
from nhpp_dask.inspection.columns import Clock, Column, read_clock
from nhpp_dask.inspection.roles import Roles, assign, renamings
from nhpp_dask.inspection.sample import Sample, take_sample
from nhpp_dask.inspection.trial import trial
from nhpp_dask.model.domain import DAY
from nhpp_dask.settings.jobs import InspectJob

_UNITS = ((12, "TB"), (9, "GB"), (6, "MB"), (3, "kB"))


def run_inspect(job: InspectJob, connect: Connect) -> Outcome:
    sample = take_sample(job)
    if guessed := renamings(sample):
        sample = take_sample(job.model_copy(update={"alias": [*job.alias, *guessed]}))
    columns = [Column(sample, name) for name in sample.names]
    roles = assign(sample, columns)
    clock = roles.clock
    if not (clock or roles.position) or not (roles.id or (clock and clock.calendar)):
        lacking, flag = ("an id", "--id") if clock or roles.position else ("times", "--time")
        listed = ", ".join(_described(column) for column in columns[:60])
        if partly := [column.name for column in columns if not column.everywhere]:
            files = {partly[0] in stretch.chunk.columns: stretch.table.name for stretch in sample.stretches}
            raise InputError(
                f"The files have different columns, and none that all have looks like {lacking}: {files[True]} has "
                f"{partly[0]!r}, and {files[False]} does not. Give only the files that hold events, or if a column "
                "was renamed, --alias OLD=NEW."
            )
        spelling = ", and say how it is written with --time-format, such as '%d.%m.%Y %H:%M'"
        raise InputError(
            f"No column of {job.events[0]} looks like {lacking}. They are {listed}. If one of them is, name it with "
            f"{flag} to `nhpp-dask cluster`{spelling if flag == '--time' else ''}."
        )
    if clock and (longer := read_clock(sample.further(clock.columns), clock.columns, clock.unit, clock.time_format)):
        clock = replace(longer, guessed=clock.guessed)
    span = _span(sample, clock) if clock else "There are coordinates but no times, so the command compares by place."
    lines = [_size(sample), "", *_table(columns, roles), "", span]
    flags = advice.reading_flags(job, sample, roles, clock)
    lines += [
        *(f"Some files seem to have a column under another name. Check --alias {alias}." for alias in guessed),
        *advice.remarks(sample, roles, clock),
        *trial(sample, flags),
        *(["Where the URL below has ***, put back what you gave."] if "***" in str(job.events) else []),
        "",
        "To find groups, check the columns in this command and run it:",
    ]
    return Outcome(notes=[*lines, advice.command(job, sample, flags)])


def _described(column: Column) -> str:
    example = f", such as {column.probe[0].as_py()[:40]!r}" if len(column.probe) else ""
    return f"{column.name[:60]!r} ({column.kind}{example})"


def _size(sample: Sample) -> str:
    files, size = sample.listing.files, sum(file.size for file in sample.listing.files)
    amount = next(f"{size / 10**n:.3g} {unit}" for n, unit in _UNITS if size >= 10**n or n == 3)
    store = f"{'More than ' if sample.listing.thinned else ''}{len(files):,} file{'s' if files[1:] else ''}, {amount}. "
    seen = f"All {sample.rows:,} rows were read." if sample.whole else f"This is from a sample of {sample.rows:,} rows."
    return (store if files else "") + seen


def _table(columns: list[Column], roles: Roles) -> list[str]:
    played = {"id": roles.id, "receipt": roles.receipt, "count": roles.count, **roles.position}
    role_of = {column.name: "mark" for column in roles.marks}
    role_of |= {column.name: "value" for column in roles.values[:1]}
    role_of |= {column.name: role for role, column in played.items() if column}
    role_of |= dict.fromkeys(roles.clock.columns if roles.clock else (), "time")
    rows = [["column", "holds", "distinct", "blank", "likely", "example"]]
    for column in columns:
        example = column.probe[0].as_py()[:40] if len(column.probe) else ""
        counts = [f"{column.distinct:,}", f"{(column.codes < 0).mean():.0%}"] if column.kind != "nested" else ["", ""]
        rows.append([column.name[:40], column.kind, *counts, role_of.get(column.name, ""), example])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    aligned = (str.ljust, str.ljust, str.rjust, str.rjust, str.ljust, str.ljust)
    return [
        "  ".join(f(cell, width) for f, cell, width in zip(aligned, row, widths, strict=True)).rstrip() for row in rows
    ]


def _span(sample: Sample, clock: Clock) -> str:
    edges = [clock.known.min(), clock.known.max()]
    if not clock.calendar:
        return f"The times are plain numbers, from {edges[0]:g} to {edges[1]:g}."
    if clock.times_only:
        return "There are times of day, but no dates."
    if len(clock.columns) == 1 and not (clock.unit or clock.time_format):
        with suppress(InputError):
            if footers := sample.footer_range(clock.columns[0]):
                slack = DAY if clock.zone else 0  # which a footer's range has for any zone
                edges += [min(footers) + slack, max(footers) - slack]
    first, last = (str(describe_moment(np.floor(edge / DAY) * DAY, True))[:10] for edge in (min(edges), max(edges)))
    doubt = " Only the first rows were read, so there may be more." if sample.heads_only and not sample.whole else ""
    return f"The dates {'run' if sample.whole else 'seen run'} from {first} to {last}.{doubt}"
