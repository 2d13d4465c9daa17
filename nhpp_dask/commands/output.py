"""What a command checks of its folder before any work."""

from typing import Any

from nhpp_dask import storage
from nhpp_dask.runs.folder import check_free


def check_output_is_free(job: Any) -> None:
    """Raise InputError if the job may not write its results to `out`."""
    if job.out:
        check_free(storage.absolute(job.out), job.overwrite)
