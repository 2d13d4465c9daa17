"""The whole reduction: read, shuffle into blocks, and account for every row."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.engine.blocks import ClusterBlocks
from nhpp_dask.engine.executor import Executor, machine_memory, tuning
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events import window as windows
from nhpp_dask.events.cautions import (
    absence_warning,
    reading_warnings,
    reuse_warning,
    rounding_step,
    totals_warning,
)
from nhpp_dask.events.plan import Plan
from nhpp_dask.model.basis import Array
from nhpp_dask.model.block import Blocks, LocalBlocks, join
from nhpp_dask.model.domain import Domain
from nhpp_dask.progress import log
from nhpp_dask.reduction.accumulator import Sums
from nhpp_dask.reduction.exact import LogRates, finish_scores
from nhpp_dask.reduction.partial import Partial, split
from nhpp_dask.reduction.passes import TRANSACTION_ID, make_request
from nhpp_dask.reduction.reduced import Account, Reduced
from nhpp_dask.reduction.settling import NoEvents, Pass, settled_pass
from nhpp_dask.reduction.shard import Contents, Finishing, finish_block
from nhpp_dask.reduction.shuffle import block_bits, estimated_bytes, shuffle
from nhpp_dask.reduction.sources import Source
from nhpp_dask.settings import Reading, Splines, Window


def reduce_source(
    executor: Executor, source: Source, reading: Reading, window: Window, splines: Splines | Domain
) -> Reduced:
    """Reduce events on a new basis, or on a model's domain."""
    done = settled_pass(executor, source, reading, window, splines)
    found = done.summary.observations
    if isinstance(splines, Splines) and found > 50_000 and done.summary.rows < 1.15 * found and not reading.count:
        raise InputError(f"Nearly every row is an observation by itself, about {found:,} of them. {TRANSACTION_ID}")
    return assemble(executor, source, done)


def assemble(
    executor: Executor, source: Source, done: Pass, keep: Callable[[list[Any]], list[Any]] | None = None
) -> Reduced:
    """Shuffle a pass's partials into blocks. `keep` may store, and replace, each block's partials on the way."""
    plan, domain, summary, roster = done.plan, done.domain, done.summary, done.plan.roster
    reading, tally, target = plan.reading, summary.tally, Sums(domain)
    zone = windows.model_zone(reading, roster, tally)
    step = windows.step_length(reading, plan.calendar)
    listed = roster.keys if roster and not reading.per else None
    observations = summary.observations if listed is None else len(listed)
    spread = summary.rows * (1 + round(step / domain.unit / domain.basis.length * domain.basis.cells / 4))
    _check_room(executor, observations, estimated_bytes(observations, spread, domain.basis.fine_size))
    bits = block_bits(observations, spread, domain.basis.fine_size, bool(reading.event_id))
    watch = windows.Watch(domain, done.start, done.end, zone, reading.per, roster)
    finishing = executor.share(Finishing(watch, step, reading.min_events))
    groups = shuffle(executor, target, done.partials, bits)
    if keep:
        groups = keep(groups)
    extras = [None] * len(groups) if listed is None else split(Partial.without_events(listed), 0, bits)
    shards = executor.map(finish_block, [finishing] * len(groups), groups, extras)
    del groups
    handles, shards = executor.pick(shards, "block"), executor.pick(shards, "contents")
    contents: list[Contents] = executor.gather(shards, "blocks")

    def total(name: str) -> int:
        return sum(getattr(part, name) for part in contents)

    tally.left_out.update(repeated_event_id=total("repeated_rows"), small_observation=total("small_rows"))
    if total("rows") + tally.left_out.total() != tally.rows:
        raise RunError(f"The rows of {source.name} changed while they were being read. Run the command again.")
    filled = [b for b, part in enumerate(contents) if len(part.keys)]
    events = np.concatenate([part.events for part in contents])
    if not events.any():
        reason = f"Lower --min-events {reading.min_events}" if total("small") else "Check the --count column"
        raise NoEvents(f"No observation of {source.name} is left with any events. {reason}.")
    handles = [handles[b] for b in filled]
    blocks: Blocks = ClusterBlocks(executor, handles, [len(contents[b].keys) for b in filled])
    if total("nbytes") <= min(tuning("gather-limit"), machine_memory() // 16):
        blocks = LocalBlocks(join(executor.gather(handles)), executor.driver_threads)
    log.info("reduced %s events of %s observations", f"{int(events.sum()):,}", f"{len(events):,}")
    keys = pa.concat_arrays([part.keys for part in contents])
    account = Account(
        reading=reading.model_copy(update={"timezone": zone}),
        start=done.start,
        end=done.end,
        window_stated=done.stated,
        tally=tally,
        rows_used=total("rows"),
        observations_left_out={"small": total("small"), "never_open": total("never_open")},
        single_moment=total("single_moment"),
        step=step / domain.unit,
        rounding=rounding_step(tally, plan.calendar) / domain.unit,
        warnings=[
            *source.warnings,
            *(roster.warnings if roster else []),
            *done.warnings,
            *totals_warning(keys),
            *reuse_warning(total("reused_event_ids")),
            *absence_warning(plan, keys),
            *reading_warnings(tally, plan, domain, done.end - done.start),
        ],
    )
    second_pass = partial(_log_rates, executor, source, plan, domain, bits)
    return Reduced(domain, blocks, keys, events, account, None, second_pass)


def _check_room(executor: Executor, observations: int, needed: int) -> None:
    if needed > 0.6 * executor.memory():
        raise InputError(
            f"About {observations:,} observations would take {needed / 1e9:.1f} GB once reduced, which is over 60% of "
            f"the workers' memory. Add memory, or lower --basis or --refine. {TRANSACTION_ID}"
        )


def _log_rates(
    executor: Executor, source: Source, plan: Plan, domain: Domain, bits: int, coefficients: Array
) -> tuple[pa.Array, Array]:
    target = LogRates(domain, coefficients, windows.step_length(plan.reading, plan.calendar))
    partials, _ = source.read(executor, make_request(executor, plan, target))
    groups = shuffle(executor, target, partials, bits if plan.reading.event_id else max(bits - 3, 0))
    keys, sums = zip(*executor.gather(executor.map(partial(finish_scores, target), groups)), strict=True)
    return pa.concat_arrays(keys), np.concatenate(sums)
