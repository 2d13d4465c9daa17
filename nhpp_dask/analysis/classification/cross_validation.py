"""Repeated stratified cross-validation. The folds are columns of one membership matrix, so they share rounds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nhpp_dask.analysis.agreement import LabelScores, beside_guessing, contingency
from nhpp_dask.analysis.classification.classes import UNLABELLED
from nhpp_dask.analysis.classification.specifications import specifications
from nhpp_dask.analysis.classification.training import CALIBRATION_FOLDS, Trainer
from nhpp_dask.analysis.classification.units import SharedId, dealt
from nhpp_dask.analysis.prediction import posteriors
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.progress import advance

TERMS_IN_A_BATCH = 2**25
COEFFICIENTS_IN_A_BATCH = 2**21
LEAST_PROBABILITY = 1e-15  # caps what one confident error adds to the log loss


@dataclass(frozen=True)
class CrossValidation:
    """`rows` are the labelled observations' indices in the blocks, in id order. The other arrays follow them."""

    rows: Array
    folds: Array  # (repeats, rows): the fold in which each was tested
    probabilities: Array  # out of fold, averaged over the repeats
    misclassified: Array  # the share of the repeats
    converged: bool
    scores: LabelScores
    notices: list[Notice]


def cross_validate(trainer: Trainer, folds: int, repeats: int, exact: bool = False) -> CrossValidation:
    data, classes, options = trainer.data, trainer.classes, trainer.options
    count = len(classes.names)
    if classes.sizes.min() < folds:
        raise InputError(
            f"The class {classes.names[classes.sizes.argmin()]!r} has {classes.sizes.min()} observations, fewer than "
            f"the {folds} folds. Lower --folds, or label more."
        )
    rows = data.order[classes.codes[data.order] != UNLABELLED]
    truth = classes.codes[rows]
    units = trainer.units(classes.codes != UNLABELLED)[rows]
    grouped = trainer.shared_id if len(np.unique(units)) < len(rows) else None
    asked, folds = folds, min(folds, len(np.unique(units)))
    fold_of = _folds(truth, units if grouped else None, folds, repeats, trainer.fitting.seed)

    each = count * sum(own.components for own in specifications(options, trainer.recipe, len(rows) / count))
    each *= 1 + CALIBRATION_FOLDS * (options.calibrate or trainer.recipe.validated)
    most = COEFFICIENTS_IN_A_BATCH // max(data.domain.basis.size, 128)
    size = max(min(TERMS_IN_A_BATCH // (each * len(data)), most // each), 1)
    probabilities, wrong = np.zeros((len(rows), count)), np.zeros(len(rows))
    confusion = np.zeros((count, count), dtype=np.int64)
    accuracies, loss, converged = [], 0.0, True
    for first in range(0, folds * repeats, size):
        advance("folds", first, folds * repeats)
        tests = [
            fold_of[number // folds] == number % folds for number in range(first, min(first + size, folds * repeats))
        ]
        trainings = np.zeros((len(tests), len(data)), dtype=bool)
        trainings[:, rows] = ~np.array(tests)
        trained = trainer.train(list(trainings))
        tested = np.zeros((len(data), len(tests)), dtype=bool)
        tested[rows] = np.transpose(tests)
        predicted = posteriors(data, [own.model for own in trained], tested, exact)
        for test, result, posterior in zip(tests, trained, predicted, strict=True):
            places = np.argsort(np.argsort(rows[test]))  # among the tested, in block order
            found, given = posterior.labels[places], posterior.probabilities[places]
            probabilities[test] += given
            wrong[test] += found != truth[test]
            confusion += contingency(truth[test], found, (count, count))
            accuracies.append(float(np.mean(found == truth[test])))
            loss -= np.log(np.maximum(given[np.arange(test.sum()), truth[test]], LEAST_PROBABILITY)).sum()
            converged &= result.converged
    by_fold = np.reshape(accuracies, (repeats, folds))
    shares = classes.sizes / len(rows)
    scores = beside_guessing(1 - wrong / repeats, truth, units if grouped else rows, in_folds=True)
    scores |= {
        "accuracy": float(
            np.trace(confusion) / confusion.sum() if grouped else by_fold.mean()
        ),  # those folds are uneven
        "better_than_guessing": scores["accuracy_interval"][0] > scores["baseline_accuracy"],
        "baseline_log_loss": float(-shares @ np.log(shares)),
        "folds_grouped_by": grouped.name if grouped else None,
        "accuracy_std": float(by_fold.std()),
        "accuracy_std_over_repeats": float(by_fold.mean(axis=1).std()),
        "true_positive_rate": {
            str(name): float(confusion[c, c] / confusion[c].sum()) for c, name in enumerate(classes.names)
        },
        "log_loss": float(loss / confusion.sum()),
        "confusion": {"labels": classes.names, "predicted": classes.names, "counts": confusion.tolist()},
        "fold_accuracy": accuracies,
    }
    notices = [Notice("shared_folds", text) for text in _limits(trainer.shared_id, asked)] if trainer.shared_id else []
    return CrossValidation(rows, fold_of, probabilities / repeats, wrong / repeats, converged, scores, notices)


def _folds(truth: Array, units: Array | None, folds: int, repeats: int, seed: int) -> Array:
    from sklearn.model_selection import RepeatedStratifiedKFold

    if units is not None:
        rng = np.random.default_rng(seed)
        return np.array([dealt(units, truth, folds, rng) for _ in range(repeats)], dtype=np.int16)
    fold_of = np.zeros((repeats, len(truth)), dtype=np.int16)
    splitter = RepeatedStratifiedKFold(n_splits=folds, n_repeats=repeats, random_state=seed)
    for number, (_, test) in enumerate(splitter.split(truth, truth)):
        fold_of[number // folds, test] = number % folds
    return fold_of


def _limits(shared: SharedId, folds: int) -> Iterator[str]:
    """What the score means where the values of a shared id are too few for the folds."""
    name, classes = shared.name, shared.classes
    values = shared.per_class(classes.codes != UNLABELLED)
    meaning = (
        f"the score says how well a {name} that the classifier has seen is known again, and nothing about a new {name}"
    )
    if values.max() == 1:
        yield f"Each class is one {name}, so {meaning}."
    elif values.min() == 1:
        yield f"The class {classes.names[values.argmin()]!r} is one {name}, so for that class {meaning}."
    elif values.sum() < folds:
        yield f"There are only {values.sum()} values of {name}, so there were that many folds, and not {folds}."
