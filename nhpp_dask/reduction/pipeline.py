"""The whole reduction: read, shuffle into blocks, and account for every row."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.engine.blocks import ClusterBlocks, as_kept
from nhpp_dask.engine.executor import Executor, machine_memory, tuning
from nhpp_dask.engine.kept import Kept
from nhpp_dask.engine.sharing import job_cluster
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events import marks
from nhpp_dask.events import window as windows
from nhpp_dask.events.checks import clock, counts, days, positions, values
from nhpp_dask.events.checks.ids import id_notices, row_of_totals
from nhpp_dask.events.checks.marks import mark_notices
from nhpp_dask.events.checks.rows import row_notices
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.gaps import LONGEST, Gaps, find_gaps
from nhpp_dask.events.ids import IdColumns
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.positions import MOST_FUNCTIONS
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.block import Block, Blocks, LocalBlocks, join
from nhpp_dask.model.domain import DAY, Domain
from nhpp_dask.notices import Notice
from nhpp_dask.progress import log
from nhpp_dask.reduction.accumulator import Addend, Sums
from nhpp_dask.reduction.attendance import is_worth_keeping
from nhpp_dask.reduction.books import Unbalanced, check_books
from nhpp_dask.reduction.closures import Calendar
from nhpp_dask.reduction.diary import EVERYONE, hours_of
from nhpp_dask.reduction.exact import LogRates, finish_scores
from nhpp_dask.reduction.id_checks import listed_ids, spelling_notices
from nhpp_dask.reduction.partial import Partial, split
from nhpp_dask.reduction.passes import TRANSACTION_ID, make_request, task_memory
from nhpp_dask.reduction.reduced import Account, Reduced
from nhpp_dask.reduction.reuse import EventIdsReused
from nhpp_dask.reduction.settling import NoEvents, Pass, settled_pass
from nhpp_dask.reduction.shard import Contents, Finishing, finish_share
from nhpp_dask.reduction.shuffle import Bits, combine_nearby, estimated_bytes, shuffle_partials
from nhpp_dask.reduction.sources import Source
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading, Window

MOST_GATHERED = 2**15  # observations
T = TypeVar("T")
Held = dict[str, Kept[Any]]  # by the fields of `Share`


class Keeping(Protocol):
    """Keeps something of each block's partials, and may have more events for them from an earlier pass."""

    def of_blocks(self, bits: int) -> list[list[Addend]]:
        """For each of 2^bits blocks, those that need no shuffle."""

    def regrouped(self, executor: Executor, groups: list[Any], addends: list[list[Addend]]) -> list[Any] | None:
        """For each block a handle to other partials, which hold all its events. None leaves them as they are."""


def reduce_source(
    executor: Executor, source: Source, reading: Reading, window: Window, splines: Splines | Domain, diary: int = 0
) -> Reduced:
    """Reduce events on a new basis, or on a model's domain. `diary` is as `Plan` has it."""

    def reduce(daily_event_ids: bool) -> Reduced:
        done = settled_pass(executor, source, reading, window, splines, daily_event_ids=daily_event_ids, diary=diary)
        if isinstance(splines, Splines):
            _check_for_new_fit(done, reading, splines)
        return assemble(executor, source, done)

    return retry_if_event_ids_are_reused(reduce)


def _check_for_new_fit(done: Pass, reading: Reading, splines: Splines) -> None:
    """A saved model has settled already what its observations and its times are."""
    found = done.outcome.observations
    if found > 50_000 and done.outcome.rows < 1.15 * found and not reading.count:
        raise InputError(f"Nearly every row is an observation by itself, about {found:,} of them. {TRANSACTION_ID}")
    if not (splines.period or done.stated):
        done.notices.extend(clock.unread_dates(done.outcome.tally, done.domain))


def retry_if_event_ids_are_reused(reduce: Callable[[bool], T]) -> T:
    """Call `reduce` with whether an event id holds for one day only, which is first taken to be false."""
    with suppress(EventIdsReused):
        return reduce(False)
    log.info("the event ids start again, so the events are read again with each day's apart")
    return reduce(True)


