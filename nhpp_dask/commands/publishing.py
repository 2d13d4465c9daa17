"""--publish. It comes after the run is safely in its folder, so that a database's fault loses nothing."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nhpp_dask import storage
from nhpp_dask.errors import InputError, Locked, RunError
from nhpp_dask.nightly.incidents import no_incidents
from nhpp_dask.nightly.status import Status, ending_of
from nhpp_dask.progress import log, signs_of_life
from nhpp_dask.report.headline import verdict
from nhpp_dask.report.shown import for_people
from nhpp_dask.report.words import Words
from nhpp_dask.runs import published
from nhpp_dask.runs.published import PUBLISHED, Attempt
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import Job


def publish_run(job: Job, run: Run) -> None:
    """For every command but `nightly`. As for a night, the date is the one before which the window ends."""
    if not job.publish:
        return
    as_of = dt.date.today()
    with suppress(ValueError):  # the times are plain numbers, or run to the end of 9999
        as_of = dt.date.fromisoformat(str(run.summary["window"]["end"]).partition("T")[0])
    words = Words.given(run)
    message = words(" ".join(verdict(for_people(run, words))).strip())
    _publish(job, Attempt(as_of, run.folder, PUBLISHED, message), run, "the same command again, with --overwrite")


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
        if job.publish and not isinstance(error, Locked):
            with storage.optional("The database was not told how the night ended"):
                published.record(job.publish, Attempt(status.as_of, status.run, *ending_of(error)))
        raise


def _publish(job: Job, attempt: Attempt, run: Run, again: str) -> None:
    assert job.publish
    incidents = run.tables.get("incidents")
    if incidents is None:
        incidents = no_incidents(run.tables["assignments"].select(run.model.reading.id))
    try:
        with signs_of_life("writing to the database"):
            published.publish(job.publish, attempt, run, incidents, run.model.reading.key_columns)
    except RunError as error:
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(
            f"The run is saved in {run.folder}, but it could not be written to the database, whose tables are as they "
            f"were. {error} Once that is mended, run {again}."
        ) from None
    log.info("wrote the tables for %s to %s", attempt.as_of, job.publish)
