"""Where a job runs and writes, and the settings that make up each command."""

import datetime as dt
from typing import Annotated, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    model_validator,
)

from nhpp_dask.settings.databases import check_url, schema_and_prefix
from nhpp_dask.settings.model import Choosing, Classifying, Exact, Fitting, Splines
from nhpp_dask.settings.reading import EventFiles, Reading, Spelling, Window, require_columns
from nhpp_dask.settings.validation import LOCATIONS, Settings, flag, option
from nhpp_dask.settings.values import (
    Location,
    ModelLocation,
    Path,
    allowed_hours,
    byte_count,
    comma_joined,
    date_range,
    noun_pair,
    parsed_by,
    whole_days,
)

PATH_KEYS = tuple(key for key in LOCATIONS if key != "scheduler")


class Compute(Settings):
    """Dask cluster"""

    workers: int | None = option(
        None, "N", "run a local cluster of N processes (default: a thread for each core)", ge=1, le=512
    )
    memory_limit: Annotated[str, parsed_by(byte_count)] | None = option(None, "SIZE", "for each local worker: 2GB")
    scheduler: str | None = option(None, "ADDRESS", "use this existing cluster")
    scheduler_file: Path | None = option(None, "PATH", "use the existing cluster that wrote this file")
    min_workers: int = option(1, "N", "wait for this many workers before starting", ge=1, le=10_000)
    connect_timeout: float = option(60, "SECONDS", "longest wait for a scheduler, for workers, or for a store", gt=0)

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.scheduler_file:
            raise ValueError("Give --scheduler or --scheduler-file, not both")
        if (self.scheduler or self.scheduler_file) and (self.workers or self.memory_limit):
            raise ValueError("--workers and --memory-limit size a local cluster. Leave them out for an existing one")
        if self.workers and self.min_workers > self.workers:
            raise ValueError("--min-workers is more than --workers, so the wait would never end. Lower it")
        return self


class Quiet(Settings):
    """Output"""

    quiet: bool = option(False, None, "show warnings and errors only")
    log_format: Literal["text", "json"] = option("text", None, "json writes the log as one object a line")


class Anonymous(Settings):
    """Output"""

    no_ids: bool = option(False, None, "show no single member in report.html or in status.json")


class Worded(Settings):
    """Output"""

    nouns: Annotated[str, BeforeValidator(comma_joined), parsed_by(noun_pair)] | None = option(
        None, "THINGS,EVENTS", "what the report and the terminal call observations and events, such as stores,sales"
    )
    names: Location | None = option(None, "FILE", "the columns cluster and name: what to call each group")


class Output(Quiet, Anonymous, Worded):
    """Output"""

    out: Path | None = option(None, "DIR", "folder or URL for the results", min_length=1)
    no_report: bool = option(False, None, "do not write report.html")


class Replacing(Settings):
    """Output"""

    overwrite: bool = option(False, None, "replace earlier results in --out")


class Profiling(Settings):
    """Output"""

    profiles: bool = option(False, None, "also write profiles.parquet: each observation's typical events in each hour")
    best_hour: Annotated[str, parsed_by(allowed_hours)] | None = option(
        None, "any|HH:00-HH:00", "also give each observation's likeliest hour among these, such as 08:00-20:00"
    )

    @property
    def profile_flag(self) -> str | None:
        """The flag that asks for profiles, if any does."""
        return "--profiles" if self.profiles else "--best-hour" if self.best_hour else None


class Described(Settings):
    """Reading"""

    attributes: Location | None = option(None, "FILE", "the id columns, and others that describe them; it drops nobody")


class Publishing(Settings):
    """Output"""

    publish: Annotated[str, parsed_by(check_url)] | None = option(
        None, "URL", "also write the results to this PostgreSQL, DuckDB or SQLite database"
    )
    publish_as: Annotated[str, parsed_by(schema_and_prefix)] = option(
        "nhpp", "[SCHEMA.]PREFIX", "name the published tables PREFIX_runs and so on; give each job its own"
    )

    @model_validator(mode="after")
    def _saved_first(self) -> Self:
        if self.publish and not getattr(self, "out", None):
            raise ValueError("--publish writes a run that has been saved, so give --out too")
        if self.publish_as != "nhpp" and not self.publish:
            raise ValueError("--publish-as names the tables of --publish, so give that too")
        return self


class Job(EventFiles, Reading, Described, Compute, Output, Publishing):
    """What every command that reads events has."""

    @model_validator(mode="after")
    def _columns_named(self) -> Self:
        if not getattr(self, "model", None):
            require_columns(self)
        return self


class LabelColumn(Settings):
    """Reading"""

    label_column: str = option("label", "COL", "the column of the labels file that holds the labels", min_length=1)

    @model_validator(mode="after")
    def _with_labels(self) -> Self:
        if self.label_column != "label" and not getattr(self, "labels", None):
            raise ValueError("--label-column names a column of the labels file, so give --labels too")
        return self


class ClusterJob(Job, LabelColumn, Choosing, Window, Splines, Fitting, Exact, Profiling, Replacing):
    """`nhpp-dask cluster`."""

    labels: Location | None = option(None, "FILE", "known labels to score the clusters against")
    holdout: Annotated[str, parsed_by(whole_days)] | None = option(
        None, "DAYS", "also fit without the last days, such as 28d, and score that fit and its alternatives on them"
    )

    @model_validator(mode="after")
    def _members_last(self) -> Self:
        if self.holdout and (self.per or not self.id):
            raise ValueError("--holdout follows each member into the later days. Give --id, and no --per")
        return self


