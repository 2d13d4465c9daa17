"""Classifiers: a rate, or a mixture of rates, for each class. Many training sets are fitted in the same rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.fitting import problem_for, sample_rows, scaled_coefficients
from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import shown
from nhpp_dask.events.side.labels import Labels
from nhpp_dask.model.basis import Array
from nhpp_dask.model.em import Checkpoint, Problem, run_em, winners
from nhpp_dask.model.mixture import Mixture, Temperature, log_posterior
from nhpp_dask.model.seeding import Race, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings import MAX_K, Classifying, Fitting

CALIBRATION_FOLDS = 5
UNLABELLED = -1


@dataclass(frozen=True)
class Classes:
    """Each observation's place in `names`, in block order, or UNLABELLED."""

    codes: Array
    names: list[Any]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes[self.codes != UNLABELLED], minlength=len(self.names))


def match_labels(data: Reduced, labels: Labels) -> tuple[Classes, dict[str, int], list[str]]:
    """The observations' classes, with the count of, and warnings about, whatever has no partner."""
    places, file = data.places(labels.keys), labels.name
    found = places >= 0
    if not found.any():
        raise InputError(
            f"No id in {file} is among the observations: it has {shown(labels.keys[0].as_py())!r}, and the events have "
            f"{shown(data.keys[0].as_py())!r}. Check --id, and that no leading zeros were lost."
        )
    values = labels.values.take(places[found])
    names = pc.unique(values).sort()
    codes = np.full(len(data), UNLABELLED)
    codes[found] = pc.index_in(values, names).to_numpy()
    counts = {
        "observations_without_label": int((~found).sum()),
        "labels_without_events": len(labels.keys) - int(found.sum()),
    }
    warnings = list(labels.warnings)
    if not found.all():
        example = shown(data.keys[int(np.argmin(found))].as_py())
        warnings.append(f"{(~found).sum():,} observations have no label in {file}, such as {example!r}.")
    if counts["labels_without_events"]:
        example = shown(labels.keys.filter(pa.array(~np.isin(np.arange(len(labels.keys)), places)))[0].as_py())
        warnings.append(f"{counts['labels_without_events']:,} labelled ids have no events, such as {example!r}.")
    if lost := [name for name in pc.unique(labels.values).to_pylist() if name not in set(names.to_pylist())]:
        warnings.append(f"No observation has the label {lost[0]!r}, so {len(lost)} of the classes are left out.")
    if len(names) > MAX_K:
        raise InputError(
            f"{file} has {len(names):,} different labels, and the limit is {MAX_K}. Check its label column."
        )
    return Classes(codes, names.to_pylist()), counts, warnings


