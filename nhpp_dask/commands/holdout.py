"""`cluster --holdout`: a second reading and fit, which end before the last days."""

from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.commands.session import Session
from nhpp_dask.errors import InputError
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.domain import DAY, HOUR
from nhpp_dask.reduction.diary import EVERYONE
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.holdout import holdout_section
from nhpp_dask.results.placing import apply_model
from nhpp_dask.results.profiles import check_has_hours, with_blend
from nhpp_dask.results.section import Section
from nhpp_dask.settings.jobs import ClusterJob
from nhpp_dask.settings.model import Choosing, Fitting, Splines
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.settings.values import microseconds


def earlier_window(job: ClusterJob, data: Reduced) -> Window:
    """Return the window without its last days, or raise InputError if these events cannot be held out."""
    assert job.holdout
    account, domain = data.account, data.domain
    if not domain.calendar:
        raise InputError("--holdout leaves out the last days, so it needs times with dates. Leave it out.")
    check_has_hours("--holdout", 24 * domain.clock_days, bool(domain.place))
    if account.step > HOUR:
        raise InputError("--holdout scores each event's hour, and these times are coarser than that. Leave it out.")
    end = min(account.end, (account.tally.high // DAY + 1) * DAY) - microseconds(job.holdout)
    if end <= account.tally.low:
        days = (account.tally.high - account.tally.low) / DAY
        raise InputError(
            f"--holdout {job.holdout} leaves nothing to fit: the events span {days:,.0f} days. Shorten it."
        )
    return Window(start=describe_moment(account.start, True), end=describe_moment(end, True))


def run_holdout(job: ClusterJob, session: Session, whole: Reduced, window: Window) -> Section:
    """Read and fit the events in the `window` by themselves, and score that fit on the rest of the `whole`."""
    with session.stopwatch.stage("holdout"):
        settings = job.part(Reading), window, job.part(Splines)
        training = reduce_source(session.executor, session.source, *settings, diary=EVERYONE)
        result = cluster(training, job.part(Choosing), job.part(Fitting))
        return holdout_section(whole, with_blend(apply_model(training, result.model)), job.best_hour, job.seed)
