"""`report`."""

from dataclasses import replace

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.errors import InputError
from nhpp_dask.events.side.names import read_names
from nhpp_dask.notices import Notice
from nhpp_dask.report.page import render
from nhpp_dask.results.naming import name_groups
from nhpp_dask.results.summary import with_notices
from nhpp_dask.runs import formats, upgrade
from nhpp_dask.runs.stored import read_run
from nhpp_dask.runs.written import LAST, PAGE, Written
from nhpp_dask.settings.jobs import ReportJob


def run_report(job: ReportJob, connect: Connect) -> Outcome:
    """Write a saved run's page again. New names and nouns hold for that page alone, but --no-ids holds for good."""
    run = read_run(job.run_dir)
    assert run.folder
    page = f"{run.folder}/{PAGE}"
    names = read_names(job.names) if job.names else None
    if storage.exists(page) and PAGE not in Written.read(run.folder).names:
        raise InputError(f"{page} is not a report of nhpp-dask, so it is not replaced. Move it, and run again.")

    settings = run.summary["settings"] | ({"nouns": job.nouns} if job.nouns else {})
    if run.shows_ids and (job.no_ids or upgrade.page_hides_members(run.folder)):
        _record_no_ids(f"{run.folder}/{LAST}")
        settings["no_ids"] = True
    groups, notices = run.summary["groups"], list[Notice]()
    if names:
        groups, notices = name_groups(groups, run.model.mixture, names, earlier=groups)
    run = replace(run, summary=with_notices(run.summary | {"settings": settings, "groups": groups}, notices))
    storage.write_bytes(page, render(run).encode(errors="backslashreplace"))
    return Outcome(run, [*(notice.message for notice in notices), f"Wrote {page}"])


def _record_no_ids(location: str) -> None:
    stored = formats.load("summary", location)
    stored["settings"]["no_ids"] = True
    storage.write_bytes(location, formats.encode("summary", stored, indent=2))
