"""`predict`."""

from nhpp_dask import storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import open_session
from nhpp_dask.errors import InputError
from nhpp_dask.reduction.settling import check_columns
from nhpp_dask.results.findings import drift_section
from nhpp_dask.results.profiles import check_has_hours
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.runs.model_file import read_model
from nhpp_dask.runs.suiting import reduce_for
from nhpp_dask.settings.jobs import Job, PredictJob
from nhpp_dask.settings.reading import SIDE_TABLES, Reading, Window, require_columns
from nhpp_dask.settings.validation import flag, validate
from nhpp_dask.settings.values import Fitted, Frame


def run_predict(job: PredictJob, connect: Connect) -> Outcome:
    check_output_is_free(job)
    model = model_at(job.model)
    reading = reading_for(job, model)
    if job.profile_flag:
        check_has_hours(job.profile_flag, 24 * model.mixture.domain.clock_days, bool(reading.position))
    with open_session(job, connect, reading) as session:
        with session.stopwatch.stage("reduce"):
            data = session.read(
                lambda source: reduce_for(
                    model, session.executor, source, reading, job.part(Window), 0 if model.blend else session.diary
                )
            )
        placement = session.apply_model(data, model)
        return session.finish(placement, [drift_section(placement)])


def model_at(location: str | Fitted) -> SavedModel:
    return location.model if isinstance(location, Fitted) else read_model(location)


def reading_for(job: Job, model: SavedModel) -> Reading:
    """Return the model's options, apart from those that the job gives again. What it accepts is accepted as well."""
    given = job.model_dump(include=job.model_fields_set & set(Reading.model_fields))
    given |= {"accept": list(dict.fromkeys([*model.reading.accept, *job.accept]))} if job.accept else {}
    others = {"lon": None, "lat": None} if job.point else {"point": None} if job.lon else {}
    reading = validate(Reading, {**model.reading.model_dump(), **others, **given}, flag)
    check_columns(reading, model.mixture.domain)
    require_columns(reading)
    for name in SIDE_TABLES:
        table = getattr(reading, name)
        if table and name not in given and table != Frame.NAME and not storage.exists(table):
            raise InputError(
                f"The model's {name} file, {table}, is gone. "
                f"Give --{name} FILE, or --{name} '' if these events need none."
            )
    return reading
