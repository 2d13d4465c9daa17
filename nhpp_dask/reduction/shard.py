"""The last step of the shuffle: from the partials of some observations to their block."""

import itertools
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.compiled import frozen
from nhpp_dask.errors import InputError
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.ids import IdColumns, are_plain_numbers
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.reader import MAX_COUNT
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.block import SPARSE_BELOW, Block, are_few, compact
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.sparse_sums import SparseSums
from nhpp_dask.reduction import diary, kernels, tensor_sums
from nhpp_dask.reduction.accumulator import Addend, Columns, Sums, merged
from nhpp_dask.reduction.activity import Activity
from nhpp_dask.reduction.books import Books, balance_partial, events_in_sums
from nhpp_dask.reduction.closures import Calendar, find_closures
from nhpp_dask.reduction.diary import Weeks
from nhpp_dask.reduction.hours import as_days, by_hour
from nhpp_dask.reduction.id_table import leading_bits, stable_hashes
from nhpp_dask.reduction.marked import Gathered
from nhpp_dask.reduction.partial import Partial, Table, counts_of, summed
from nhpp_dask.reduction.reuse import Reuse
from nhpp_dask.reduction.takings import as_matrix


@dataclass(frozen=True)
class Finishing:
    exposure: Exposures
    step: float  # the resolution, in clock ticks
    min_events: int
    calendar: Calendar | None  # if the members' own closures are to be found
    events_read: int  # of all the blocks
    keeps_unwatched: bool = False  # whether listed observations stay, even if they were never watched


@dataclass(frozen=True)
class Contents:
    """What the driver is told of a block."""

    books: Books  # of all its events, before any observation or mark is left out
    volumes: Volumes
    busiest: list[tuple[float, str]]  # of each share, the most events and a key that has them
    text_ids: list[str]  # the id columns that hold anything but plain whole numbers
    nbytes: int
    rows: int  # of input, in the block's observations
    repeated_rows: int
    unknown_rows: int  # with a mark that the model lacks
    reuse: Reuse
    small_rows: int
    small: int  # observations left out for too few events
    empty_units: int  # of --per, whose rows count no event
    never_open: int  # roster entries that were not watched in the window
    single_moment: int  # observations whose events all share one time
    days_with_events: int  # summed over the observations, if they are kept
    partly_open: pa.Array  # the keys of those that were closed for a part of the window
    activity: Activity | None
    weeks: Weeks | None

    @classmethod
    def joined(cls, parts: list["Contents"]) -> "Contents":
        def join(values: list[Any]) -> Any:
            if isinstance(values[0], pa.Array):
                return pa.concat_arrays(values)
            if isinstance(values[0], Activity):
                return Activity.joined(values)
            return None if values[0] is None else reduce(operator.add, values)

        return cls(**{name: join([getattr(part, name) for part in parts]) for name in vars(parts[0])})


class Shard(NamedTuple):
    """Some observations in the order of their keys' hashes.

    takings: with --value, a row for each.
    hours: if everyone's diary is kept, each one's exact events in each hour of the period.
    """

    block: Block
    keys: pa.Array
    contents: Contents
    takings: sparse.csr_array | None
    hours: sparse.csr_array | None


class Share(NamedTuple):
    """A shard, cut into blocks."""

    blocks: list[Block]
    keys: list[pa.Array]
    takings: list[sparse.csr_array]
    hours: list[sparse.csr_array]
    report: tuple[list[int], Contents]  # the blocks' sizes, and their contents


def finish_share(finishing: Finishing, bits: int, *data: Any) -> Share:
    """Call `finish_block`, and cut its result wherever the leading `bits` of the hashes change."""
    block, keys, contents, takings, hours = finish_block(finishing, *data)
    cuts = 1 + np.flatnonzero(np.diff(leading_bits(stable_hashes(keys), bits)))
    spans = [slice(*ends) for ends in itertools.pairwise([0, *cuts.tolist(), len(keys)])] if len(keys) else []
    return Share(
        blocks=[block.take(span) for span in spans] if len(cuts) else [block][: len(spans)],
        keys=[pa.concat_arrays([keys[span]]) for span in spans],  # a slice would be sent with all its buffers
        takings=[] if takings is None else [takings[span] for span in spans],
        hours=[] if hours is None else [hours[span] for span in spans],
        report=([span.stop - span.start for span in spans], contents),
    )