def assemble(executor: Executor, source: Source, done: Pass, kept: Keeping | None = None) -> Reduced:
    """Shuffle a pass's partials into blocks."""
    given = done.plan.reading
    done = _with_step(_with_marks(done, source))
    values.check_amounts(done.outcome.tally, done.plan)
    plan, domain, tally = done.plan, done.domain, done.outcome.tally
    step = windows.step_length(plan.reading, plan.calendar)
    zone = windows.model_zone(plan.reading, plan.roster, tally)
    gaps = find_gaps(tally, plan, done.start, done.end, _members(done), step)
    exposure = Exposures(domain, plan.without(gaps.unwatched(plan.reading)), done.start, done.end, zone, gaps.shut)
    listed = plan.roster.keys if plan.roster and not plan.reading.per else None
    bits = _block_bits(executor, done, done.outcome.observations if listed is None else len(listed), step)
    finishing = Finishing(exposure, step, plan.reading.min_events, _calendar(done), tally.events)
    whole, held = _finish_shares(executor, done, finishing, bits, listed, kept)
    if whole.reuse.start_again and not plan.daily_event_ids and plan.reading.mends("reused_event_ids"):
        raise EventIdsReused

    kept_rows = tally.rows - tally.left_out.total()
    tally.left_out.update(repeated_event_id=whole.repeated_rows, small_observation=whole.small_rows)
    tally.left_out.update(unknown_mark=whole.unknown_rows)
    if (accounted := whole.rows + tally.left_out.total()) != tally.rows:
        raise Unbalanced(f"{tally.rows:,} rows of {source.name} were read, and {accounted:,} are used or left out")
    check_books(whole.books, tally, plan)
    if not whole.volumes.total:
        reason = f"Lower --min-events {plan.reading.min_events}" if whole.small else "Check the --count column"
        reason = "The model knows none of their marks" if whole.unknown_rows and not whole.small else reason
        raise NoEvents(f"No observation of {source.name} is left with any events. {reason}.")
    log.info("reduced %s events of %s observations", f"{int(whole.volumes.total):,}", f"{whole.volumes.count:,}")

    blocks, beside = _on_the_driver(held) if _suits_the_driver(whole) else _on_the_workers(held)
    ids = IdColumns.of(plan.reading.key_columns, bool(plan.reading.per), {*tally.text_columns, *whole.text_ids})
    account = _account(source, done, exposure, gaps, whole, given)
    second_pass = partial(_log_rates, executor, source, plan, domain, bits.shares, kept_rows)
    data = Reduced(domain, blocks, beside["keys"], ids, whole.volumes, account, second_pass=second_pass)
    data = replace(data, takings=beside.get("takings"), hours=beside.get("hours"))
    account.notices.extend(_notices(source, done, gaps, whole, data))
    return data


def _finish_shares(
    executor: Executor, done: Pass, finishing: Finishing, bits: Bits, listed: pa.Array | None, kept: Keeping | None
) -> tuple[Contents, Held]:
    """Shuffle the partials, and turn them into blocks. `listed` are the roster's keys."""
    reading, target = done.plan.reading, Sums(done.domain)
    if bits.shares and done.partials and not reading.event_id and (most := _combinable(executor, done)) > 1:
        combine_nearby(executor, target, done.partials, most)
    groups = shuffle_partials(executor, target, done.partials, bits.shares)
    addends: list[list[Addend]] = kept.of_blocks(bits.shares) if kept else [[] for _ in groups]
    if kept and (regrouped := kept.regrouped(executor, groups, addends)):
        groups, addends = regrouped, [[] for _ in groups]
    extras = [None] * len(groups) if listed is None else split(Partial.without_events(listed), 0, bits.shares)
    shared = [executor.share(finishing)] * len(groups)
    shares = executor.map(finish_share, shared, [bits.blocks] * len(groups), groups, addends, extras)
    del groups
    wanted = ["blocks", "keys", "takings"] if reading.value else ["blocks", "keys"]
    wanted += ["hours"] if done.plan.diary == EVERYONE and hours_of(done.domain) else []
    picked = {name: executor.pick(shares, name) for name in wanted}
    shares = executor.pick(shares, "report")
    sizes, contents = zip(*executor.gather(shares, "blocks"), strict=True)
    filled = list(filter(None, sizes))
    held: Held = {name: Kept(executor, list(itertools.compress(own, sizes)), filled) for name, own in picked.items()}
    return Contents.joined(list(contents)), held


