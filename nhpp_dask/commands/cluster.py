"""`cluster`."""

from nhpp_dask.analysis.agreement import against_labels
from nhpp_dask.analysis.classification.classes import UNLABELLED, match_labels
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.clustering.outcome import Clustering
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.events.side.labels import read_labels
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import stop_unless_accepted
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.report.alternatives import add_alternatives
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import ClusterJob
from nhpp_dask.settings.model import Choosing, Fitting
from nhpp_dask.settings.reading import Reading


def run_cluster(job: ClusterJob, connect: Connect) -> Outcome:
    check_output_is_free(job)
    labels = read_labels(job.labels, job.part(Reading), job.label_column) if job.labels else None
    stop_unless_accepted(labels.notices if labels else (), job.accept)
    with open_session(job, connect) as session:
        data = session.reduce()
        known = match_labels(data, labels) if labels else None
        run, found = clustered(session, data)
        if known:
            classes, counts, notices = known
            rows = classes.codes != UNLABELLED
            run.summary |= counts | against_labels(
                classes.codes[rows], classes.names, found[rows], run.model.mixture.names
            )
            run.tell(notices)
        return session.finish(run)


def clustered(session: Session, data: Reduced) -> tuple[Run, Array]:
    """The run, and each observation's cluster in block order."""
    with session.stopwatch.stage("fit"):
        result = cluster(data, session.job.part(Choosing), session.job.part(Fitting), session.checkpoint(data))
    run, labels = session.describe(data, result.model, fitted=True)
    record_clustering(run, data, result, labels)
    return run, labels


def record_clustering(run: Run, data: Reduced, result: Clustering, labels: Array) -> None:
    fit = result.fit
    run.summary |= {"converged": fit.converged, "rounds": len(fit.history), "restarts": result.restarts}
    run.tell(result.notices)
    run.diagnostics["objective"] = fit.history
    if result.selection:
        run.summary["selection"] = result.selection
    if result.alternatives:
        add_alternatives(run, data, labels, result.alternatives)