def finish_block(finishing: Finishing, partials: list[Partial], addends: list[Addend], listed: Partial | None) -> Shard:
    """`listed` holds the roster's observations, which belong in the block with or without events."""
    domain = finishing.exposure.domain
    accumulator = merged(
        Sums(domain, diary=finishing.exposure.plan.diary), [*partials, listed] if listed else partials, addends
    )
    rows_read = int(accumulator.rows.sum())
    settled = accumulator.settle()
    reuse = Reuse.of(settled, accumulator.ids.size) if domain.calendar else Reuse()
    whole = accumulator.finish(keep_empty=True)
    in_sums = events_in_sums(whole, bool(domain.place))
    _check_size(whole, in_sums, finishing.events_read)
    books = balance_partial(whole, in_sums, settled, finishing.exposure.plan)
    gathered = Gathered.of(whole, domain.marks)
    total = gathered.total
    days = _all_days(total) if finishing.exposure.plan.reading.empty_days == "unwatched" else {}
    tall = gathered.sums
    settled = settled and settled | {"owner": gathered.owner[settled["owner"]]}
    events = np.bincount(gathered.owner, in_sums * gathered.known, len(total.keys))
    _check_size(tall, events, finishing.events_read)
    closures = find_closures(total, events, finishing.calendar, finishing.exposure) if finishing.calendar else None
    exposures, exposure_row = finishing.exposure.exposures(total.keys, days, closures)
    never_open = (exposures.sum(axis=1)[exposure_row] == 0) & (total.rows == 0) & (not finishing.keeps_unwatched)
    small = (events < finishing.min_events) & ~never_open
    no_unit = (events == 0) & ~small & bool(finishing.exposure.plan.reading.per)  # its rows all have a count of 0
    kept = np.flatnonzero(~small & ~never_open & ~no_unit)
    kept = kept[np.argsort(stable_hashes(total.keys)[kept], kind="stable")]
    sums, at_one_moment = block_sums(tall, gathered.rows_of(kept), domain.unmarked.basis, finishing.step / domain.unit)
    used, exposure_row = np.unique(exposure_row[kept], return_inverse=True)
    block = Block(gathered.side_by_side(sums), np.round(events[kept]), exposures[used], exposure_row)
    takings = as_matrix(total.takings, len(total.keys), domain)[kept] if finishing.exposure.plan.reading.value else None
    keys = total.keys.take(kept)
    weeks, hours = _diaries(total, kept, domain, finishing.exposure.plan.diary)
    contents = Contents(
        books=books,
        volumes=Volumes.of(block.events),
        busiest=[(block.events.max(), keys[block.events.argmax()].as_py())] if len(kept) else [],
        text_ids=_text_ids(keys, finishing.exposure.plan.reading.key_columns),
        nbytes=block.nbytes,
        rows=int(total.rows[kept].sum() + total.rows[no_unit].sum()),
        repeated_rows=rows_read - int(total.rows.sum()) - gathered.unknown_rows,
        unknown_rows=gathered.unknown_rows,
        reuse=reuse,
        small_rows=int(total.rows[small].sum()),
        small=int(small.sum()),
        empty_units=int(no_unit.sum()),
        never_open=int(never_open.sum()),
        single_moment=at_one_moment // gathered.marks,
        days_with_events=len(days.get("day", ())),
        partly_open=total.keys.take(np.intersect1d(closures.kind, kept) if closures else kept[:0]),
        activity=_activity(finishing.exposure.plan, total, settled, kept),
        weeks=weeks,
    )
    return Shard(block, keys, contents, takings, hours)