@dataclass(frozen=True)
class Trainer:
    data: Reduced
    classes: Classes
    options: Classifying
    fitting: Fitting
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if len(self.classes.names) < 2:
            raise InputError(
                f"The labels have only one class, {self.classes.names[0]!r}. A classifier needs two or more."
            )

    @property
    def problem(self) -> Problem:
        return problem_for(self.data, self.fitting, self.checkpoint, len(self.classes.names) * self.options.components)

    def train(self, trainings: Sequence[Array]) -> list["Trained"]:
        """A classifier for each boolean mask. Nothing outside a mask has any effect on its classifier."""
        folds = [self._inner_folds(training) for training in trainings] if self.options.calibrate else []
        inner = [(fold >= 0) & (fold != f) for fold in folds for f in range(fold.max() + 1)]
        fitted = self._fit([*trainings, *inner])
        results, helpers = fitted[: len(trainings)], [result.mixture for result in fitted[len(trainings) :]]
        scored = iter(zip(helpers, self.terms(helpers), strict=True))
        for number, fold in enumerate(folds):
            out_of_fold = np.zeros((len(fold), len(self.classes.names)))
            for f in range(fold.max() + 1):
                mixture, terms = next(scored)
                out_of_fold[fold == f] = mixture.group_likelihoods(terms[fold == f])
            rows, mixture = fold >= 0, results[number].mixture
            temperature = fit_temperature(
                out_of_fold[rows], self.classes.codes[rows], self.data.events[rows], mixture.priors
            )
            results[number] = replace(results[number], mixture=replace(mixture, temperature=temperature))
        return results

    def warnings(self, converged: bool) -> list[str]:
        found = [] if converged else [f"EM had not converged after {self.fitting.max_iter} rounds. Raise --max-iter."]
        if self.classes.sizes.min() < self.options.components:
            name = self.classes.names[self.classes.sizes.argmin()]
            found.append(f"The class {name!r} has fewer observations than --components, so it has fewer components.")
        return found

    def terms(self, mixtures: Sequence[Mixture], exact: bool = False) -> list[Array]:
        """`Reduced.terms` for each mixture, in one pass."""
        if not mixtures:
            return []
        components = self.problem.side_by_side([(mixture.coefficients, mixture.weights) for mixture in mixtures])
        return np.split(self.data.terms(components, exact), components.bounds[1:-1], axis=1)

    def _inner_folds(self, training: Array) -> Array:
        """Stratified folds within a training set, and −1 outside it."""
        members = [np.flatnonzero(training & (self.classes.codes == c)) for c in range(len(self.classes.names))]
        smallest = int(np.argmin([len(rows) for rows in members]))
        if len(members[smallest]) < 2:
            raise InputError(
                f"--calibrate needs two training observations in every class, and {self.classes.names[smallest]!r} "
                "has one. Label more, or leave that class out."
            )
        rng = np.random.default_rng(self.fitting.seed)
        dealt = np.concatenate([rng.permutation(rows) for rows in members])
        folds = np.full(len(training), -1)
        folds[dealt] = np.arange(len(dealt)) % min(CALIBRATION_FOLDS, len(dealt))
        return folds

    def _fit(self, trainings: Sequence[Array]) -> list["Trained"]:
        data, problem, count = self.data, self.problem, len(self.classes.names)
        in_class = self.classes.codes[:, None] == np.arange(count)
        masks = np.concatenate([in_class & training[:, None] for training in trainings], axis=1)
        rows = np.sort(np.concatenate([sample_rows(data, np.flatnonzero(column)) for column in in_class.T]))
        races = []
        for subset, mask in enumerate(masks[rows].T):
            members = np.flatnonzero(mask)
            k = min(self.options.components, len(members))
            races.append(Race(k, self.fitting.restarts, members, subset, stream=subset % count))
        first = starts(
            data.blocks.take(rows), problem, races, self.fitting.init, self.fitting.seed, data.blocks.threads
        )
        best = list(winners(run_em(data.blocks.with_notes(masks), problem, first)).values())
        results = []
        for fits, sizes in zip(
            np.split(np.array(best), len(trainings)), masks.sum(axis=0).reshape(-1, count), strict=True
        ):
            mixture = Mixture(
                data.domain,
                problem.by,
                np.concatenate([scaled_coefficients(fit, problem.by) for fit in fits]),
                np.concatenate([fit.weights for fit in fits]),
                np.repeat(np.arange(count), [fit.k for fit in fits]),
                self.classes.names,
                sizes / sizes.sum() if self.options.prior == "empirical" else np.full(count, 1 / count),
                classifier=True,
            )
            results.append(Trained(mixture, all(fit.converged for fit in fits), max(len(fit.history) for fit in fits)))
        return results


@dataclass(frozen=True)
class Trained:
    mixture: Mixture
    converged: bool
    rounds: int


def fit_temperature(likelihoods: Array, truth: Array, events: Array, priors: Array) -> Temperature:
    """The temperature with the lowest log loss on out-of-fold likelihoods.

    Evidence grows with the number of events, so the temperature may too. As in Platt's scaling the targets are
    pulled a little off 0 and 1: a small sample with no errors does not justify certainty.
    """
    some = slice(None, None, -(-len(truth) // 20_000))
    likelihoods, truth, events = likelihoods[some], truth[some], events[some]
    n, count = likelihoods.shape
    targets = np.full((n, count), 1 / (n + 2) / (count - 1))
    targets[np.arange(n), truth] = 1 - 1 / (n + 2)
    reference = max(float(np.median(events)), 1.0)

    def loss(temperature: Temperature) -> float:
        return -float((targets * log_posterior(likelihoods, np.log(priors), temperature.at(events))).sum())

    def best_for(exponent: float) -> Temperature:
        low, high = -1.0, np.log(np.ptp(likelihoods, axis=1).max() + 1) + 5
        for _ in range(18):  # the loss is convex in 1/T, so a golden-section search finds its minimum
            left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
            lower = loss(Temperature(np.exp(left), exponent, reference)) < loss(
                Temperature(np.exp(right), exponent, reference)
            )
            low, high = (low, right) if lower else (left, high)
        return Temperature(float(np.exp((low + high) / 2)), exponent, reference)

    # A growing temperature is one more parameter, and has to earn a nat.
    return min(map(best_for, (0.0, 0.5, 1.0)), key=lambda temperature: loss(temperature) + (temperature.exponent > 0))
