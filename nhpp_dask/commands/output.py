"""What a command checks of its folder before any work."""

import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.runs.folder import check_free
from nhpp_dask.runs.written import Written, files_for
from nhpp_dask.settings.jobs import PATH_KEYS
from nhpp_dask.settings.validation import flag

_NOT_READ = ("out", "publish")


def check_output_is_free(job: Any) -> None:
    """Raise InputError if the job may not write its results to `out`."""
    if not job.out:
        return
    earlier = check_free(storage.absolute(job.out), job.overwrite)
    earlier.check_replaceable(sorted(files_for(dict(job))))
    for setting, name in _inputs_among(job, earlier):
        given = "the events" if setting == "events" else flag(setting)
        raise InputError(
            f"The results would replace {earlier.folder}/{name}, which this run reads as {given}. Choose another "
            "--out, or read from a copy."
        )


def is_read_by(job: Any, written: Written) -> bool:
    """Return whether any of a run's files is an input of the job."""
    return any(_inputs_among(job, written))


def _inputs_among(job: Any, written: Written) -> Iterator[tuple[str, str]]:
    """Yield each setting that names one of a run's files, by itself, by its folder or by a pattern, with that file.

    A listing of events passes over an `out` that lies below it, so a folder further up does not count.
    """
    folder = _real(written.folder)
    present = sorted({name.partition("/")[0] for name in written.names}.intersection(storage.children(written.folder)))
    for setting, location in _locations(job):
        parent, _, pattern = location.rpartition("/")
        for name in present:
            is_in_parts = parent == f"{folder}/{name}"
            if location == folder or is_in_parts or (parent == folder and fnmatchcase(name, pattern)):
                yield setting, name


def _locations(job: Any) -> Iterator[tuple[str, str]]:
    """Yield each path or URL that the job reads, with its setting."""
    for setting in PATH_KEYS:
        given = getattr(job, setting, None)
        for location in given if isinstance(given, list) else [given]:
            if location and isinstance(location, str) and setting not in _NOT_READ:
                yield setting, _real(location)


def _real(location: str) -> str:
    """Return the one spelling of a location, whatever links lead to it."""
    location = storage.absolute(location)
    return location if storage.is_url(location) else os.path.realpath(location).replace(os.sep, "/")
