"""A growing table of keys, each with a row number and a stable hash."""

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen
from nhpp_dask.model.basis import Array
from nhpp_dask.reduction import kernels


def _buffers(keys: pa.Array) -> tuple[Array, Array]:
    _, offsets, data = keys.buffers()
    ends = np.frombuffer(offsets, np.int64, len(keys) + 1, 8 * keys.offset) if len(keys) else np.zeros(1, np.int64)
    return frozen(ends), frozen(np.frombuffer(data or b"", np.uint8))


def stable_hashes(keys: pa.Array) -> Array:
    """A 64-bit hash of each string, never 0, and the same in every process and release."""
    hashes = np.empty(len(keys), dtype=np.uint64)
    kernels.hash_text(*_buffers(keys), hashes)
    return hashes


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
        self._table = np.zeros(0, dtype=np.int32)
        self._hashes = np.zeros(0, dtype=np.uint64)
        self._ends = np.zeros(1, dtype=np.int64)
        self._text = np.zeros(0, dtype=np.uint8)

    @property
    def keys(self) -> pa.Array:
        return pa.Array.from_buffers(
            pa.large_string(), self.size, [None, pa.py_buffer(self._ends), pa.py_buffer(self._text)]
        )

    @property
    def hashes(self) -> Array:
        return self._hashes[: self.size]

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + 16 * self.size + int(self._ends[self.size])

    def rows(self, keys: pa.Array) -> Array:
        """The row of each key, new or not."""
        offsets, data = _buffers(keys)
        most = self.size + len(keys)
        self._hashes, self._ends = grown(self._hashes, most), grown(self._ends, most + 1)
        self._text = grown(self._text, int(self._ends[self.size] + offsets[-1] - offsets[0]))
        if 3 * most >= 2 * len(self._table):
            self._table = np.zeros(1 << (3 * most + 16).bit_length(), dtype=np.int32)
            known, self.size = (*_buffers(self.keys), self.hashes), 0
            self._enter(*known)
        return self._enter(offsets, data, stable_hashes(keys))

    def _enter(self, offsets: Array, data: Array, hashes: Array) -> Array:
        rows = np.empty(len(hashes), dtype=np.int32)
        self.size = kernels.intern(
            offsets, data, hashes, self._table, self._hashes, self._ends, self._text, self.size, rows
        )
        return rows
