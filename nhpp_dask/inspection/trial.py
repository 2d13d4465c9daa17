"""Trying the suggested command on the sample, with a run's own reader and checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, Wanted
from nhpp_dask.events.files.parquet import RowFilter
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.inspection.advice import Flags
from nhpp_dask.inspection.sample import Sample, Stretch
from nhpp_dask.notices import Code, Notice
from nhpp_dask.progress import hushed
from nhpp_dask.reduction.passes import PassOutcome, Request, TableItem, read_items
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.sources import FileSource
from nhpp_dask.reduction.unlisted import Unlisted
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.settings.validation import validate

_REPEATED = ("id", "time", "alias")
# A sample has gaps of its own, and cannot show these.
_OF_THE_WHOLE: set[Code] = {"empty_days", "part_days", "partly_watched", "thin_window", "short_window", "stray_dates"}


@dataclass(frozen=True)
class _Sampled:
    """Some stretches as a table. The `whole` sample settles what one stretch cannot, such as the order of a date."""

    stretches: list[Stretch]
    sample: Sample

    @property
    def name(self) -> str:
        return self.stretches[0].table.name

    def whole(self) -> "_Sampled":
        return replace(self, stretches=self.sample.stretches)

    def describe_row(self, wanted: Wanted, row: int) -> str:
        return "a row of the sample"

    def chunks(self, wanted: Wanted, selection: RowFilter, tally: Tally) -> Iterator[Chunk]:
        for stretch in self.stretches:
            yield replace(stretch.chunk, columns={name: stretch.chunk.columns[name] for name in wanted.required})


@dataclass(frozen=True)
class _SampleSource(Unlisted):
    sample: Sample
    name: str = "the sample"
    needs_processes: bool = False

    def notices(self, plan: Plan) -> list[Notice]:
        return FileSource(self.name, self.sample.listing).of_hidden_files(plan) + self.sample.listing.notices

    def some_rows(self, plan: Plan) -> Chunk | None:
        return self.sample.stretches[0].chunk

    def check_visible(self, executor: Executor) -> None:
        """It is in this process."""

    def read(self, executor: Executor, request: Request) -> tuple[list[Any], PassOutcome]:
        tables = [_Sampled([stretch], self.sample) for stretch in self.sample.stretches]
        return read_items(executor, request, [TableItem(table) for table in tables])


def trial(sample: Sample, flags: Flags) -> list[str]:
    """What a run with these flags has to say of the sample, under a line that introduces it."""
    try:
        notices = _notices(sample, flags)
    except InputError as error:
        return [f"Tried on the sample, the command stops: {error}"]
    notices = [notice for notice in notices if sample.whole or notice.code not in _OF_THE_WHOLE]
    stops = [f"- {notice.refusal}" for notice in notices if notice.stops]
    others = [f"- {notice.message}" for notice in notices if not notice.stops]
    parts = {"Tried on the sample, the command stops:": stops, "Tried on the sample, the command warns:": others}
    return [line for heading, lines in parts.items() if lines for line in (heading, *lines)]


def _notices(sample: Sample, flags: Flags) -> list[Notice]:
    values: dict[str, Any] = {}
    for flag, value in flags:
        key = flag.removeprefix("--").replace("-", "_")
        values[key] = [*values.get(key, ()), value] if key in _REPEATED else value
    splines = validate(Splines, {"period": values.pop("period", None)})
    with hushed(True):
        data = reduce_source(Executor(), _SampleSource(sample), validate(Reading, values), Window(), splines)
    return data.account.notices
