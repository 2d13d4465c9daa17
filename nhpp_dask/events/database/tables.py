"""A slice of a database's rows, as a table for the reader."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from nhpp_dask.events.database.arriving import as_chunk
from nhpp_dask.events.database.extract import UNORDERED, Extract, Slice
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.parquet import RowFilter
from nhpp_dask.events.tally import Tally


@dataclass(frozen=True)
class SliceTable:
    """Its rows are streamed from the database, unless they have been `fetched` already."""

    extract: Extract
    part: Slice
    fetched: Callable[[], Iterable[pa.RecordBatch]] | None = None

    @property
    def name(self) -> str:
        return self.extract.relation.name

    @property
    def has_dates(self) -> bool:
        """Whether its times are known to be dates, even if this slice has only the odd ones."""
        return self.extract.is_iso_text

    def whole(self) -> "SliceTable":
        """Only text that is in no order needs other rows to tell its day from its month."""
        return self if self.part.ordered else replace(self, part=UNORDERED, fetched=None)

    def describe_row(self, wanted: Wanted, row: int) -> str:
        """A database's rows have no numbers."""
        return "in one row"

    def chunks(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
        extract = self.extract
        columns = {name: extract.columns[name] for name in wanted.required}
        for batch in self.fetched() if self.fetched else extract.relation.batches(columns, extract.where(self.part)):
            tally.bytes_read += batch.nbytes
            if not self.part.ordered and extract.time in columns and batch[extract.time].null_count < len(batch):
                tally.notes.setdefault("unordered_times", self.name)
            yield as_chunk(batch, columns)
