"""`train` and `cv`."""

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.classification.classes import UNLABELLED, match_labels
from nhpp_dask.analysis.classification.cross_validation import CrossValidation, cross_validate
from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.commands.session import open_session
from nhpp_dask.events.side.labels import read_labels
from nhpp_dask.notices import stop_unless_accepted
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs.run import Run, check_id_names
from nhpp_dask.settings.jobs import CvJob, TrainJob
from nhpp_dask.settings.model import Classifying, Fitting
from nhpp_dask.settings.reading import Reading


def run_classifier(job: TrainJob | CvJob, connect: Connect) -> Outcome:
    """Both save the classifier that all the labels give. `cv` then replaces its predictions by out-of-fold ones."""
    check_output_is_free(job)
    labels = read_labels(job.labels, job.part(Reading), job.label_column)
    check_id_names(job.key_columns, labels.values.unique().to_pylist())
    stop_unless_accepted(labels.notices, job.accept)
    with open_session(job, connect) as session:
        data = session.reduce()
        classes, counts, notices = match_labels(data, labels)
        trainer = Trainer.of(data, classes, job.part(Classifying), job.part(Fitting), session.checkpoint(data))
        labelled = classes.codes != UNLABELLED
        with session.stopwatch.stage("fit"):
            tested = cross_validate(trainer, job.folds, job.repeats, job.exact) if isinstance(job, CvJob) else None
            (trained,) = trainer.train([labelled])
        run, found = session.describe(data, trained.model, fitted=True, classes=classes, units=trainer.units(labelled))
        converged = trained.converged and (tested is None or tested.converged)
        run.summary |= {**counts, "converged": converged, "rounds": trained.rounds}
        run.tell(notices + trainer.notices(converged))
        truth = pa.array(classes.names).take(pa.array(classes.codes[data.order], mask=~labelled[data.order]))
        run.tables["assignments"] = run.tables["assignments"].append_column("true_label", truth)
        if tested:
            _record_folds(run, data, tested)
            return session.finish(run)
        table = contingency(classes.codes[labelled], found[labelled], (len(classes.names),) * 2)
        run.summary["training_accuracy"] = float(np.trace(table) / table.sum())
        run.summary["confusion"] = {"labels": classes.names, "predicted": classes.names, "counts": table.tolist()}
        return session.finish(run)


def _record_folds(run: Run, data: Reduced, tested: CrossValidation) -> None:
    table, names = run.tables["assignments"], run.model.mixture.names
    rows = np.argsort(data.order)[tested.rows]
    probabilities = np.column_stack([table[f"p_{name}"] for name in names])
    probabilities[rows] = tested.probabilities
    replaced = {f"p_{name}": probabilities[:, index] for index, name in enumerate(names)}
    replaced |= {"label": pa.array(names).take(probabilities.argmax(axis=1)), "probability": probabilities.max(axis=1)}
    for name, column in replaced.items():
        table = table.set_column(table.column_names.index(name), name, pa.array(column))
    missed = np.full(len(table), np.nan)
    missed[rows] = tested.misclassified
    run.tables["assignments"] = table.append_column("misclassified", pa.array(missed, mask=np.isnan(missed)))
    repeats = len(tested.folds)
    folds = data.id_table.take(np.tile(tested.rows, repeats))
    folds = folds.append_column("repeat", pa.array(np.repeat(np.arange(repeats, dtype=np.int16), len(rows))))
    run.tables["folds"] = folds.append_column("fold", pa.array(tested.folds.ravel()))
    run.summary |= tested.scores
    run.tell(tested.notices)
