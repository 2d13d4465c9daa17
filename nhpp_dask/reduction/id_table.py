"""A growing table of keys, each with a row number."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.fingerprints import buffers
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction import kernels

KEYS_AT_ONCE = 2**18


def stable_hashes(keys: pa.Array) -> Array:
    """A 64-bit hash of each string, never 0, and the same in every process and release."""
    hashes = np.empty(len(keys), dtype=np.uint64)
    kernels.hash_text(*buffers(keys), hashes)
    return hashes


def leading_bits(hashes: Array, bits: int) -> Array:
    """Which of 2^bits blocks each belongs to."""
    return hashes >> np.uint64(64 - bits) if bits else np.zeros_like(hashes)


def grown(array: Array, size: int, fill: int = 0) -> Array:
    """`array` with room for `size` rows. Memory that is never written costs nothing."""
    if size <= len(array):
        return array
    larger = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), dtype=array.dtype)
    larger[: len(array)] = array
    if fill:
        larger[len(array) :] = fill
    return larger


class IdTable:
    def __init__(self) -> None:
        self.size = 0
        self._table = np.zeros(0, dtype=np.uint64)
        self._ends = np.zeros(1, dtype=np.int64)
        self._text = np.zeros(0, dtype=np.uint8)

    @property
    def keys(self) -> pa.Array:
        return pa.Array.from_buffers(
            pa.large_string(), self.size, [None, pa.py_buffer(self._ends), pa.py_buffer(self._text)]
        )

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + 8 * self.size + int(self._ends[self.size])

    def rows(self, keys: pa.Array) -> Array:
        """The row of each key, new or not. A part at a time, so that the table stays small if they mostly repeat."""
        (offsets, data), rows, first = buffers(keys), np.empty(len(keys), dtype=np.int32), 0
        while first < len(keys):
            last = min(first + max(self.size // 4, 2**13), len(keys))
            self._make_room(self.size + last - first, int(offsets[last] - offsets[first]))
            self._enter(offsets[first : last + 1], data, rows[first:last])
            first = last
        return rows

    def _make_room(self, most: int, more_text: int) -> None:
        self._ends, self._text = grown(self._ends, most + 1), grown(self._text, int(self._ends[self.size]) + more_text)
        if 3 * most > len(self._table):
            self._table = np.zeros(1 << (4 * most).bit_length(), dtype=np.uint64)
            known, rows, self.size = buffers(self.keys), np.empty(self.size, dtype=np.int32), 0
            self._enter(*known, rows)

    def _enter(self, offsets: Array, data: Array, rows: Array) -> None:
        self.size = kernels.intern(offsets, data, self._table, self._ends, self._text, self.size, rows)


def rows_of(keys: pa.Array, among: pa.Array) -> pa.Array:
    """As Arrow's `index_in` for distinct text, whose hash table would take several times the memory."""
    if not len(among):
        return pa.nulls(len(keys), pa.int32())
    known = stable_hashes(among)
    order, rows = np.argsort(known), np.empty(len(keys), np.int32)
    known.sort()
    if (known[1:] == known[:-1]).any():
        return pc.index_in(keys, among)
    for first in range(0, len(keys), KEYS_AT_ONCE):
        some = keys[first : first + KEYS_AT_ONCE]
        wanted = stable_hashes(some)
        found, rising = np.empty(len(some), np.intp), np.argsort(wanted)
        found[rising] = order[np.minimum(np.searchsorted(known, wanted[rising]), len(known) - 1)]
        same = pc.equal(among.take(found), some).to_numpy(zero_copy_only=False)
        rows[first : first + len(some)] = np.where(same, found, -1)
    return pa.array(rows, mask=rows < 0)