def _diaries(total: Partial, kept: Array, domain: Domain, wanted: int) -> tuple[Weeks | None, sparse.csr_array | None]:
    """Return the sample's weeks, and the hours of all the observations that are `kept`, as far as they are wanted."""
    if not (wanted and (hours := diary.hours_of(domain))):
        return None, None
    cells = diary.as_matrix(total.diary, len(total.keys))
    everyones = diary.by_hour_of_period(cells, hours)[kept] if wanted == diary.EVERYONE else None
    return Weeks.of(total.keys, cells), everyones


def _text_ids(keys: pa.Array, names: list[str]) -> list[str]:
    ids = IdColumns.of(names)
    return [name for name, values in zip(ids.names, ids.parts(keys), strict=True) if not are_plain_numbers(values)]


def _check_size(sums: Partial, events: Array, events_read: int) -> None:
    """Raise InputError for an observation over the limit. Far over it, the sums wrap round to negative numbers."""
    if events_read > MAX_COUNT and (events.max(initial=0) > MAX_COUNT or sums.dense.min(initial=0) < 0):
        raise InputError("An observation has over 10^12 events, which is the limit. Check the --count column.")


def _all_days(total: Partial) -> Table:
    """Also of the events that are in its `lasts`."""
    if not total.lasts:
        return total.days
    days = Columns()
    for table in filter(None, (total.days, as_days(total.lasts))):
        days.add(dict(table))
    return summed(days.take(), "day")


def _activity(plan: Plan, total: Partial, settled: dict[str, Array], kept: Array) -> Activity | None:
    """Rows with event ids can only be counted once they are `settled`."""
    if plan.recent is None:
        return None
    days, lasts, hours = total.days, total.lasts, total.hours
    if settled:
        columns = np.arange(len(total.keys), dtype=np.int32), settled["owner"], settled["time"], settled.get("count")
        hours = lasts = by_hour(*columns)
        days = {}
    return Activity.of(plan, total.keys, days, lasts, hours, kept)


def block_sums(total: Partial, order: Array, basis: Basis, step: float) -> tuple[Any, int]:
    """S for the keys in `order`, and how many of them have all their events at one moment."""
    if isinstance(basis, SpaceBasis):
        return _tensor_sums(total, order, basis, step), 0
    (axis,) = basis.axes
    width = axis.cells + 3
    loose_events = int(total.loose["count"].sum()) if "count" in total.loose else 0
    if total.loose and not step and are_few(max(total.rows.sum(), loose_events), len(total.keys), width):
        sums = _sparse_sums(total, order, axis)
        some = np.flatnonzero(np.diff(sums.ends))
        return sums, int(np.sum(sums.ticks[sums.ends[some]] >> 8 == sums.ticks[sums.ends[some + 1] - 1] >> 8))
    whole = _uniform_sums(total, order, width)
    filled = np.diff(whole.indptr) if sparse.issparse(whole) else np.count_nonzero(whole, axis=1)
    return _fine_sums(whole, axis, step), int(((filled > 0) & (filled <= 4)).sum())


