"""`report`."""

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.errors import InputError
from nhpp_dask.events.side.names import read_names
from nhpp_dask.report.naming import name_groups
from nhpp_dask.report.page import WITHOUT_MEMBERS, render
from nhpp_dask.runs import formats
from nhpp_dask.runs.run import Run
from nhpp_dask.runs.written import LAST, PAGE, Written
from nhpp_dask.settings.jobs import ReportJob


def run_report(job: ReportJob, connect: Connect) -> Outcome:
    """Write a saved run's page again. New names and nouns hold for that page alone, but --no-ids holds for good."""
    run = Run.read(job.run_dir)
    assert run.folder
    page, told = f"{run.folder}/{PAGE}", len(run.summary["warnings"])
    names = read_names(job.names) if job.names else None
    has_page = storage.exists(page)
    if has_page and PAGE not in Written.read(run.folder).names:
        raise InputError(f"{page} is not a report of nhpp-dask, so it is not replaced. Move it, and run again.")
    # Release 0.4 left no sign of `report --no-ids` but the page itself.
    if run.shows_ids and (job.no_ids or (has_page and WITHOUT_MEMBERS in storage.read_bytes(page))):
        run.summary["settings"]["no_ids"] = True
        storage.write_bytes(f"{run.folder}/{LAST}", formats.encode("summary", run.summary, indent=2))
    if job.nouns:
        run.summary["settings"]["nouns"] = job.nouns
    if names:
        name_groups(run, names, [group.copy() for group in run.summary["groups"]])
    storage.write_bytes(page, render(run).encode(errors="backslashreplace"))
    return Outcome(run, [*run.summary["warnings"][told:], f"Wrote {page}"])
