"""`report`."""

from nhpp_dask.commands.session import Outcome
from nhpp_dask.events.files import storage
from nhpp_dask.report.page import render
from nhpp_dask.runs.folder import resolve
from nhpp_dask.runs.run import Run
from nhpp_dask.settings import ReportJob


def run_report(job: ReportJob) -> Outcome:
    folder = resolve(storage.absolute(job.run_dir))
    storage.write_bytes(f"{folder}/report.html", render(Run.read(folder)).encode(errors="backslashreplace"))
    return Outcome(lines=[f"Wrote {folder}/report.html"])
