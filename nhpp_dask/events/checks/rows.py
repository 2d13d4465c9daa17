"""Checks of the files and their rows: what was left out, what was read on a guess, and options that did nothing."""

from collections.abc import Iterator

from nhpp_dask.events.checks.doubles import doubled_rows
from nhpp_dask.events.checks.duplicates import overlapping_files
from nhpp_dask.events.files.columns import normalise
from nhpp_dask.events.files.delimited import WITHIN_QUOTES
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.notices import Notice
from nhpp_dask.settings.conditions import parse_condition
from nhpp_dask.settings.values import parse_alias

_PROBLEMS = {
    "no_id": "have no id",
    "no_time": "have no time",
    "no_position": "have no position",
    "no_count": "have no count",
    "unreadable": "could not be read",
    "not_in_roster": "have an id that is not in the roster",
}
MANY = 0.1  # of the rows
FEW_ROWS = 5  # which are never many


def row_notices(tally: Tally, plan: Plan) -> Iterator[Notice]:
    yield from _left_out(tally, plan)
    yield from _first_line_only(tally)
    yield from _repeats(tally, plan)
    yield from _of_files(tally)
    yield from tally.notices
    yield from _of_database(tally, plan)
    yield from _idle_options(tally, plan)


def _repeats(tally: Tally, plan: Plan) -> Iterator[Notice]:
    if rows := tally.left_out["duplicate_file"]:
        yield Notice(
            "duplicate_files",
            f"{rows:,} rows were left out because their files, such as {tally.notes['duplicate_file']}, are exact "
            "copies of others.",
        )
    if plan.reading.mends("duplicate_files"):
        yield from overlapping_files(tally.checksums) or doubled_rows(tally.pairings, plan.calendar)


def _left_out(tally: Tally, plan: Plan) -> Iterator[Notice]:
    lost = []
    for reason, problem in _PROBLEMS.items():
        if rows := tally.left_out[reason]:
            example = f" (for example in {tally.notes[reason]})" if reason in tally.notes else ""
            lost.append(f"{rows:,} rows {problem}{example}")
            yield Notice("rows_left_out", f"{rows:,} rows {problem} and were left out{example}.")
    wanted = tally.rows - tally.left_out["where"]
    if sum(tally.left_out[reason] for reason in _PROBLEMS) >= max(MANY * wanted, FEW_ROWS):
        roster = " Check how the roster spells its ids." if plan.roster else ""
        yield Notice(
            "many_rows_left_out",
            f"Too many of the {wanted:,} rows would be left out: {', and '.join(lost)}.{roster} If a column has "
            "another name in some files, give --alias OLD=NEW. To leave such rows out on purpose, give a condition "
            "such as --where 'COL != null'.",
        )
    if file := tally.notes.get("outside_roster_dates"):
        yield Notice(
            "outside_roster_dates",
            f"Some rows of {file} lie outside their observation's start and end in the roster, and were left out. "
            "An end is the first day that is not included.",
        )
    if place := tally.notes.get("within_quotes"):
        rows = tally.left_out["within_quotes"]
        yield Notice("stray_quotes", f"{rows:,} rows would be left out, for example in {place}. They {WITHIN_QUOTES}")


def _first_line_only(tally: Tally) -> Iterator[Notice]:
    for column, rows in sorted(tally.continued.items()):
        yield Notice(
            "first_line_only",
            f"{column!r} is filled in on one line of each event, so its {rows:,} blank cells got their event's value.",
        )


def _of_files(tally: Tally) -> Iterator[Notice]:
    if causes := tally.passed_over.values():
        yield Notice("files_not_read", f"{len(causes)} JSON files were not read. {min(causes)}")
    if tally.headless:
        yield Notice(
            "header_like_data",
            f"The columns named in {min(tally.headless)} look like a row of data, which would not be counted. If "
            "there is no header, give --no-header and name the columns by place, from 1.",
        )
    if claim := tally.notes.get("row_count"):
        yield Notice("row_count", f"{claim}. It may be incomplete, so fetch it again.")
    for name in tally.absent_fields:
        yield Notice("absent_field", f"No file has the field {name!r}, so it would be null throughout. Check its name.")


def _of_database(tally: Tally, plan: Plan) -> Iterator[Notice]:
    if (relation := tally.notes.get("unordered_times")) and plan.selection.limited:
        yield Notice(
            "unordered_times",
            f"The database cannot put some times of {relation} in order, so those rows were fetched whatever the "
            "window. To fetch less, store the times as timestamps, or convert them in --query.",
        )


def _idle_options(tally: Tally, plan: Plan) -> Iterator[Notice]:
    for text in plan.reading.where:
        if parse_condition(text).negative and f"where:{text}" not in tally.notes:
            yield Notice("idle_condition", f"--where {text!r} left no row out. If it should, check the spelling.")
    named = {normalise(plan.wanted.current(name)) for name in plan.wanted.required}
    for alias in plan.reading.alias:
        if normalise(parse_alias(alias)[1]) not in named and not plan.sides:
            yield Notice("idle_alias", f"--alias {alias} is about no column that is read from the events.")
