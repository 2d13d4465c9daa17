"""Checks of the files and their rows: what was left out, what was read on a guess, and options that did nothing."""

import shlex
from collections.abc import Iterator

from nhpp_dask.events.files.columns import normalise
from nhpp_dask.events.files.delimited import WITHIN_QUOTES
from nhpp_dask.events.files.text_files import code_page_notice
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


def row_notices(tally: Tally, plan: Plan) -> Iterator[Notice]:
    yield from _left_out(tally)
    yield from _first_line_only(tally, plan)
    yield from _of_files(tally, plan)
    yield from _of_database(tally, plan)
    yield from _idle_options(tally, plan)


def reused_event_ids(events: int) -> Iterator[Notice]:
    if events:
        yield Notice(
            "reused_event_ids",
            f"{events:,} event ids have rows over 12 hours apart, and each counted as one event. If the ids start "
            "again every day, as receipt numbers do, give --event-id a column that is unique.",
        )


def _left_out(tally: Tally) -> Iterator[Notice]:
    for reason, problem in _PROBLEMS.items():
        if rows := tally.left_out[reason]:
            example = f" (for example in {tally.notes[reason]})" if reason in tally.notes else ""
            yield Notice("rows_left_out", f"{rows:,} rows {problem} and were left out{example}.")
    if file := tally.notes.get("outside_roster_dates"):
        yield Notice(
            "outside_roster_dates",
            f"Some rows of {file} lie outside their observation's start and end in the roster, and were left out. "
            "An end is the first day that is not included.",
        )
    if place := tally.notes.get("within_quotes"):
        rows = tally.left_out["within_quotes"]
        yield Notice("stray_quotes", f"{rows:,} rows were left out, for example in {place}. They {WITHIN_QUOTES}")


def _first_line_only(tally: Tally, plan: Plan) -> Iterator[Notice]:
    for column, rows in sorted(tally.continued.items()):
        effect = "Those events were counted again under the mark (blank)"
        if column != plan.reading.mark:
            effect = "Those rows pass --where, and so keep an event whose other line it leaves out"
        yield Notice(
            "first_line_only",
            f"{rows:,} rows are blank in {column!r} though another line with their event id fills it, as when an "
            f"export fills an order's first line only. {effect}. Fill the column in on every line, or leave the blank "
            f"rows out with {shlex.join(['--where', f'{column} != null'])}.",
        )


def _of_files(tally: Tally, plan: Plan) -> Iterator[Notice]:
    if causes := tally.passed_over.values():
        yield Notice("files_not_read", f"{len(causes)} JSON files were not read. {min(causes)}")
    if tally.headless:
        yield Notice(
            "header_like_data",
            f"The columns named in {min(tally.headless)} look like a row of data, and that row was not counted. If "
            "there is no header, give --no-header and name the columns by place, from 1.",
        )
    if claim := tally.notes.get("row_count"):
        yield Notice("row_count", f"{claim}. Check that it is whole.")
    if file := tally.notes.get("code_page"):
        yield code_page_notice(file)
    for name in tally.absent_fields:
        yield Notice("absent_field", f"No file has the field {name!r}, so it was taken to be null.")
    if (file := tally.notes.get("late")) and not plan.reading.no_pruning:
        yield Notice(
            "late_partition",
            f"{file} has events from days before its partition's date. Partitions outside a window are only sampled, "
            "so give --no-pruning to be sure of finding all such events.",
        )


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
            yield Notice(
                "idle_condition", f"--where {text!r} left no row out. If it should, check the spelling and the case."
            )
    named = {normalise(plan.wanted.current(name)) for name in plan.wanted.required}
    for alias in plan.reading.alias:
        if normalise(parse_alias(alias)[1]) not in named and not plan.sides:
            yield Notice("idle_alias", f"--alias {alias} is about no column that is read from the events.")
