"""What every command that reads events does: list, connect, and in the end write a run."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nhpp_dask import storage
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.description.traits import Counts
from nhpp_dask.analysis.diagnostics.assessment import assess
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.publishing import check_can_publish, date_of_end, publish_run, stated_date
from nhpp_dask.databases.literals import masked_query
from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.heap import give_back_freed_memory
from nhpp_dask.engine.sharing import sharing_with
from nhpp_dask.events.side.attributes import Attributes, read_attributes
from nhpp_dask.events.side.names import Names, read_names
from nhpp_dask.events.window import describe_moment, period_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import LocalBlocks
from nhpp_dask.model.ensemble import Model
from nhpp_dask.notices import Notice, stop_unless_accepted
from nhpp_dask.progress import Stopwatch, log, signs_of_life
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.sources import Source, snapshot_of, source_of
from nhpp_dask.report import spreadsheet
from nhpp_dask.report.findings import add_drift, add_findings, keep_saved_findings, saved_findings
from nhpp_dask.report.naming import name_groups
from nhpp_dask.runs.checkpoint import Checkpoints
from nhpp_dask.runs.details import add_details
from nhpp_dask.runs.folder import (
    LEAST_BYTES,
    LEAST_BYTES_EACH,
    Content,
    check_room,
    write_folder,
    write_parquet,
)
from nhpp_dask.runs.model_file import SavedModel
from nhpp_dask.runs.profiles import check_profiles, profiles_table
from nhpp_dask.runs.run import Run, assignments, build_run, check_id_names
from nhpp_dask.runs.worth import add_values
from nhpp_dask.secrets import redact
from nhpp_dask.settings.jobs import COMMANDS, CompareJob, Compute, Job, PredictJob, Profiling
from nhpp_dask.settings.model import Classifying, Fitting, Splines
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.storage.stores import Changed

T = TypeVar("T")
RELISTINGS = 2
SUGGEST_AUTO_FROM = 2.0  # dispersion
SUGGEST_PERIOD_FROM = 3  # days


@dataclass
class Session:
    job: Job
    source: Source
    executor: Executor
    stopwatch: Stopwatch
    attributes: Attributes | None = None
    names: Names | None = None
    checkpoints: Checkpoints | None = None
    snapshot: ExitStack = field(default_factory=ExitStack)  # which holds a database's view of the events

    def reduce(self) -> Reduced:
        with self.stopwatch.stage("reduce"):
            groups = self.job.part(Reading), self.job.part(Window), self.job.part(Splines)
            return self.reading(lambda source: reduce_source(self.executor, source, *groups))

    def reading(self, reduce: Callable[[Source], Reduced]) -> Reduced:
        data = self.steadily(reduce)
        self.check_reading(data)
        return data

    def check_reading(self, data: Reduced) -> None:
        """Raise if a check stops the run, or its results have no room. Every command asks once it has read."""
        stop_unless_accepted(data.account.notices, data.account.reading.accept)
        if not self._may_read_again(data):
            self.snapshot.close()
        if not stated_date(self.job):
            end = data.account.reading.time and describe_moment(data.account.end, data.domain.calendar)
            check_can_publish(self.job, data.account.reading.key_columns, date_of_end(end))
        if self.job.out:
            check_room(storage.absolute(self.job.out), LEAST_BYTES + LEAST_BYTES_EACH * len(data))
        if getattr(self.job, "profiles", False):
            check_profiles(24 * data.domain.clock_days, bool(data.domain.place), len(data))

    def _may_read_again(self, data: Reduced) -> bool:
        """Say whether --exact will, or whether something is still on workers, which reread the events if it is lost."""
        is_on_driver = (
            isinstance(data.blocks, LocalBlocks) and not data.takings and not isinstance(self.job, CompareJob)
        )
        return getattr(self.job, "exact", False) or (self.executor.has_workers and not is_on_driver)

    def take_snapshot(self, source: Source) -> None:
        """Read this source from now on, as it is at this moment."""
        self.snapshot.close()
        self.source = self.snapshot.enter_context(snapshot_of(source))

    def steadily(self, reduce: Callable[[Source], T]) -> T:
        """If a file or a table is replaced meanwhile, the events are listed again and the reduction starts afresh."""
        for _ in range(RELISTINGS):
            try:
                return reduce(self.source)
            except Changed:
                log.info("the events have changed since they were listed, so the reading starts again")
                self.take_snapshot(_source(self.job))
        return reduce(self.source)

    def checkpoint(self, data: Reduced, folder: str | None = None) -> Checkpoints | None:
        """A job that saves nothing keeps none."""
        if self.job.out:
            folder = folder or Checkpoints.beside(storage.absolute(self.job.out))
            self.checkpoints = Checkpoints(folder, data, self.job.part(Fitting).model_dump_json())
        return self.checkpoints

    def describe(
        self, data: Reduced, model: Model, fitted: bool, classes: Classes | None = None, units: Array | None = None
    ) -> tuple[Run, Array]:
        """The run, and each observation's group in block order.

        A model that was `fitted` to these observations gets bands, and learns from them what an outlier is.
        Given `classes` are described in place of the model's own groups. `units` are as `Counts` has them.
        """
        with self.stopwatch.stage("diagnose"):
            give_back_freed_memory()
            assessed = assess(data, model, getattr(self.job, "exact", False), learn_scale=fitted)
            fitting = self.job.part(Fitting) if fitted else None
            member_of = classes.codes if classes else assessed.labels
            run = build_run(data, assessed, fitting.seed if fitting else None, member_of)
            counts = Counts.of(data, assessed, member_of, len(model.mixture.names), units)
            add_findings(run.summary, counts)
            if isinstance(model, SavedModel) and not fitted:
                keep_saved_findings(run, model)
            if isinstance(self.job, PredictJob):
                add_drift(run, counts)
            give_back_freed_memory()
            run.tables["assignments"] = assignments(data, assessed)  # last, since it is the largest
            add_details(run, data, self.attributes)
            if data.takings:
                add_values(run, data, data.takings, member_of)
            if getattr(self.job, "profiles", False):
                run.tables["profiles"] = profiles_table(data, assessed)
        if fitting:
            run.tell(_advice(self.job, data, model, assessed.dispersion))
        return run, assessed.labels

    def finish(self, run: Run) -> Outcome:
        """Save the run, and write it to the job's database if it has one."""
        publish_run(self.job, self.save(run))
        return Outcome(run)

    def save(self, run: Run, out: str | None = None, previous: Run | None = None) -> Run:
        """Complete the summary, and write the run to `out` or to the job's own folder, if it has one.

        Groups keep the names that they have in a `previous` run.
        """
        self.snapshot.close()
        stop_unless_accepted(run.notices, run.model.reading.accept)
        job, summary = self.job, run.summary
        summary["command"] = next(name for name, kind in COMMANDS.items() if kind is type(job))
        summary["settings"] = _settings_as_used(job, run.model)
        summary["resumed"] = bool(self.checkpoints and self.checkpoints.resumed)
        summary["seconds"] = self.stopwatch.seconds
        if run.applies_model:
            name_groups(run, self.names, run.model.findings or ())
        else:
            name_groups(run, self.names, previous.summary["groups"] if previous else ())
            run.model = replace(run.model, findings=saved_findings(summary))
        if not job.out:
            return run
        run.tell(spreadsheet.too_long(run))
        sheet = partial(spreadsheet.write_assignments, run, threads=self.executor.driver_threads)
        rendered: dict[str, Content] = {
            "assignments.csv": sheet,
            "groups.parquet": partial(write_parquet, run.groups_table()),
        }
        if not job.no_report:
            with self.stopwatch.stage("report"):
                from nhpp_dask.report.page import render

                rendered["report.html"] = render(run).encode(errors="backslashreplace")
        run.folder = out or storage.absolute(job.out)
        with signs_of_life("writing"):
            write_folder(run.folder, run.files(rendered), getattr(job, "overwrite", False))
        if self.checkpoints:
            self.checkpoints.discard()
        return run


