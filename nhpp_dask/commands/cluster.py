"""`cluster`."""

from nhpp_dask.analysis.classification.classes import match_labels
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.holdout import earlier_window, run_holdout
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.events.side.labels import read_labels
from nhpp_dask.notices import stop_unless_accepted
from nhpp_dask.reduction.diary import EVERYONE
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.fits import agreement_section, clustering_section
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.section import Section
from nhpp_dask.settings.jobs import ClusterJob
from nhpp_dask.settings.model import Choosing, Fitting
from nhpp_dask.settings.reading import Reading


def run_cluster(job: ClusterJob, connect: Connect) -> Outcome:
    check_output_is_free(job)
    labels = read_labels(job.labels, job.part(Reading), job.label_column) if job.labels else None
    stop_unless_accepted(labels.notices if labels else (), job.accept)
    with open_session(job, connect) as session:
        data = session.reduce(EVERYONE, reads_again=True) if job.holdout else session.reduce()
        window = earlier_window(job, data) if job.holdout else None
        known = match_labels(data, labels) if labels else None
        placement, fit = fit_clusters(session, data)
        sections = [fit]
        if known:
            sections.append(agreement_section(placement, known))
        if window:
            sections.append(run_holdout(job, session, data, window))
        return session.finish(placement, sections)


def fit_clusters(session: Session, data: Reduced) -> tuple[Placement, Section]:
    """Fit and apply the job's clusters. The section says how the fit went."""
    with session.stopwatch.stage("fit"):
        result = cluster(data, session.job.part(Choosing), session.job.part(Fitting), session.checkpoint(data))
    placement = session.apply_model(data, result.model)
    return placement, clustering_section(placement, result)
