"""`train` and `cv`."""

from nhpp_dask.analysis.classification.classes import UNLABELLED, match_labels
from nhpp_dask.analysis.classification.cross_validation import cross_validate
from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import open_session
from nhpp_dask.events.side.labels import read_labels
from nhpp_dask.notices import stop_unless_accepted
from nhpp_dask.results.fits import folds_section, training_section, true_labels_section
from nhpp_dask.results.section import Section
from nhpp_dask.settings.jobs import CvJob, TrainJob
from nhpp_dask.settings.model import Classifying, Fitting
from nhpp_dask.settings.reading import Reading


def run_classifier(job: TrainJob | CvJob, connect: Connect) -> Outcome:
    """Both save the classifier that all the labels give. `cv` then replaces its predictions by out-of-fold ones."""
    check_output_is_free(job)
    labels = read_labels(job.labels, job.part(Reading), job.label_column)
    stop_unless_accepted(labels.notices, job.accept)
    with open_session(job, connect) as session:
        data = session.reduce()
        matched = match_labels(data, labels)
        classes = matched.classes(len(data))
        trainer = Trainer.of(data, classes, job.part(Classifying), job.part(Fitting), session.checkpoint(data))
        labelled = classes.codes != UNLABELLED
        with session.stopwatch.stage("fit"):
            tested = cross_validate(trainer, job.folds, job.repeats, job.exact) if isinstance(job, CvJob) else None
            (trained,) = trainer.train([labelled])

        placement = session.apply_model(data, trained.model, classes, trainer.units(labelled))
        converged = trained.converged and (tested is None or tested.converged)
        notices = [*matched.notices, *trainer.notices(converged)]
        fit = Section({**matched.counts, "converged": converged, "rounds": trained.rounds}, notices)
        scores = folds_section(placement, tested) if tested else training_section(placement, matched)
        return session.finish(placement, [fit, true_labels_section(placement, classes), scores])