def _suits_the_driver(whole: Contents) -> bool:
    """A round on the workers costs the driver some hundredths of a second, which a few observations do not repay."""
    worth_sharing = job_cluster() and whole.volumes.count > MOST_GATHERED
    return whole.nbytes <= min(tuning("gather-limit"), machine_memory() // 16) and not worth_sharing


def _on_the_driver(held: Held) -> tuple[Blocks, Held]:
    """Return the blocks, and apart from them whatever else is held."""
    blocks = LocalBlocks(join(held["blocks"].fetch()), held["blocks"].executor.driver_threads)
    rows = {"keys": pa.concat_arrays(held["keys"].fetch())}
    rows |= {name: sparse.vstack(held[name].fetch(), format="csr") for name in held.keys() - {"blocks", "keys"}}
    return blocks, {name: as_kept(blocks).split(own) for name, own in rows.items()}


def _on_the_workers(held: Held) -> tuple[Blocks, Held]:
    each = held["blocks"].shares_to_join()
    joined = {name: own.joined(each) for name, own in held.items()}
    return ClusterBlocks(joined.pop("blocks")), joined


def _combinable(executor: Executor, done: Pass) -> int:
    """How many partials one task has room for: any number, if it has room for the sums of all the observations."""
    room = task_memory(executor)
    if 8 * done.domain.basis.fine_size * done.outcome.observations * done.plan.keys_each <= room:
        return len(done.partials)
    return room // max(done.outcome.largest, 1)


def _members(done: Pass) -> int:
    """Return about how many ids there are. With --per, an observation is only one day, week or month of an id."""
    units = len(done.outcome.tally.days) // done.plan.days_each if done.plan.days_each else 1
    return done.outcome.observations // max(units, 1)


def _calendar(done: Pass) -> Calendar | None:
    """Return everyone's events by day, if the members' own closures can be found."""
    outcome, tally = done.outcome, done.outcome.tally
    if not done.plan.finds_closures or outcome.unfollowed or not tally.days or tally.high - tally.low > LONGEST * DAY:
        return None
    if not is_worth_keeping(outcome.observations, len(tally.days), tally.events):
        return None
    return Calendar.of(tally.days, outcome.observations)


def _with_step(done: Pass) -> Pass:
    """Take times that are all rounded as if --resolution had said so."""
    reading = done.plan.reading
    if not (step := clock.unstated_step(done.outcome.tally, reading, done.domain)):
        return done
    resolution = clock.as_resolution(step, done.domain.calendar)
    plan = replace(done.plan, reading=reading.model_copy(update={"resolution": resolution}))
    return replace(done, plan=plan, notices=[*done.notices, clock.rounded_times(resolution)])


def _with_marks(done: Pass, source: Source) -> Pass:
    """A model's domain has its marks already."""
    column, domain = done.plan.reading.mark, done.domain
    if not column or domain.marks:
        return done
    domain = replace(domain, marks=marks.chosen(done.outcome.tally, column, source.name))
    if len(domain.marks) > 1 and domain.basis.fine_size > MOST_FUNCTIONS:
        raise InputError(
            f"With {len(domain.marks)} marks this basis has {domain.basis.fine_size:,} functions once "
            "refined, and the limit "
            f"is {MOST_FUNCTIONS:,}. Lower {'--space-basis, ' * bool(domain.place)}--basis or --refine, or "
            "give a coarser --mark."
        )
    return replace(done, domain=domain)


def _events_by_cell(block: Block, domain: Domain) -> Array:
    shape = (1,) * (len(domain.basis.axes) - 2) + tuple(axis.intervals for axis in domain.basis.axes[-2:])
    return block.total(np.ones((len(block), 1)))[0] @ domain.basis.bins_of_shape(shape).matrix


def _account(source: Source, done: Pass, exposure: Exposures, gaps: Gaps, whole: Contents, given: Reading) -> Account:
    """`given` are the settings as they were before any mend, which is how a model remembers them."""
    plan, domain, tally = done.plan, done.domain, done.outcome.tally
    stated = windows.step_length(plan.reading, plan.calendar)
    seen = _seen_step(done)
    return Account(
        reading=given.model_copy(update={"timezone": exposure.zone}),
        start=done.start,
        end=done.end,
        window_stated=done.stated,
        tally=tally,
        rows_used=whole.rows,
        observations_left_out={"small": whole.small, "never_open": whole.never_open},
        single_moment=whole.single_moment,
        resolution=Resolution(stated / domain.unit)
        if stated
        else Resolution(seen / domain.unit, seen / domain.unit / 2),
        source=source.record,
        gaps=gaps,
        unseen=exposure.unseen() if domain.timed else [],
        step=stated,
        roster=plan.roster,
        activity=whole.activity,
        weeks=whole.weeks,
        notices=source.notices(plan),
    )


def _notices(source: Source, done: Pass, gaps: Gaps, whole: Contents, data: Reduced) -> Iterator[Notice]:
    plan, domain, tally = done.plan, done.domain, done.outcome.tally
    step = data.account.step or _seen_step(done)
    outside_box = list(tally.outside_box) if done.box_is_found else []
    ids, active = listed_ids(data.block_keys, data.kept_blocks, data.id_columns, plan, outside_box)
    for side in plan.sides:
        yield from side.notices
    yield from done.notices
    yield from spelling_notices(data.block_keys, data.id_columns, len(plan.reading.id))
    yield from row_of_totals(plan, max(whole.busiest)[1], whole.volumes)
    yield from id_notices(tally, plan, ids, active)
    yield from counts.empty_units(plan, whole.empty_units)
    yield from whole.reuse.notices(plan)
    yield from row_notices(tally, plan)
    yield from clock.clock_notices(tally, plan, domain)
    yield from clock.short_window(domain, done.end - done.start)
    if domain.place:
        yield from positions.position_notices(tally, plan.reading, domain.place)
    if domain.place and done.box_is_found:
        yield from positions.members_outside_box(tally, ids, domain.place)
    if counts.may_be_counts(tally, plan, whole.volumes, step) and (some := source.some_rows(plan)):
        yield from counts.uncounted(some, plan, source.name)
    yield from counts.amount_as_count(tally, plan, step)
    yield from values.value_notices(tally, plan)
    yield from days.gap_notices(gaps, plan)
    yield from days.partly_watched(whole.partly_open, len(data))
    yield from mark_notices(tally, domain.marks)
    yield from days.quiet_days(plan, whole.volumes, whole.days_with_events)
    if domain.place:
        yield from positions.crowded_box(data.blocks.sum(_events_by_cell, domain), domain.place)


def _seen_step(done: Pass) -> float:
    """Return the step to which the times seem to be rounded, or 0."""
    return windows.rounding_step(done.outcome.tally, done.plan.calendar) if done.domain.timed else 0


def _block_bits(executor: Executor, done: Pass, observations: int, step: float) -> Bits:
    """Refuses what the workers have no room for."""
    reading, basis, axis = done.plan.reading, done.domain.basis, done.domain.axis
    spread = done.outcome.rows * (1 + round(step / done.domain.unit / axis.length * axis.cells / 4))
    spread *= 4 ** (1 + done.domain.timed) if done.domain.place else 1
    plain = not (step or reading.count or done.domain.place)
    needed = estimated_bytes(observations * done.plan.keys_each, spread, basis.fine_size, plain)
    if reading.empty_days == "unwatched" and not (axis.periodic and axis.length == 24):
        needed += 8 * observations * basis.fine_size  # each may have an exposure of its own
    if needed > 0.6 * executor.memory():
        size = "--space-basis" if done.domain.place else "--basis"
        raise InputError(
            f"About {observations:,} observations would take {needed / 1e9:.1f} GB once reduced, which is over 60% of "
            f"the workers' memory. Add memory, or lower {size} or --refine. {TRANSACTION_ID}"
        )
    if reading.event_id:
        needed = max(needed, 8 * (done.outcome.rows if done.domain.place else spread))
    return Bits.of(observations, needed, executor.threads())


def _log_rates(
    executor: Executor, source: Source, plan: Plan, domain: Domain, bits: int, kept_rows: int, coefficients: Array
) -> Kept[pa.Table]:
    """`kept_rows` is how many rows the first pass made events of."""
    target = LogRates(domain, coefficients, windows.step_length(plan.reading, plan.calendar))
    plan = replace(plan, reading=plan.reading.model_copy(update={"value": None}), diary=0)
    partials, outcome = source.read(executor, make_request(executor, plan, target))
    if outcome.tally.rows - outcome.tally.left_out.total() != kept_rows:
        raise RunError(
            f"The rows of {source.name} changed between the two readings that --exact needs. Run again, with an --end "
            "before the rows that are still arriving, or without --exact."
        )
    groups = shuffle_partials(executor, target, partials, bits if plan.reading.event_id else max(bits - 3, 0))
    return Kept.unsized(executor, executor.map(partial(finish_scores, target), groups))
