"""`predict`."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.errors import InputError
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import check_columns
from nhpp_dask.report.findings import saved_findings
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import LAST, resolve
from nhpp_dask.runs.model_file import SavedModel, read_model
from nhpp_dask.runs.profiles import check_profiles
from nhpp_dask.runs.run import Run, check_id_names
from nhpp_dask.runs.suiting import reduce_for
from nhpp_dask.runs.summary import Summary
from nhpp_dask.settings.jobs import Job, PredictJob
from nhpp_dask.settings.reading import SIDE_TABLES, Reading, Window, require_columns
from nhpp_dask.settings.validation import flag, validate
from nhpp_dask.settings.values import Frame


def run_predict(job: PredictJob, connect: Connect) -> Outcome:
    check_output_is_free(job)
    model = described_model(job.model)
    reading = reading_for(job, model)
    if job.profiles:
        check_profiles(24 * model.mixture.domain.clock_days, bool(reading.position))
    with open_session(job, connect, reading) as session:
        with session.stopwatch.stage("reduce"):
            data = session.reading(
                lambda source: reduce_for(model, session.executor, source, reading, job.part(Window))
            )
        return session.finish(applied(session, data, model))


def described_model(location: str) -> SavedModel:
    """Before format 4, a model's descriptions were only in the summary beside it."""
    model = read_model(location)
    if model.findings or not storage.children(folder := storage.absolute(location)):
        return model
    with suppress(InputError):
        summary = cast(Summary, formats.load("summary", f"{resolve(folder)}/{LAST}"))
        if summary["command"] != "predict" and "traits" in summary["groups"][0]:
            return replace(model, findings=saved_findings(summary))
    return model


def reading_for(job: Job, model: SavedModel) -> Reading:
    """The model's options, apart from those that the job gives again. What it accepts is accepted as well."""
    given = job.model_dump(include=job.model_fields_set & set(Reading.model_fields))
    given |= {"accept": list(dict.fromkeys([*model.reading.accept, *job.accept]))} if job.accept else {}
    others = {"lon": None, "lat": None} if job.point else {"point": None} if job.lon else {}
    reading = validate(Reading, {**model.reading.model_dump(), **others, **given}, flag)
    check_columns(reading, model.mixture.domain)
    require_columns(reading)
    check_id_names(reading.key_columns, model.mixture.names)
    for name in SIDE_TABLES:
        table = getattr(reading, name)
        if table and name not in given and table != Frame.NAME and not storage.exists(table):
            raise InputError(
                f"The model's {name} file, {table}, is gone. "
                f"Give --{name} FILE, or --{name} '' if these events need none."
            )
    return reading


def applied(session: Session, data: Reduced, model: SavedModel) -> Run:
    run, _ = session.describe(data, model, fitted=False)
    run.model = replace(model, reading=data.account.reading)
    return run