def _advice(job: Job, data: Reduced, model: Model, dispersions: Array) -> Iterator[Notice]:
    days = data.domain.axis.length / 24
    if data.domain.dated and days > SUGGEST_PERIOD_FROM and not job.part(Splines).period:
        yield Notice(
            "no_period",
            f"The dates have no times of day, so each rate runs through all {days:,.0f} days, which shows trends and "
            "seasons. For the pattern of a typical week, give --period week --resolution 1d.",
        )
    measured = dispersions[~np.isnan(dispersions)]
    if not model.recipe.validated and len(measured) >= 10 and measured.mean() > SUGGEST_AUTO_FROM:
        yield Notice(
            "too_sure",
            f"Members differ from their groups {measured.mean():.1f} times as much as chance would make them, so the "
            "probabilities of the paper's model are too sure. Leave out --no-auto to allow for that.",
        )


def _settings_as_used(job: Job, model: SavedModel) -> dict[str, Any]:
    """Return the job's settings with the defaults that depend on the data filled in, and with no secret."""
    settings, domain = job.model_dump(), model.mixture.domain
    if isinstance(job, Classifying):
        settings |= job.part(Classifying).resolved(model.recipe.validated).model_dump()
    if isinstance(job, Fitting):
        settings |= {"by": model.mixture.by, "auto": model.recipe.validated}
    if isinstance(job, Splines) and domain.timed:
        settings["basis"] = domain.axis.size
        if domain.calendar and not job.period:
            settings["period"] = {1: "day", 7: "week"}.get(domain.clock_days)
    if isinstance(job, Splines) and domain.place:
        settings |= {"space_basis": domain.place.size, "refine": domain.place.refine}
    if settings.get("model"):
        settings |= model.reading.model_dump()
    settings["alias"] = list(map(redact, settings["alias"]))
    settings["query"] = job.query and masked_query(job.query)
    return settings


def _source(job: Job) -> Source:
    return source_of(job, job.out and storage.absolute(job.out))


@contextmanager
def open_session(job: Job, connect: Connect, reading: Reading | None = None) -> Iterator[Session]:
    """`reading` is for a job that takes some of its options from a model."""
    stopwatch = Stopwatch()
    check_id_names(job.key_columns)
    if isinstance(job, Profiling) and isinstance(job, Splines) and job.profiles:
        check_profiles(period_length(job, job) if job.period else 24, bool(job.position))
    attributes = read_attributes(job.attributes, reading or job.part(Reading)) if job.attributes else None
    names = read_names(job.names, job.encoding) if job.names else None
    with ExitStack() as stack:
        with stopwatch.stage("connect"):
            check_can_publish(job, (reading or job).key_columns, stated_date(job))
            source = _source(job)
            executor = stack.enter_context(connect(job.part(Compute), source.needs_processes))
            source.check_visible(executor)
        stack.enter_context(sharing_with(executor))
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
