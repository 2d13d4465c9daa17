"""Several days that came in one stream, in any order, set aside on disk until each day can be read by itself."""

import bisect
import itertools
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.database.arriving import in_full_batches, typed
from nhpp_dask.events.database.extract import Extract, Slice


class Spool:
    """For slices in the order of time. The file has no name, so it cannot outlive the process."""

    def __init__(self, extract: Extract, slices: Sequence[Slice]) -> None:
        self.extract = extract
        self.edges = [_edge(extract, part) for part in slices[1:]]
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.pieces: dict[int, list[tuple[int, int]]] = defaultdict(list)  # where each slice's rows are
        self.rows = [0] * len(slices)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def add(self, batch: pa.RecordBatch) -> None:
        for place, piece in self._by_slice(batch):
            offset = self.file.seek(0, os.SEEK_END)
            with pa.ipc.new_stream(self.file, piece.schema) as stream:
                stream.write_batch(piece)
            self.pieces[place].append((offset, self.file.tell() - offset))
            self.rows[place] += len(piece)

    def batches(self, place: int) -> Iterator[pa.RecordBatch]:
        return in_full_batches((self._read(*piece) for piece in self.pieces[place]), list(self.extract.columns))

    def _read(self, offset: int, size: int) -> pa.RecordBatch:
        self.file.seek(offset)
        return pa.ipc.open_stream(self.file.read(size)).read_next_batch()

    def _by_slice(self, batch: pa.RecordBatch) -> Iterator[tuple[int, pa.RecordBatch]]:
        if not self.edges:
            yield 0, batch
            return
        key = self.extract.time or ""
        times = typed(batch[key], self.extract.columns[key])
        if pa.types.is_floating(times.type):
            times = times.cast(pa.float64())
        first, last = map(self._place_of, pc.min_max(times).values())
        if first == last:
            yield first, batch
            return
        passed = np.zeros(len(batch), np.min_scalar_type(last - first + 1))
        for edge in self.edges[first:last]:
            passed += pc.greater_equal(times, edge).to_numpy(zero_copy_only=False)
        if (passed[1:] < passed[:-1]).any():
            order = np.argsort(passed, kind="stable")
            batch = batch.take(order)
            passed = passed[order]
        starts = np.searchsorted(passed, np.arange(last - first + 2, dtype=passed.dtype))
        for place, (start, end) in enumerate(itertools.pairwise(starts), first):
            if start < end:
                yield place, batch[start:end]

    def _place_of(self, time: pa.Scalar) -> int:
        return bisect.bisect_left(self.edges, True, key=lambda edge: pc.less(time, edge).as_py())


def _edge(extract: Extract, part: Slice) -> pa.Scalar:
    """Arrow will not compare a float with a whole number that it cannot hold exactly."""
    assert extract.scale and extract.time
    value, column = extract.scale.value(part.low or 0), extract.columns[extract.time]
    return pa.scalar(float(value) if pa.types.is_floating(column.kind) and not column.is_decimal_text else value)