def _tensor_sums(total: Partial, order: Array, basis: SpaceBasis, step: float) -> Any:
    """A few rows at a time, since those of small observations are sparse only once they are finished."""
    index, parts, most = np.full(len(total.keys), -1, dtype=np.int32), [], max(2**22 // basis.fine_size, 1)
    index[order] = np.arange(len(order))
    for first in range(0, max(len(order), 1), most):
        rows = np.where((index >= first) & (index < first + most), index - first, -1)
        sums, held = np.zeros((len(order[first : first + most]), basis.fine_size), np.int64), rows[total.dense_owners]
        sums[held[held >= 0]] = total.dense.reshape(-1, basis.fine_size)[held >= 0]
        if total.loose:
            tensor_sums.TensorSums.of(basis).add(
                rows[total.loose["owner"]], total.loose["tick"], total.loose.get("count"), sums
            )
        fine = sums / tensor_sums.ONE_EVENT
        parts.append(compact(fine @ basis.spreading(step) if step and basis.timed else fine))
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return compact(sparse.vstack([sparse.csr_array(part) for part in parts], format="csr"))


def _sparse_sums(total: Partial, order: Array, axis: Axis) -> SparseSums:
    index = np.full(len(total.keys), len(order), dtype=np.int64)
    index[order] = np.arange(len(order))
    bits = (axis.cells * kernels.POSITIONS).bit_length()
    events = (index << bits)[total.loose["owner"]]
    events |= total.loose["tick"]
    if "count" in total.loose:
        events = np.repeat(events, total.loose["count"])
    events = kernels.radix_sorted(events, bits + len(order).bit_length())
    ends = np.searchsorted(events, np.arange(len(order) + 1) << bits)
    ticks = (events[: ends[-1]] & (1 << bits) - 1).astype(np.int32)
    held, rows = sparse.coo_array(total.dense.reshape(-1, axis.cells + 3)), index[total.dense_owners]
    heavy = sparse.csr_array((held.data.astype(float), (rows[held.row], held.col)), (len(order) + 1, axis.cells + 3))
    weights = kernels.WEIGHTS.reshape(-1, 4).astype(float)
    return SparseSums(ends, ticks, heavy[:-1], weights, axis.from_uniform / kernels.ONE_EVENT)


def _uniform_sums(total: Partial, order: Array, width: int) -> Any:
    """The whole-number sums of the keys in `order`, dense or CSR."""
    index = np.full(len(total.keys), -1, dtype=np.int32)
    index[order] = np.arange(len(order))
    loose = total.loose or {"owner": np.zeros(0, np.int32), "tick": np.zeros(0, np.int32)}
    rows, ticks, counts = index[loose["owner"]], loose["tick"], counts_of(loose)
    dense_rows = index[total.dense_owners]
    if total.dense.size + 3 * len(rows) >= SPARSE_BELOW * len(index) * width:
        sums = np.zeros((len(order) + 1, width), dtype=np.int64)  # the last row takes those left out
        sums[dense_rows] = total.dense
        if len(rows):
            owners, counts = frozen(loose["owner"]), frozen(loose.get("count", counts[:0]))
            kernels.scatter_directly(owners, frozen(ticks), index, counts, sums.ravel(), width, kernels.WEIGHTS)
        return sums[:-1]
    by_row = np.argsort(rows.astype(np.int64) << 32 | ticks)[np.count_nonzero(rows < 0) :]
    rows, ticks, counts = rows[by_row], ticks[by_row], counts[by_row]
    values = kernels.WEIGHTS.reshape(-1, 4)[ticks % kernels.POSITIONS] * counts[:, None]
    columns = (ticks // kernels.POSITIONS)[:, None] + np.arange(4, dtype=np.int32)
    ends = 4 * np.searchsorted(rows, np.arange(len(order) + 1)).astype(np.int32)
    sums = sparse.csr_array((values.ravel(), columns.ravel(), ends), shape=(len(order), width))
    sums.sum_duplicates()
    if len(dense_rows):
        held = sparse.coo_array(total.dense[dense_rows >= 0])
        sums = sums + sparse.csr_array((held.data, (dense_rows[dense_rows >= 0][held.row], held.col)), shape=sums.shape)
    sums.eliminate_zeros()
    return sums


def _fine_sums(whole: Any, axis: Axis, step: float) -> Any:
    """S from whole-number sums on the uniform basis. Clamping the ends can turn rounding into tiny negatives."""
    change = axis.from_uniform / kernels.ONE_EVENT
    if sparse.issparse(whole):
        sums = whole @ change
        np.maximum(sums.data, 0, out=sums.data)
        sums.sort_indices()
    else:
        sums = whole[:, : axis.fine_size] / kernels.ONE_EVENT
        ends = np.unique(np.r_[0:3, axis.fine_size - 3 : axis.fine_size])
        rows = np.unique(np.r_[0:3, axis.cells : axis.cells + 3, ends])
        sums[:, ends] = np.maximum(whole[:, rows] @ change[rows][:, ends].toarray(), 0)
    return compact(sums @ axis.spreading(step) if step else sums)
