"""`predict`."""

from dataclasses import replace

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.session import check_out, open_session
from nhpp_dask.errors import InputError
from nhpp_dask.reduction.settling import check_columns
from nhpp_dask.runs.model_file import read_model
from nhpp_dask.runs.profiles import check_profiles
from nhpp_dask.runs.run import check_id_names
from nhpp_dask.settings.jobs import PredictJob
from nhpp_dask.settings.reading import SIDE_TABLES, Reading, Window, require_columns
from nhpp_dask.settings.validation import flag, validate
from nhpp_dask.settings.values import Frame


def run_predict(job: PredictJob, connect: Connect) -> Outcome:
    check_out(job)
    model = read_model(job.model)
    given = job.model_dump(include=job.model_fields_set & set(Reading.model_fields))
    others = {"lon": None, "lat": None} if job.point else {"point": None} if job.lon else {}
    reading = validate(Reading, {**model.reading.model_dump(), **others, **given}, flag)
    check_columns(reading, model.mixture.domain)
    require_columns(reading)
    if job.profiles:
        check_profiles(24 * model.mixture.domain.clock_days, bool(reading.position))
    check_id_names(reading.key_columns, model.mixture.names)
    for name in SIDE_TABLES:
        table = getattr(reading, name)
        if table and name not in given and table != Frame.NAME and not storage.exists(table):
            raise InputError(
                f"The model's {name} file, {table}, is gone. "
                f"Give --{name} FILE, or --{name} '' if these events need none."
            )
    with open_session(job, connect) as session:
        with session.stopwatch.stage("reduce"):
            data = session.reading(lambda source: model.reduce(session.executor, source, reading, job.part(Window)))
        run, _ = session.describe(data, model, fitted=False)
        run.model = replace(model, reading=data.account.reading)
        return Outcome(session.save(run))
