"""A classifier's stack: several models, each tempered and weighed by how it does on inner folds.

Which model is best differs from one data set to the next, and a weighted sum of their log probabilities does better
than choosing one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.analysis.classification.calibration import fit_temperature, fit_weights
from nhpp_dask.analysis.classification.units import trained_for
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.ensemble import Chosen, Learner, LearnerNote, LinearLearner, Model, Stack, View
from nhpp_dask.model.mixture import Mixture

PROBABILITY_FLOOR = 0.003
LINEAR_PENALTY = 3.0  # scikit-learn's C
SHARPNESS = 4.0  # a temperature can only soften, and a penalised learner may need the opposite


def linear_learner(features: Array, truth: Array, fold: Array, bins: Bins) -> tuple[LinearLearner, Array]:
    """Logistic regression on the rows that are in a fold, and its scores for them out of fold."""
    features, truth, fold = features[fold >= 0], truth[fold >= 0], fold[fold >= 0]
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[:-1] = np.sqrt(spread[:-1] ** 2 + 0.25 * np.mean(spread[:-1] ** 2))  # a bin that is nearly empty counts less
    spread[-1] /= np.sqrt(len(spread) - 1)  # the volume counts as much as the whole shape, which has more noise
    standard = (features - centre) / np.maximum(spread, 1e-9)
    scores = np.zeros((len(truth), truth.max() + 1))
    for f in range(fold.max() + 1):
        rows = trained_for(f, fold, truth)
        slopes, intercepts = _logistic(standard[rows], truth[rows])
        scores[fold == f] = standard[fold == f] @ slopes + intercepts
    slopes, intercepts = _logistic(standard, truth)
    slopes = slopes / np.maximum(spread, 1e-9)[:, None]
    return LinearLearner(bins, slopes, intercepts - centre @ slopes), scores


def _logistic(features: Array, truth: Array) -> tuple[Array, Array]:
    """Slopes and intercepts for equal priors."""
    import sklearn
    from sklearn.linear_model import LogisticRegression

    with (
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
        warnings.catch_warnings(action="ignore"),
    ):
        model = LogisticRegression(C=LINEAR_PENALTY, tol=1e-3, max_iter=200).fit(features, truth)
    slopes, intercepts = model.coef_.T, model.intercept_
    if len(intercepts) == 1:
        slopes, intercepts = np.c_[0 * slopes, slopes], np.r_[0, intercepts]
    return SHARPNESS * slopes, SHARPNESS * (intercepts - np.log(np.bincount(truth)))


def stacked(scored: Sequence[tuple[Any, Array]], truth: Array, events: Array) -> Model:
    """Each learner comes with its scores out of fold. The first is a mixture, and also gives the rates."""
    main, shares = scored[0][0], np.bincount(truth) / len(truth)
    tempered = [replace(own, temperature=fit_temperature(scores, truth, events, shares)) for own, scores in scored]
    logs = Stack(tempered, np.zeros(0), PROBABILITY_FLOOR).log_probabilities([scores for _, scores in scored], events)
    weights = fit_weights(logs, truth, shares)
    used = np.flatnonzero(weights >= 0.01 * weights.max())
    stack = Stack([tempered[index] for index in used], weights[used], PROBABILITY_FLOOR)
    prior, notes = "equal" if np.ptp(main.priors) == 0 else "empirical", map(_note, stack.learners, stack.weights)
    return Model(main, stack, Chosen(smooth=main.smooth, variation=True, prior=prior, models=list(notes)))


def _note(learner: Learner, weight: float) -> LearnerNote:
    if isinstance(learner, View):
        note, source, target = (
            _note(replace(learner.learner, temperature=learner.temperature), weight),
            learner.source,
            learner.target,
        )
        if target.marks != source.marks:
            note["sees"] = "timing"
        return note | {"daily": True} if target.axis != source.axis else note
    note = LearnerNote(kind="linear")
    if isinstance(learner, Mixture):
        note["kind"] = "varied" if learner.likelihood.varies else "poisson"
        note |= {"by": learner.by, "components": int(np.bincount(learner.groups).max()), "smooth": learner.smooth}
    bins = getattr(learner.likelihood if isinstance(learner, Mixture) else learner, "bins", None)
    if bins and bins.covers > 1 and len(bins.stored) == 2:
        note["sees"] = "mix"
    return note | {"weight": float(weight), "temperature": learner.temperature.value}
