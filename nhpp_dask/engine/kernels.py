"""The compiled loops of the reduction. Indices are unsigned where it matters, which spares the check for negatives."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nhpp_dask.compiled import kernel
from nhpp_dask.model.basis import Array

POSITIONS = 256  # places within a cell; a *tick* is cell × POSITIONS + place
ONE_EVENT = 2**20  # the sum of an event's four weights
GROUP = 64  # dense rows that share a buffer, few enough to stay in cache while it is emptied
U = np.uint64


def _weight_table() -> Array:
    """The four uniform B-splines at the middle of each place, as whole numbers with a constant sum."""
    x = (np.arange(POSITIONS) + 0.5) / POSITIONS
    exact = np.stack([(1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (1 - x) ** 3 - 6 * (1 - x) ** 2 + 4, x**3], axis=1) / 6
    table = np.round(exact * ONE_EVENT).astype(np.int64)
    table[np.arange(POSITIONS), table.argmax(axis=1)] += ONE_EVENT - table.sum(axis=1)
    return table.ravel()


WEIGHTS = _weight_table()


def frozen(array: Array, dtype: Any = None) -> Array:
    """A read-only view. Arrow's arrays are read-only, and Numba would compile again for writable ones."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _vector_add(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """target[at:at + 4] += source[start:start + 4] in one instruction, which Numba does not find by itself."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def address(array: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            return builder.bitcast(builder.gep(data, [args[array + 1]]), ir.VectorType(ir.IntType(64), 4).as_pointer())

        into = address(0)
        builder.store(builder.add(builder.load(into, align=8), builder.load(address(2), align=8)), into, align=8)

    return types.void(target, at, source, start), emit


_add_four: Any = intrinsic(_vector_add)


@kernel
def hash_text(offsets: Array, data: Array, out: Array) -> None:
    """FNV-1a with a final mix. Block membership and stored state rest on these values, so they must never change."""
    for i in range(len(out)):
        h = U(0xCBF29CE484222325)
        for j in range(offsets[i], offsets[i + 1]):
            h = (h ^ U(data[U(j)])) * U(0x100000001B3)
        h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
        h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
        out[i] = (h ^ (h >> U(32))) | U(1)


@kernel
def intern(
    offsets: Array, data: Array, hashes: Array, table: Array, known: Array, ends: Array, text: Array, n: int, out: Array
) -> int:
    """Give each string its row in an open-addressed table of `n` strings, adding new ones. Returns the new size."""
    mask = U(len(table) - 1)
    for i in range(len(out)):
        first, length = offsets[i], offsets[i + 1] - offsets[i]
        at = (hashes[i] >> U(1)) & mask
        while True:
            row = table[at] - 1
            if row < 0:
                row, table[at], known[n], ends[n + 1] = n, n + 1, hashes[i], ends[n] + length
                for j in range(length):
                    text[U(ends[n] + j)] = data[U(first + j)]
                n += 1
                break
            if known[row] == hashes[i] and ends[row + 1] - ends[row] == length:
                different = 0
                for j in range(length):
                    different |= text[U(ends[row] + j)] ^ data[U(first + j)]
                if not different:
                    break
            at = (at + U(1)) & mask
        out[i] = row
    return n


@kernel
def count_codes(codes: Array, out: Array) -> None:
    for code in codes:
        out[U(code)] += 1


@kernel
def to_ticks(times: Array, origin: float, length: float, periodic: bool, ticks: int, out: Array) -> None:
    """Microseconds are exact as floats for 285 years from the origin, so the same time always gets the same tick."""
    scale, turn = ticks / length, 1.0 / length if periodic else 0.0
    for i in range(len(times)):
        x = np.float64(times[i]) - origin
        x -= np.floor(x * turn) * length
        if periodic:
            x += length * ((x < 0.0) - np.float64(x >= length))
        out[i] = np.int32(min(max(x * scale, 0.0), ticks - 1.0))


@kernel
def drain(buffer: Array, count: int, sums: Array, base: int, weights: Array) -> None:
    for i in range(count):
        packed = U(buffer[i])
        _add_four(sums, U(base) + (packed >> U(8)), weights, (packed & U(255)) << U(2))


@kernel
def scatter(
    codes: Array, ticks: Array, slots: Array, buffers: Array, fill: Array, sums: Array, width: int, weights: Array
) -> None:
    """Add each event whose code has a slot to that row of `sums`, by way of its group's buffer."""
    size = buffers.shape[1]
    for i in range(len(codes)):
        slot = slots[U(codes[i])]
        if slot >= 0:
            group = U(slot) // U(GROUP)
            at = fill[group]
            buffers[group, U(at)] = (U(slot) % U(GROUP) * U(width) << U(8)) + U(ticks[i])
            fill[group] = at + 1
            if at + 1 == size:
                drain(buffers[group], size, sums, np.int64(group) * GROUP * width, weights)
                fill[group] = 0


@kernel
def scatter_counts(slots: Array, ticks: Array, counts: Array, sums: Array, weights: Array) -> None:
    """The same without buffers, for rows that each stand for several events."""
    for i in range(len(slots)):
        if slots[i] >= 0:
            cell, place = ticks[i] >> 8, ticks[i] & 255
            for j in range(4):
                sums[slots[i], cell + j] += counts[i] * weights[4 * place + j]
