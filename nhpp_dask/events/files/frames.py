"""Tables that are in memory already: pandas frames, and whatever offers Arrow's stream interface."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, Wanted, flattened, plain_array
from nhpp_dask.events.files.parquet import BATCH_ROWS, RowFilter
from nhpp_dask.events.tally import Tally


def is_dask(frame: Any) -> bool:
    return hasattr(frame, "to_delayed")


@dataclass(frozen=True)
class FrameTable:
    """`frame` is a pandas frame or an Arrow table."""

    frame: Any = field(repr=False)
    name: str = "the data frame"

    @classmethod
    def of(cls, frame: Any, name: str = "the data frame") -> "FrameTable":
        """A stream may be good for one reading only, so it is taken in whole."""
        if is_dask(frame):
            frame = frame.compute()
        if hasattr(frame, "iloc"):
            return cls(frame, name)
        try:
            table = frame.toArrow() if hasattr(frame, "toArrow") else pa.table(frame)  # Spark's stream fails on times
        except MemoryError:
            raise
        except Exception as error:  # each library has exceptions of its own
            raise InputError(
                f"Cannot turn {name} into Arrow ({error!r}). Write it as Parquet, and give that."
            ) from None
        return cls(flattened(table), name)

    def whole(self) -> "FrameTable":
        return self

    def describe_row(self, wanted: Wanted, row: int) -> str:
        return f"row {row + 1}"

    def chunks(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
        arrow = isinstance(self.frame, pa.Table)
        frame = self.frame if arrow else _with_index(self.frame)
        indices = wanted.locate(frame.column_names if arrow else [str(name) for name in frame.columns], [], self.name)
        for first in range(0, len(frame), BATCH_ROWS):
            rows = slice(first, first + BATCH_ROWS)
            columns = {
                name: plain_array(frame.column(index)[rows] if arrow else _from_pandas(frame.iloc[rows, index]))
                for name, index in indices.items()
            }
            yield Chunk(columns, min(len(frame) - first, BATCH_ROWS), first)


def _with_index(frame: Any) -> Any:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _from_pandas(series: Any) -> pa.Array | pa.ChunkedArray:
    import pandas as pd

    series = series.astype("string") if isinstance(series.dtype, pd.PeriodDtype) else series
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        return pa.array(series.map(str, na_action="ignore").astype(object), pa.string(), from_pandas=True)
