"""`report`."""

from dataclasses import replace

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.errors import InputError
from nhpp_dask.events.side.names import read_names
from nhpp_dask.notices import Notice
from nhpp_dask.report.page import render
from nhpp_dask.report.spreadsheet import group_tables
from nhpp_dask.results.groups import saved_findings
from nhpp_dask.results.naming import name_groups
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Group, with_notices
from nhpp_dask.runs import formats, upgrade
from nhpp_dask.runs.model_file import encode_model
from nhpp_dask.runs.stored import read_run
from nhpp_dask.runs.written import LAST, PAGE, Written
from nhpp_dask.settings.jobs import ReportJob


def run_report(job: ReportJob, connect: Connect) -> Outcome:
    """Write a saved run's page again. New nouns hold for that page alone, but names and --no-ids hold for good."""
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
        _store_names(replace(run, summary=run.summary | {"groups": groups}), run.folder)
    run = replace(run, summary=with_notices(run.summary | {"settings": settings, "groups": groups}, notices))
    storage.write_bytes(page, render(run).encode(errors="backslashreplace"))
    return Outcome(run, [*(notice.message for notice in notices), f"Wrote {page}"])


def _store_names(run: Run, folder: str) -> None:
    """Write the groups' names to every file that has them. The summary comes last, as it does in a run."""
    names = [Group(short_name=own["short_name"], is_named=own["is_named"]) for own in run.summary["groups"]]
    tables, written = group_tables(run), Written.read(folder)
    written.check_replaceable(tables)
    if not tables.keys() <= written.names:
        replace(written, names=written.names.union(tables)).save()
    for name, write in tables.items():
        with storage.writing(f"{folder}/{name}") as file:
            write(file)

    findings = run.model.findings or saved_findings(run.summary["groups"])
    model = replace(run.model, findings=[own | name for own, name in zip(findings, names, strict=True)])
    storage.write_bytes(f"{folder}/model.json", encode_model(model))
    stored = formats.load("summary", f"{folder}/{LAST}")
    stored["groups"] = [own | name for own, name in zip(stored["groups"], names, strict=True)]
    storage.write_bytes(f"{folder}/{LAST}", formats.encode("summary", stored, indent=2))


def _record_no_ids(location: str) -> None:
    stored = formats.load("summary", location)
    stored["settings"]["no_ids"] = True
    storage.write_bytes(location, formats.encode("summary", stored, indent=2))
