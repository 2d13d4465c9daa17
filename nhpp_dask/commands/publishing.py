"""--publish. It is tried before the work, and done once the run is in its folder, so that a fault loses nothing."""

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import pyarrow as pa

from nhpp_dask import storage
from nhpp_dask.errors import InputError, Locked, RunError
from nhpp_dask.events.clock.zones import zone_info
from nhpp_dask.nightly.history import History
from nhpp_dask.nightly.incidents import no_incidents
from nhpp_dask.nightly.status import Status, ending_of
from nhpp_dask.progress import log, signs_of_life
from nhpp_dask.report.headline import verdict
from nhpp_dask.report.shown import for_people
from nhpp_dask.report.words import Words
from nhpp_dask.results.run import Run
from nhpp_dask.runs import formats, published
from nhpp_dask.runs.ownership import PUBLISHED, AnotherJob, Destination, Publisher
from nhpp_dask.runs.published import Attempt
from nhpp_dask.secrets import fingerprint
from nhpp_dask.settings.databases import schema_and_prefix
from nhpp_dask.settings.jobs import CompareJob, Job, NightlyJob
from nhpp_dask.settings.values import date_range


def check_can_publish(job: Job, ids: Sequence[str], as_of: dt.date | None) -> None:
    """Raise if the job's database cannot be written to, or if publishing would touch another job's rows."""
    if job.publish:
        with signs_of_life("trying the database"):
            published.rehearse(_destination(job), _publisher(job), as_of, ids)


def stated_date(job: Job) -> dt.date | None:
    """Return the date that the job will publish, if its settings say."""
    if isinstance(job, NightlyJob):
        return date_of_night(job)
    if isinstance(job, CompareJob):
        return date_range(job.after)[1]
    if isinstance(end := getattr(job, "end", None), str):
        return dt.datetime.fromisoformat(end).date()
    return None


def date_of_night(job: NightlyJob) -> dt.date:
    """Return --as-of, or else today's date on the job's clock."""
    return job.as_of or dt.datetime.now(zone_info(job.timezone) if job.timezone else None).date()


def date_of_end(end: object) -> dt.date:
    """Return the date at which a window ends, or today if the times are plain numbers or run to the end of 9999."""
    with suppress(ValueError):
        return dt.date.fromisoformat(str(end).partition("T")[0])
    return dt.date.today()


def publish_run(job: Job, run: Run) -> None:
    """For every command but `nightly`. As for a night, the date is the one before which the window ends."""
    if not job.publish:
        return
    words = Words.given(run)
    message = words(" ".join(verdict(for_people(run, words))).strip())
    attempt = Attempt(date_of_end(run.summary["window"]["end"]), run.folder, PUBLISHED, message)
    _publish(job, attempt, run, "the same command again, with --overwrite")


def publish_night(job: Job, run: Run, status: Status) -> None:
    if job.publish:
        attempt = Attempt(status.as_of, status.run, PUBLISHED, status.message)
        _publish(job, attempt, run, f"it again, with --as-of {status.as_of}")


@contextmanager
def recording_failure(job: Job, status: Status) -> Iterator[None]:
    """A night that ends with no published run leaves a row that says why, if the database can be reached."""
    try:
        yield
    except Exception as error:
        if job.publish and not isinstance(error, Locked | AnotherJob):
            with storage.optional("The database was not told how the night ended"):
                attempt = Attempt(status.as_of, status.run, *ending_of(error))
                published.record(_destination(job), _publisher(job), attempt)
        raise


def _publish(job: Job, attempt: Attempt, run: Run, again: str) -> None:
    incidents = run.tables.get("incidents")
    if incidents is None:
        incidents = no_incidents(_id_columns(run))
    try:
        with signs_of_life("writing to the database"):
            published.publish(_destination(job), _publisher(job, attempt.run), attempt, run, incidents)
    except RunError as error:
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(
            f"The run is saved in {run.folder}, but it could not be written to the database, whose tables are as they "
            f"were. {error} Once that is mended, run {again}."
        ) from None
    log.info("wrote the tables for %s to %s", attempt.as_of, job.publish)


def _id_columns(run: Run) -> pa.Table:
    """Return the columns of --id, under the names that they were given."""
    ids = run.model.reading.id
    return run.overview.census.kept["assignments"].select(range(len(ids))).rename_columns(ids)


def _destination(job: Job) -> Destination:
    assert job.publish
    return Destination.of(job.publish, *schema_and_prefix(job.publish_as))


def _publisher(job: Job, new_run: str | None = None) -> Publisher:
    """The `new_run` may have the name of a pruned one that was published, and says nothing of whose that was."""
    assert job.out
    out = storage.absolute(job.out)
    if not isinstance(job, NightlyJob):
        return Publisher(_as_text(out))
    history = History(out)

    def night(run: str) -> Run | None:
        return history.read(run) if run != new_run and history.folder(run) else None

    return Publisher(_name_of_folder(job, out), night)


def _name_of_folder(job: NightlyJob, out: str) -> str:
    """Return the name in the nightly folder's publisher.json, which is written when the folder is first to publish.

    The name goes with the folder when that is moved. It is made from the path and the events, so a folder that is begun
    afresh gets it again, while another region that has the same path in its own container does not.
    """
    location = f"{out}/publisher.json"
    if storage.exists(location):
        return str(formats.load("publisher", location)["job"])
    events = [re.sub(r"\*\*\*\d+", "***", str(own)) for own in job.events]  # a stand-in's number is only this process's
    name = f"{_as_text(out)} ({fingerprint(repr((out, events, job.table, job.query, job.where)))})"
    storage.write_bytes(location, formats.encode("publisher", {"job": name}))
    return name


def _as_text(path: str) -> str:
    """A file's name may hold bytes that are not text, which no database takes."""
    return path.encode(errors="backslashreplace").decode()
