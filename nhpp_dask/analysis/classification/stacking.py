"""--auto for classifiers: several models, each tempered and weighed by how it does on inner folds.

Which model is best differs from one data set to the next, and a weighted sum of their log probabilities does better
than choosing one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhpp_dask.analysis.classification.calibration import fit_temperature, fit_weights
from nhpp_dask.analysis.classification.training import Trained, Trainer
from nhpp_dask.analysis.search.pilot import effect_bins
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.ensemble import Chosen, LearnerNote, LinearLearner, Model, Stack
from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.random_effects import RandomEffects
from nhpp_dask.model.mixture import Mixture

PROBABILITY_FLOOR = 0.003
ROUNDS = 8  # a voter need not converge
LAYER_PENALTIES = (0.1, 3.0)  # scikit-learn's C
LAYER_SHARPNESS = 4.0  # a temperature can only soften, and a penalised layer may need the opposite


@dataclass(frozen=True)
class Specification:
    by: By
    components: int
    varied: bool


def specifications(trainer: Trainer, members: float) -> list[Specification]:
    """The first also gives the rates. `members` is the size of a typical class, which limits the components."""
    by = trainer.fitting.by
    if "components" in trainer.options.model_fields_set:
        k = trainer.options.components
        wanted = [Specification(by, k, True), Specification("shape", k, False), Specification(by, k, False)]
    else:
        few, many = int(np.clip(members // 5, 1, 3)), int(min(members // 6, 16))
        wanted = [Specification(by, 1, True), Specification(by, int(np.clip(members // 12, 1, 4)), True)]
        wanted += [
            Specification("shape", 1, False),
            Specification("shape", few, False),
            *([Specification(by, many, False)] if many > 3 else []),
        ]
    return list(dict.fromkeys(wanted))


def train(trainer: Trainer, trainings: Sequence[Array]) -> list[Trained]:
    """A classifier for each boolean mask, by --auto or without it. Nothing outside a mask has any effect on it."""
    if not trainer.fitting.auto:
        return trainer.train(trainings)
    menus = [specifications(trainer, np.median(np.bincount(trainer.classes.codes[mask]))) for mask in trainings]
    results: dict[int, Trained] = {}
    for menu in dict.fromkeys(map(tuple, menus)):
        indices = [index for index, own in enumerate(menus) if tuple(own) == menu]
        results |= zip(indices, _train_alike(trainer, [trainings[index] for index in indices], menu), strict=True)
    return [results[index] for index in range(len(trainings))]


def _train_alike(trainer: Trainer, trainings: list[Array], menu: Sequence[Specification]) -> list[Trained]:
    sampled = np.isin(np.arange(len(trainer.data)), trainer.rows)
    plain, varied = zip(*trainer.training_sets(trainings, varied=True), strict=True)
    folds, bins = [trainer.inner_folds(mask & sampled) for mask in trainings], effect_bins(trainer.data)
    fitted = []
    for specification in menu:
        rounds = min(ROUNDS, trainer.problem.max_iter)
        basis, by = trainer.problem.basis, specification.by
        problem = replace(
            trainer.problem,
            max_iter=rounds,
            likelihood=RandomEffects(basis, by, bins) if specification.varied else Poisson(basis, by),
        )
        fitted.append(
            trainer.fit_with_folds(
                varied if specification.varied else plain, folds, problem, specification.components, True
            )
        )
    features = LinearLearner.features(trainer.sample, bins)
    if trainer.fitting.by == "shape":
        features[:, -1] = 0
    results = []
    for number, fold in enumerate(folds):
        voters = [(trained[number].model.mixture, scores[number]) for trained, scores in fitted]
        layers = [
            _layer(features, trainer.classes.codes[trainer.rows], fold[trainer.rows], bins, c) for c in LAYER_PENALTIES
        ]
        mixture = _weighed(trainer, fold >= 0, voters, layers)
        results.append(Trained(mixture, True, max(trained[number].rounds for trained, _ in fitted)))
    return results


def _layer(features: Array, truth: Array, fold: Array, bins: Bins, c: float) -> tuple[LinearLearner, Array]:
    """Logistic regression on the rows that are in a fold, and its scores for them out of fold."""
    features, truth, fold = features[fold >= 0], truth[fold >= 0], fold[fold >= 0]
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[:-1] = np.sqrt(spread[:-1] ** 2 + 0.25 * np.mean(spread[:-1] ** 2))  # a bin that is nearly empty counts less
    standard = (features - centre) / np.maximum(spread, 1e-9)
    scores = np.zeros((len(truth), truth.max() + 1))
    for f in range(fold.max() + 1):
        slopes, intercepts = _logistic(standard[fold != f], truth[fold != f], c)
        scores[fold == f] = standard[fold == f] @ slopes + intercepts
    slopes, intercepts = _logistic(standard, truth, c)
    slopes = slopes / np.maximum(spread, 1e-9)[:, None]
    return LinearLearner(bins, slopes, intercepts - centre @ slopes), scores


def _logistic(features: Array, truth: Array, c: float) -> tuple[Array, Array]:
    """Slopes and intercepts for equal priors."""
    import sklearn
    from sklearn.linear_model import LogisticRegression

    with (
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
        warnings.catch_warnings(action="ignore"),
    ):
        model = LogisticRegression(C=c, tol=1e-3, max_iter=200).fit(features, truth)
    slopes, intercepts = model.coef_.T, model.intercept_
    if len(intercepts) == 1:
        slopes, intercepts = np.c_[0 * slopes, slopes], np.r_[0, intercepts]
    return LAYER_SHARPNESS * slopes, LAYER_SHARPNESS * (intercepts - np.log(np.bincount(truth)))


def _weighed(
    trainer: Trainer, rows: Array, voters: list[tuple[Mixture, Array]], layers: list[tuple[LinearLearner, Array]]
) -> Model:
    return stacked([*voters, *layers], trainer.classes.codes[rows], trainer.data.events[rows])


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


def _note(learner: Mixture | LinearLearner, weight: float) -> LearnerNote:
    note = LearnerNote(kind="linear")
    if isinstance(learner, Mixture):
        note["kind"] = "varied" if learner.likelihood.varies else "poisson"
        note |= {"by": learner.by, "components": int(np.bincount(learner.groups).max()), "smooth": learner.smooth}
    return note | {"weight": float(weight), "temperature": learner.temperature.value}
