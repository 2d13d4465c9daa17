"""What every command that reads events does: list, connect, and in the end write a run."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from nhpp_dask import storage
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.publishing import check_can_publish, date_of_end, publish_run, stated_date
from nhpp_dask.commands.settings_used import command_of, settings_as_used
from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.heap import give_back_freed_memory
from nhpp_dask.engine.sharing import sharing_with
from nhpp_dask.events.side.names import Names, read_names
from nhpp_dask.events.window import describe_moment, period_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import Model
from nhpp_dask.notices import stop_unless_accepted
from nhpp_dask.progress import Stopwatch, log, signs_of_life
from nhpp_dask.reduction.attributes import Attributes, read_attributes
from nhpp_dask.reduction.diary import SAMPLED
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.sources import Source, source_of
from nhpp_dask.report import spreadsheet
from nhpp_dask.results.building import build_run
from nhpp_dask.results.fits import advice
from nhpp_dask.results.placing import Placement, apply_model
from nhpp_dask.results.profiles import check_has_hours, profiles_section, with_blend
from nhpp_dask.results.rows import fetch_to_driver
from nhpp_dask.results.run import Run
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Group, Summary
from nhpp_dask.runs.checkpoint import Checkpoints
from nhpp_dask.runs.folder import LEAST_BYTES, LEAST_BYTES_EACH, Content, check_room, write_folder
from nhpp_dask.runs.stored import files_of, open_rows
from nhpp_dask.runs.written import PAGE
from nhpp_dask.settings.jobs import Compute, Job, Profiling, Replacing
from nhpp_dask.settings.model import Exact, Fitting, Splines
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.storage.stores import Changed

T = TypeVar("T")
RELISTINGS = 2


@dataclass
class Session:
    job: Job
    source: Source
    executor: Executor
    stopwatch: Stopwatch
    attributes: Attributes | None = None
    names: Names | None = None
    checkpoints: Checkpoints | None = None
    blend_weights: Array | None = None  # for the profiles, if they are not to be learnt
    snapshot: ExitStack = field(default_factory=ExitStack)  # which holds a database's view of the events

    @property
    def diary(self) -> int:
        """How many observations' weeks a reading is to keep apart, for the weights of the profiles."""
        return SAMPLED if self.job.part(Profiling).profile_flag else 0

    def reduce(self, diary: int = 0, reads_again: bool = False) -> Reduced:
        with self.stopwatch.stage("reduce"):
            groups = self.job.part(Reading), self.job.part(Window), self.job.part(Splines)
            return self.read(
                lambda source: reduce_source(self.executor, source, *groups, diary or self.diary), reads_again
            )

    def read(self, reduce: Callable[[Source], Reduced], reads_again: bool = False) -> Reduced:
        """Reduce and check the events. Their snapshot is let go, unless they may have to be read again."""
        data = self.retry_if_files_change(reduce)
        self.check_reading(data)
        may_be_lost = data.block_keys.executor.has_workers
        if not (reads_again or may_be_lost or self.job.part(Exact).exact):
            self.snapshot.close()
        return data

    def check_reading(self, data: Reduced) -> None:
        """Raise if a check stops the run, or its results have no room. Every command asks once it has read."""
        stop_unless_accepted(data.account.notices, data.account.reading.accept)
        if not stated_date(self.job):
            end = data.account.reading.time and describe_moment(data.account.end, data.domain.calendar)
            check_can_publish(self.job, data.account.reading.key_columns, date_of_end(end))
        if self.job.out:
            check_room(storage.absolute(self.job.out), LEAST_BYTES + LEAST_BYTES_EACH * len(data))
        if flag := self.job.part(Profiling).profile_flag:
            check_has_hours(flag, 24 * data.domain.clock_days, bool(data.domain.place))

    def take_snapshot(self, source: Source) -> None:
        """Read this source from now on, as it is at this moment."""
        self.snapshot.close()
        self.source = self.snapshot.enter_context(source.in_snapshot())

    def retry_if_files_change(self, reduce: Callable[[Source], T]) -> T:
        """Call `reduce`. If a file or a table is replaced meanwhile, list the events again and start afresh."""
        for _ in range(RELISTINGS):
            try:
                return reduce(self.source)
            except Changed:
                log.info("the events have changed since they were listed, so the reading starts again")
                self.take_snapshot(_source(self.job))
        return reduce(self.source)

    def checkpoint(self, data: Reduced, folder: str | None = None) -> Checkpoints | None:
        """Return where EM keeps its state. A job that saves nothing keeps none."""
        if self.job.out:
            folder = folder or Checkpoints.beside(storage.absolute(self.job.out))
            self.checkpoints = Checkpoints(folder, data, self.job.part(Fitting).model_dump_json())
        return self.checkpoints

    def apply_model(
        self, data: Reduced, model: Model, classes: Classes | None = None, units: Array | None = None
    ) -> Placement:
        """Apply a model, as `results.placing.apply_model` does, and let it make profiles if the job needs any."""
        with self.stopwatch.stage("diagnose"):
            give_back_freed_memory()
            placement = apply_model(data, model, self.job.part(Exact).exact, classes, units)
            return with_blend(placement, self.blend_weights) if self.diary else placement

    def finish(self, placement: Placement, sections: Sequence[Section]) -> Outcome:
        """Build the run, save it, and write it to the job's database if it has one."""
        run = self.save(self.build(placement, sections))
        publish_run(self.job, run)
        return Outcome(run)

    def build(self, placement: Placement, sections: Sequence[Section], earlier: Sequence[Group] = ()) -> Run:
        """Return the run, with the command's own `sections`. Its groups keep the names of `earlier` ones."""
        job, fitted = self.job, placement.fitted
        resumed = bool(self.checkpoints and self.checkpoints.resumed)
        about = Summary(command=command_of(job), settings=settings_as_used(job, placement.model), resumed=resumed)
        with self.stopwatch.stage("diagnose"):
            advised = list(advice(placement, bool(job.part(Splines).period))) if fitted else []
            sections = [Section(about, advised), *sections]
            if (profiling := job.part(Profiling)).profile_flag:
                sections.append(profiles_section(placement, profiling.profiles, profiling.best_hour))
            if job.out:
                sections.append(Section(notices=spreadsheet.too_long(len(placement.data))))
            seed = job.part(Fitting).seed if fitted else None
            run = build_run(
                placement, sections, seed=seed, attributes=self.attributes, names=self.names, earlier=earlier
            )
            stop_unless_accepted(run.notices, run.model.reading.accept)
            run = replace(run, surveyed=run.overview)
        return self._with_seconds(run)

    def save(self, run: Run, out: str | None = None) -> Run:
        """Write the run to `out` or to the job's own folder, if it has one. What is returned outlives the workers."""
        is_on_workers = run.rows["assignments"].parts.executor.has_workers
        if not self.job.out:
            return replace(run, rows=fetch_to_driver(run.rows)) if is_on_workers else run

        folder, rendered = out or storage.absolute(self.job.out), self._render(run)
        run = replace(self._with_seconds(run), folder=folder)
        with signs_of_life("writing"):
            write_folder(folder, files_of(run, rendered), self.job.part(Replacing).overwrite)
        self.snapshot.close()
        if self.checkpoints:
            self.checkpoints.discard()
        if not is_on_workers:
            return run
        return replace(run, rows=open_rows(folder, list(run.rows), run.model, run.summary["observations"]))

    def _render(self, run: Run) -> dict[str, Content]:
        """Return the files that are for people, and are never read back."""
        rendered: dict[str, Content] = {**spreadsheet.group_tables(run)}
        if not self.job.no_report:
            with self.stopwatch.stage("report"):
                from nhpp_dask.report.page import render

                rendered[PAGE] = render(run).encode(errors="backslashreplace")
        return rendered

    def _with_seconds(self, run: Run) -> Run:
        return replace(run, summary=run.summary | {"seconds": dict(self.stopwatch.seconds)})


