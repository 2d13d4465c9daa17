"""`report`."""

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.report.page import render
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import ReportJob


def run_report(job: ReportJob, connect: Connect) -> Outcome:
    run = Run.read(job.run_dir)
    storage.write_bytes(f"{run.folder}/report.html", render(run, job.no_ids).encode(errors="backslashreplace"))
    return Outcome(run, [f"Wrote {run.folder}/report.html"])
