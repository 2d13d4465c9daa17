"""`report`."""

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.events.side.names import read_names
from nhpp_dask.report.naming import name_groups
from nhpp_dask.report.page import render
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import ReportJob


def run_report(job: ReportJob, connect: Connect) -> Outcome:
    """Only the page is written, so new names and nouns hold for that alone."""
    run = Run.read(job.run_dir)
    told = len(run.summary["warnings"])
    if job.nouns:
        run.summary["settings"]["nouns"] = job.nouns
    if job.names:
        name_groups(run, read_names(job.names), [group.copy() for group in run.summary["groups"]])
    storage.write_bytes(f"{run.folder}/report.html", render(run, job.no_ids).encode(errors="backslashreplace"))
    return Outcome(run, [*run.summary["warnings"][told:], f"Wrote {run.folder}/report.html"])
