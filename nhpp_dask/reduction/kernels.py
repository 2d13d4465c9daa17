"""The compiled loops of the reduction. Indices are unsigned where it matters, which spares the check for negatives."""

from typing import Any

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.events.fingerprints import hashed, mixed, word_at
from nhpp_dask.intrinsics import add_four, prefetch
from nhpp_dask.model.arrays import Array

POSITIONS = 256  # offsets within a cell; a *tick* is cell × POSITIONS + offset
ONE_EVENT = 2**20  # the sum of an event's four weights
GROUP = 64  # dense rows that share a buffer, few enough to stay in cache while it is emptied
DIGIT_BITS = 11  # of a radix sort
U = np.uint64


def _weight_table() -> Array:
    """The four uniform B-splines at the middle of each offset, as whole numbers with a constant sum."""
    x = (np.arange(POSITIONS) + 0.5) / POSITIONS
    exact = np.stack([(1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (1 - x) ** 3 - 6 * (1 - x) ** 2 + 4, x**3], axis=1) / 6
    table = np.round(exact * ONE_EVENT).astype(np.int64)
    table[np.arange(POSITIONS), table.argmax(axis=1)] += ONE_EVENT - table.sum(axis=1)
    return table.ravel()


WEIGHTS = _weight_table()


@kernel
def hash_text(offsets: Array, data: Array, out: Array) -> None:
    """FNV-1a with a final mix. Block membership, and so the order of sums, rests on these values.

    It starts again after a key's mark, so that all the marks of an observation go to one block.
    """
    for i in range(len(out)):
        h = U(0xCBF29CE484222325)
        for j in range(offsets[i], offsets[i + 1]):
            h = U(0xCBF29CE484222325) if data[U(j)] == 0x1E else (h ^ U(data[U(j)])) * U(0x100000001B3)
        h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
        h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
        out[i] = (h ^ (h >> U(32))) | U(1)


@kernel
def intern(offsets: Array, data: Array, table: Array, ends: Array, text: Array, n: int, out: Array) -> int:
    """Give each string its row in an open-addressed table of `n` strings, adding new ones. Returns the new size.

    An entry is two words: up to eight bytes themselves, or the hash of more; then the length, and the row plus one.
    Strings go a few dozen at a time, so that their entries are on their way from memory together.
    """
    mask, marks, indices = U(len(table) - 2), np.empty(64, np.uint64), np.empty(64, np.uint64)
    for begin in range(0, len(out), 64):
        for i in range(begin, min(begin + 64, len(out))):
            first, length = np.int64(offsets[i]), np.int64(offsets[i + 1] - offsets[i])
            marks[i - begin] = word_at(data, first, length) if length <= 8 else hashed(data, first, length)
            indices[i - begin] = mixed(marks[i - begin]) & mask
            prefetch(table, indices[i - begin])
        for i in range(begin, min(begin + 64, len(out))):
            first, length, at = np.int64(offsets[i]), np.int64(offsets[i + 1] - offsets[i]), indices[i - begin]
            while True:
                row: Any = np.int64(table[at + U(1)] & U(0xFFFFFFFF)) - 1
                if row < 0:
                    row, table[at], table[at + U(1)] = n, marks[i - begin], U(length << 32 | n + 1)
                    for j in range(length):
                        text[U(ends[n] + j)] = data[U(first + j)]
                    ends[n + 1] = ends[n] + length
                    n += 1
                    break
                if table[at] == marks[i - begin] and table[at + U(1)] >> U(32) == length:
                    different = U(0)
                    for j in range(0, length if length > 8 else 0, 8):
                        different |= word_at(text, ends[row] + j, length - j) ^ word_at(data, first + j, length - j)
                    if not different:
                        break
                at = (at + U(2)) & mask
            out[i] = row
    return n


@kernel
def merge_repeats(rows: tuple[Array, ...], out: tuple[Array, ...], table: Array) -> tuple[int, bool]:
    """Merge the rows with one owner and event into the first of them. `out` may be `rows`, and `count` may be empty.

    A `table` of zeros finds them anywhere, and an empty one only as neighbours. Returns how many are left, and
    whether any lasts for a while. Until one does, the ends are not written, which spares their memory.
    """
    (owner, event, time, until, count), (owners, events, times, ends, counts) = rows, out
    mask, kept, lasting = U(len(table) - 1), 0, False
    for i in range(len(owner)):
        found = kept - 1 if kept and event[i] == events[kept - 1] and owner[i] == owners[kept - 1] else -1
        if found < 0 and len(table) and event[i]:
            if i + 16 < len(owner):
                prefetch(table, ((event[i + 16] + U(owner[i + 16])) * U(0x9E3779B97F4A7C15) >> U(32)) & mask)
            mark = (event[i] + U(owner[i])) * U(0x9E3779B97F4A7C15)
            at = (mark >> U(32)) & mask
            while table[at]:
                seen: Any = np.int64(table[at] & U(0xFFFFFFFF)) - 1
                if table[at] >> U(32) == mark & U(0xFFFFFFFF) and events[seen] == event[i] and owners[seen] == owner[i]:
                    found = seen
                    break
                at = (at + U(1)) & mask
            else:
                table[at] = mark << U(32) | U(kept + 1)
        new = found < 0 or not event[i]
        if not lasting and (until[i] != time[i] or (not new and time[i] != times[found])):
            lasting = True
            for j in range(kept):
                ends[j] = times[j]
        if new:
            if lasting:
                ends[kept] = until[i]
            if len(count):
                counts[kept] = count[i]
            owners[kept], events[kept], times[kept] = owner[i], event[i], time[i]
            kept += 1
            continue
        if len(count) and time[i] <= times[found]:
            counts[found] = count[i] if time[i] < times[found] else max(count[i], counts[found])
        if lasting:
            times[found], ends[found] = min(times[found], time[i]), max(ends[found], until[i])
    return kept, lasting


@kernel
def deal(parts: Array, firsts: Array, values: Array, out: Array) -> None:
    """A counting sort. `firsts` are where each part begins in `out`, and are used up."""
    for i in range(len(parts)):
        out[U(firsts[U(parts[i])])] = values[i]
        firsts[U(parts[i])] += 1


@kernel
def radix_sorted(values: Array, bits: int) -> Array:
    """For numbers from 0 to 2^bits, which are overwritten. NumPy's sort takes four times as long on some processors."""
    spare, mask = np.empty_like(values), (1 << DIGIT_BITS) - 1
    for shift in range(0, bits, DIGIT_BITS):
        firsts = np.zeros(mask + 2, np.int64)
        for value in values:
            firsts[U(value >> shift & mask) + U(1)] += 1
        for digit in range(mask):
            firsts[digit + 1] += firsts[digit]
        for value in values:
            at = U(value >> shift & mask)
            spare[U(firsts[at])] = value
            firsts[at] += 1
        values, spare = spare, values
    return values


@kernel
def count_codes(codes: Array, out: Array) -> None:
    for code in codes:
        out[U(code)] += 1


@kernel
def add_to_cells(rows: Array, values: Array, low: int, counts: Array, cells: Array) -> None:
    """The first column is for the value `low`."""
    for i in range(len(rows)):
        cells[U(rows[i]), U(values[i] - low)] += counts[i]


@kernel
def list_cells(cells: Array, low: int, rows: Array, values: Array, counts: Array) -> Any:
    """The other way, for the cells that are not 0. Returns how many. The columns need room for one more."""
    size = U(0)
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            rows[size], values[size], counts[size] = row, column + low, cells[row, column]
            size += U(cells[row, column] != 0)
    return np.int64(size)


@kernel
def to_ticks(times: Array, origin: float, length: float, periodic: bool, ticks: int, out: Array) -> None:
    """Microseconds are exact as floats for 285 years from the origin, so the same time always gets the same tick."""
    scale, turn, wrap, last = ticks / length, periodic / length, periodic * length, ticks - 1.0
    for i in range(len(times)):  # with no branches and no min or max, so that it is vectorised
        x = float(times[i]) - origin
        x -= np.floor(x * turn) * length
        x = x + wrap if x < 0.0 else x
        x = (x - wrap if x >= length else x) * scale
        x = x if x > 0.0 else 0.0
        out[i] = np.int32(x if x < last else last)


@kernel
def drain(buffers: Array, size: int, group: int, count: int, sums: Array, width: int, weights: Array) -> None:
    """Add the first `count` events of a group's buffer to its rows."""
    base = U(group * GROUP * width)
    if count == size:
        for j in range(0, GROUP * width, 8):
            prefetch(sums, base + U(j))
    for i in range(group * size, group * size + count):
        packed = U(buffers[U(i)])
        add_four(sums, base + (packed >> U(8)), weights, (packed & U(255)) << U(2))


@kernel
def scatter(
    codes: Array, ticks: Array, slots: Array, buffers: Array, fill: Array, sums: Array, width: int, weights: Array
) -> None:
    """Add each event whose code has a slot to that row of `sums`, by way of its group's part of `buffers`."""
    size = len(buffers) // len(fill)
    for i in range(len(codes)):
        slot = slots[U(codes[i])]
        if slot >= 0:
            group = U(slot) // U(GROUP)
            count = fill[group]
            at = group * U(size) + U(count)
            prefetch(buffers, at + U(24))
            buffers[at] = (U(slot) % U(GROUP) * U(width) << U(8)) + U(ticks[i])
            fill[group] = count + 1
            if count + 1 == size:
                drain(buffers, size, np.int64(group), size, sums, width, weights)
                fill[group] = 0


@kernel
def set_aside(codes: Array, ticks: Array, owners: Array, kept_owners: Array, kept_ticks: Array) -> Any:
    """Keep the events whose code has an owner other than −1. Returns how many."""
    kept = U(0)
    for i in range(len(codes)):
        owner = owners[U(codes[i])]
        kept_owners[kept], kept_ticks[kept] = owner, ticks[i]
        kept += U(owner >= 0)
    return np.int64(kept)


@kernel
def scatter_directly(
    codes: Array, ticks: Array, slots: Array, counts: Array, sums: Array, width: int, weights: Array
) -> None:
    """The same without buffers: for a few rows, and for events that have `counts`, which is otherwise empty."""
    for i in range(len(codes)):
        slot = slots[U(codes[i])]
        if slot >= 0:
            at, offset = U(slot) * U(width) + (U(ticks[i]) >> U(8)), (U(ticks[i]) & U(255)) << U(2)
            if len(counts):
                for j in range(4):
                    sums[at + U(j)] += counts[i] * weights[offset + U(j)]
            else:
                add_four(sums, at, weights, offset)