def _source(job: Job) -> Source:
    return source_of(job, job.out and storage.absolute(job.out))


@contextmanager
def open_session(job: Job, connect: Connect, reading: Reading | None = None) -> Iterator[Session]:
    """`reading` is for a job that takes some of its options from a model."""
    stopwatch = Stopwatch()
    splines, reading = job.part(Splines), reading or job.part(Reading)
    if flag := job.part(Profiling).profile_flag:
        check_has_hours(flag, period_length(reading, splines) if splines.period else 24, bool(reading.position))
    names = read_names(job.names, job.encoding) if job.names else None
    with ExitStack() as stack:
        with stopwatch.stage("connect"):
            check_can_publish(job, reading.key_columns, stated_date(job))
            source = _source(job)
            executor = stack.enter_context(connect(job.part(Compute), source.needs_processes))
            source.check_visible(executor)
        stack.enter_context(sharing_with(executor))
        attributes = read_attributes(job.attributes, reading, executor) if job.attributes else None
        if job.out and not job.no_report:
            stack.enter_context(ThreadPoolExecutor(1)).submit(_load_report)
        session = Session(job, source, executor, stopwatch, attributes, names)
        stack.enter_context(session.snapshot)
        session.take_snapshot(source)
        yield session


def _load_report() -> None:
    """The driver only waits during the reduction, and can spend that time on the template."""
    from nhpp_dask.report import page

    page.template()
