"""New events for a saved model: reducing them, and whether they are of the kind that it was fitted on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.gaps import ENOUGH_FOR_WEEKDAYS, weekdays_between, weekdays_with_events
from nhpp_dask.events.marks import OTHER, listed
from nhpp_dask.events.silence import SURELY
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import WEEKDAYS
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Account, Reduced
from nhpp_dask.reduction.sources import Source
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.settings.reading import Reading, Window

SURELY_SEEN = 10  # events, and observations, without which a mark or a weekday may be absent by chance or by habit
WEEKEND = {5, 6}
FILLED = 0.02  # of a window, which events may leave empty at each end and still fill it
COVERED = 0.8  # of a model's window, which its new events should span


def reduce_for(
    model: SavedModel, executor: Executor, source: Source, reading: Reading, window: Window, diary: int = 0
) -> Reduced:
    """Reduce events on a model's domain. A circle suits any window, so that is taken from the events."""
    domain = model.mixture.domain
    data = reduce_source(executor, source, reading, window, domain, diary)
    if _fill_stated_window(model, data.account):
        start, end = model.window
        data = reduce_source(executor, source, reading, Window(start=start, end=end), domain)
    return suited(model, data, reading)


def _fill_stated_window(model: SavedModel, found: Account) -> bool:
    """Whether times that are plain numbers fill the window that was stated for the model, short of its very edges."""
    domain, (start, end) = model.mixture.domain, model.window
    if domain.calendar or not domain.axis.periodic or not model.stated or found.window_stated:
        return False
    slack = FILLED * (end - start)
    is_within = start <= found.tally.low and found.tally.high < end
    reaches_edges = found.start <= start + slack and found.end >= end - slack
    return is_within and reaches_edges and (found.start, found.end) != model.window


def suited(model: SavedModel, data: Reduced, reading: Reading) -> Reduced:
    """Return the events with notices of how they differ, and with marks that are no longer recorded as unwatched."""
    found = [*_other_clock(data, reading), *_new_members(model, data, reading), *other_days(model, data)]
    if not (data.domain.axis.periodic or data.account.window_stated):
        found += _of_window(model, data)
    data.account.notices.extend(found)
    return _without_vanished_marks(model, data)


def other_days(model: SavedModel, data: Reduced) -> Iterator[Notice]:
    """A week's model knows only the weekdays that it saw. A day's model of weekdays does not know weekends."""
    domain, found = model.mixture.domain, data.account
    if not (domain.calendar and domain.axis.periodic) or found.tally.days.total() < ENOUGH_FOR_WEEKDAYS:
        return
    now = set(weekdays_with_events(found.tally, found.start, found.end))
    if domain.clock_days == 7:
        seen = set(weekdays_between(*model.window))
        differs = bool(now - seen)
    else:
        seen = set(model.weekdays or weekdays_between(*model.window))
        now = now if len(data) >= SURELY_SEEN else set(weekdays_between(found.start, found.end))
        are_days_compared = found.reading.per == "day" and now <= seen
        differs = (now <= WEEKEND) != (seen <= WEEKEND) and not are_days_compared
    if differs:
        before, here = (", ".join(WEEKDAYS[day] for day in sorted(days)) for days in (seen, now))
        yield Notice(
            "other_days",
            f"The model was fitted on other kinds of day ({before}) than these events cover ({here}). Days of the week "
            "differ, so the placements may be wrong however sure they look. Predict on the same days, or fit with "
            "--period week on whole weeks.",
        )


def _other_clock(data: Reduced, reading: Reading) -> Iterator[Notice]:
    """Times that state a local zone are taken to be on the model's clock. UTC is often only how they are stored."""
    if data.account.reading.timezone == "UTC" and not reading.timezone:
        yield Notice(
            "other_clock",
            "The model was fitted on local times with no zone, and these are in UTC. Name the model's clock with "
            "--timezone.",
        )


def _new_members(model: SavedModel, data: Reduced, reading: Reading) -> Iterator[Notice]:
    old, new = model.reading.roster, reading.roster
    rows = data.account.tally.left_out["not_in_roster"]
    if rows and isinstance(old, str) and isinstance(new, str) and storage.absolute(old) == storage.absolute(new):
        yield Notice(
            "new_members",
            f"{rows:,} rows have an id that is not in the model's roster, {old}, and would not be placed. Add "
            "those ids to it, or give --roster '' to do without one.",
        )


def _of_window(model: SavedModel, data: Reduced) -> Iterator[Notice]:
    """For a model with no period. With dates, the days that were not watched have been found already."""
    found, tally, domain = data.account, data.account.tally, model.mixture.domain
    if tally.left_out["outside_window"] or tally.files_skipped:
        yield Notice(
            "model_window",
            f"The model has no period, so it knows its own window only. {tally.left_out['outside_window']:,} rows "
            "outside it were left out.",
        )
    if found.unseen or not domain.timed or tally.high - tally.low >= COVERED * (found.end - found.start):
        return
    grid = domain.grid()
    times, (low, high) = domain.times_of(grid), domain.to_basis(np.array([tally.low, tally.high]))
    rates = model.mixture.rate(grid)
    beyond = rates[:, (times < low) | (times > high)].sum(axis=1) / rates.sum(axis=1)
    if beyond.min() * tally.events > SURELY and len(data) >= SURELY_SEEN:
        yield Notice(
            "part_of_window",
            "The events cover only part of the model's window, though every group has events in the rest. Say what "
            "was watched with --start and --end.",
        )


def _without_vanished_marks(model: SavedModel, data: Reduced) -> Reduced:
    """A mark that every group would have shown, and that nobody has, is no longer recorded."""
    mixture, seen = model.mixture, set(data.account.tally.marks)
    marks, basis = mixture.domain.marks, mixture.domain.basis
    absent = np.array([str(mark) not in seen and mark != OTHER for mark in marks], dtype=bool)
    if not absent.any():
        return data
    mix = (mixture.group_coefficients * basis.integrals).reshape(len(mixture.names), len(marks), -1).sum(axis=2)
    expected = mix / mix.sum(axis=1, keepdims=True) * data.volumes.total
    gone = absent & (expected.min(axis=0) > SURELY_SEEN) & (len(data) >= SURELY_SEEN)
    for which, effect in (
        (gone, "They were taken as not recorded, and the placements rest on the other marks."),
        (absent & ~gone & (expected.max(axis=0) > SURELY_SEEN), "Some groups too have few of them, so that counted."),
    ):
        if which.any():
            names = listed([mark for mark, chosen in zip(marks, which, strict=True) if chosen])
            data.account.notices.append(
                Notice("absent_marks", f"No event has some of the model's marks: {names}. {effect}")
            )
    watched = np.repeat(~gone, basis.unmarked.fine_size)
    return replace(data, blocks=data.blocks.changed(Block.watching, watched)) if gone.any() else data
