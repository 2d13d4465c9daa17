"""`compare`."""

from nhpp_dask.analysis.comparison.compared import compare
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.cluster import fit_clusters
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.predict import model_at, reading_for
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.errors import InputError
from nhpp_dask.events.periods import Periods, Span
from nhpp_dask.events.window import edge
from nhpp_dask.model.domain import DAY, Domain
from nhpp_dask.reduction.folds import TwoPeriods, reduce_periods
from nhpp_dask.results.comparison import comparison_section
from nhpp_dask.results.confounds import summer_time, unlike_periods
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.section import Section
from nhpp_dask.runs.suiting import suited
from nhpp_dask.settings.jobs import CompareJob
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import date_range


def run_compare(job: CompareJob, connect: Connect) -> Outcome:
    check_output_is_free(job)
    model = model_at(job.model) if job.model else None
    reading = reading_for(job, model) if model else job.part(Reading)
    _check(reading, model)
    periods = Periods(_span(job.before, reading), _span(job.after, reading))
    with open_session(job, connect, reading) as session:
        two = _reduce(session, reading, periods, model.mixture.domain if model else _splines(job))
        if model:
            placement, fit = session.apply_model(suited(model, two.both, reading), model), Section()
        else:
            placement, fit = fit_clusters(session, two.both)
        with session.stopwatch.stage("compare"):
            found = compare(two, placement.model)
            sections = [fit, comparison_section(two, placement.model.mixture.names, found)]
        if placement.model.reading.timezone == "UTC" and not job.timezone:
            sections.append(Section(notices=list(summer_time(found, periods))))
        return session.finish(placement, sections)


def _check(reading: Reading, model: SavedModel | None) -> None:
    if not reading.time:
        raise InputError("The periods are dates, so name the column of event times with --time.")
    if reading.per or not reading.id:
        raise InputError("compare follows each member from one period to the other. Give --id, and no --per.")
    if model and not (model.mixture.domain.calendar and model.mixture.domain.axis.periodic):
        raise InputError("compare needs a model that was fitted on dates, with a --period. Fit one so, or give -k.")


def _span(text: str, reading: Reading) -> Span:
    start, end = (int(edge(date.isoformat(), 0, True, reading)) for date in date_range(text))
    return start, end


def _splines(job: CompareJob) -> Splines:
    """Only on a circle can two periods be laid over each other."""
    splines = job.part(Splines)
    return splines if splines.period or splines.basis == 1 else splines.model_copy(update={"period": "day"})


def _reduce(session: Session, reading: Reading, periods: Periods, splines: Splines | Domain) -> TwoPeriods:
    with session.stopwatch.stage("reduce"):
        two = session.retry_if_files_change(
            lambda source: reduce_periods(session.executor, source, reading, periods, splines)
        )
    days = [day for day, events in two.both.account.tally.days.items() if events]
    for name, (start, end) in (("--before", periods.before), ("--after", periods.after)):
        if not any(start <= day * DAY < end for day in days):
            raise InputError(f"{session.source.name} has no events in the period of {name}. Check its dates.")
    two.both.account.notices.extend(unlike_periods(periods, two.both.account))
    session.check_reading(two.both)
    return two