class Labelled(Job, LabelColumn, Classifying, Window, Splines, Fitting, Replacing):
    """Classes"""

    labels: Location = option(..., "FILE", "CSV, Parquet or xlsx with the id columns and label")

    @model_validator(mode="after")
    def _calibrated(self) -> Self:
        if self.auto and "calibrate" in self.model_fields_set and not self.calibrate:
            raise ValueError(
                "auto weighs its models by calibrating them, so leave out calibrate = false, or add auto = false"
            )
        return self


class TrainJob(Labelled, Exact):
    """`nhpp-dask train`."""


class CvJob(Labelled, Exact):
    """`nhpp-dask cv`."""

    folds: int = option(5, "N", "folds", ge=2, le=1000)
    repeats: int = option(5, "N", "repeats, each with other folds", ge=1, le=10000)


class PredictJob(Job, Window, Exact, Profiling, Replacing):
    """`nhpp-dask predict`."""

    model: ModelLocation = option(..., "RUN_DIR", "a run folder, a model.json, or a nightly folder")


class FittingOrApplying(Choosing, Splines, Fitting):
    """Clusters"""

    model: ModelLocation | None = option(None, "RUN_DIR", "take the groups from this run or model, and fit nothing")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        fitting = {*Choosing.model_fields, *Splines.model_fields, *Fitting.model_fields, "refit"}
        if self.model and (idle := sorted(fitting & self.model_fields_set)):
            raise ValueError(f"With --model the groups are that model's, so leave {flag(idle[0])} out")
        if self.period == "none":
            raise ValueError("Different dates can only be compared on a circle, so give --period day or week")
        return self


class CompareJob(Job, FittingOrApplying, Replacing):
    """`nhpp-dask compare`."""

    before: Annotated[str, parsed_by(date_range)] = option(
        ..., "DATE/DATE", "the earlier period, such as 2024-01-01/2024-04-01; the end is left out"
    )
    after: Annotated[str, parsed_by(date_range)] = option(..., "DATE/DATE", "the later period")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if date_range(self.before)[1] > date_range(self.after)[0]:
            raise ValueError("--before must end no later than --after begins")
        return self


class NightlyJob(Job, FittingOrApplying, Exact, Profiling):
    """`nhpp-dask nightly`."""

    out: Path = option(..., "DIR", "folder or URL for the runs and the state", min_length=1)
    last: Annotated[str, parsed_by(whole_days)] = option(..., "DAYS", "length of the window, such as 90d")
    as_of: dt.date | None = option(None, "DATE", "the window ends before this day (default: today)")
    min_day_share: float = option(
        0.5, "X", "hold the run back if the newest day has under this share of its usual events", ge=0, le=1
    )
    max_moved: float = option(0.25, "X", "hold the run back if over this share of observations moved", ge=0, le=1)
    max_gap_days: int = option(
        0, "N", "hold the run back if over N days newly have no events at all; -1 turns this off", ge=-1
    )
    max_silent: float = option(
        0.2, "X", "hold the run back if over this share of the usually active fall silent; 1 turns this off", ge=0, le=1
    )
    holidays: Location | None = option(None, "FILE", "dates on which little trade is no fault")
    force: bool = option(False, None, "publish the run even if a gate would hold it back")
    refit: bool = option(False, None, "choose the kind of model and k afresh, and match the numbers to the old")
    rebuild: bool = option(False, None, "ignore the kept state and read every file again")
    keep: int | None = option(None, "N", "delete all but the runs of the newest N dates (default: keep all)", ge=1)


class SimulateJob(Quiet, Replacing):
    """`nhpp-dask simulate`."""

    positional: ClassVar[str | None] = "dataset"
    dataset: Literal["paper1", "paper2", "paper3", "retail", "till", "drivers"] = option(
        ..., None, "the paper's sets, a chain, its till log as CSV, or drivers' pick-ups"
    )
    out: Path = option(..., "DIR", "folder or URL; receives the events and labels.csv", min_length=1)
    observations: int | None = option(
        None, "N", "in all (default: 20 a class, 500 stores, 120 for till, 200 drivers)", ge=1, le=10**7
    )
    events: int | None = option(
        None, "N", "expected in all (default: the paper's rates, or a thousand or more each)", ge=1
    )
    seed: int = option(0, "N", "seed of all random choices", ge=0, lt=2**32)


class DemoJob(Compute, Output, Replacing):
    """`nhpp-dask demo`."""

    positional: ClassVar[str | None] = None
    out: Path = option("nhpp-demo", "DIR", "folder for the run, with the simulated data in data/", min_length=1)


class InspectJob(EventFiles, Spelling, Quiet):
    """`nhpp-dask inspect`."""


class ReportJob(Quiet, Anonymous, Worded):
    """`nhpp-dask report`."""

    positional: ClassVar[str | None] = "run_dir"
    run_dir: Path = option(..., "RUN_DIR", "a run folder, or a nightly folder")


COMMANDS: dict[str, type[Settings]] = {
    "inspect": InspectJob,
    "demo": DemoJob,
    "simulate": SimulateJob,
    "cluster": ClusterJob,
    "train": TrainJob,
    "cv": CvJob,
    "predict": PredictJob,
    "compare": CompareJob,
    "nightly": NightlyJob,
    "report": ReportJob,
}
