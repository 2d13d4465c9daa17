"""Classifiers: a rate, or a mixture of rates, for each class. Many training sets are fitted in the same rounds."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.classification.calibration import fit_temperature
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.fitting import mixture_of, problem_for, sample_rows
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Checkpoint, Fit, Problem, run_em, winners
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.estep import log_likelihoods
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.seeding import MultiStart, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Classifying, Fitting

CALIBRATION_FOLDS = 5
QUICK_SLACK = 3000.0


@dataclass(frozen=True)
class Trained:
    model: Model
    converged: bool
    rounds: int


@dataclass(frozen=True)
class TrainingSet:
    """The observations that one classifier is fitted to, as a boolean mask, and what was chosen from them alone."""

    mask: Array
    smooth: float = 0.0
    phi: float = 0.0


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

    @cached_property
    def problem(self) -> Problem:
        return problem_for(self.data, self.fitting, self.checkpoint, len(self.classes.names) * self.options.components)

    @cached_property
    def rows(self) -> Array:
        """A sample of each class, in block order."""
        members = (np.flatnonzero(self.classes.codes == c) for c in range(len(self.classes.names)))
        return np.sort(np.concatenate([sample_rows(self.data, rows) for rows in members]))

    @cached_property
    def sample(self) -> Block:
        return self.data.blocks.take(self.rows)

    def train(self, trainings: Sequence[Array]) -> list[Trained]:
        """A classifier for each boolean mask. Nothing outside a mask has any effect on its classifier."""
        training_sets = [plain for (plain,) in self.training_sets(trainings, varied=False)]
        folds = [self.inner_folds(mask) for mask in trainings] if self.options.calibrate else []
        results, scores = self.fit_with_folds(training_sets, folds, self.problem, self.options.components)
        for number, (fold, out_of_fold) in enumerate(zip(folds, scores, strict=True)):
            rows, mixture = fold >= 0, results[number].model.mixture
            temperature = fit_temperature(out_of_fold, self.classes.codes[rows], self.data.events[rows], mixture.priors)
            results[number] = replace(results[number], model=Model(replace(mixture, temperature=temperature)))
        return results

    def warnings(self, converged: bool) -> list[str]:
        found = [] if converged else [f"EM had not converged after {self.fitting.max_iter} rounds. Raise --max-iter."]
        if self.classes.sizes.min() < self.options.components:
            name = self.classes.names[self.classes.sizes.argmin()]
            found.append(f"The class {name!r} has fewer observations than --components, so it has fewer components.")
        return found

    def training_sets(self, trainings: Sequence[Array], varied: bool) -> list[list[TrainingSet]]:
        """For each mask, one for Poisson models, and if `varied` a second for those with variation."""
        given = self.fitting.strength(self.data.domain.basis.overcomplete)
        if given is not None and not varied:
            return [[TrainingSet(mask, given)] for mask in trainings]

        def chosen(mask: Array, pilot: Pilot) -> list[TrainingSet]:
            phis = [0.0, pilot.phi] if varied else [0.0]
            strengths = pilot.strengths(phis) if given is None else [given] * len(phis)
            return [TrainingSet(mask, strength, phi) for strength, phi in zip(strengths, phis, strict=True)]

        threads, found = self.data.blocks.threads, list[list[TrainingSet]]()
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(trainings), threads):  # a pilot holds a copy of its observations
                some = trainings[first : first + threads]
                found += pool.map(chosen, some, map(self.pilot, some))
        return found

    def pilot(self, mask: Array) -> Pilot:
        inside = np.flatnonzero(mask[self.rows])
        labels = self.classes.codes[self.rows[inside]]
        return Pilot.of(self.data, self.sample.take(inside), self.problem, labels, len(self.classes.names))

    def priors(self, mask: Array) -> Array:
        """With --auto they are the classes' shares unless equal ones were asked for."""
        sizes = np.bincount(self.classes.codes[mask], minlength=len(self.classes.names))
        empirical = self.options.prior == "empirical" or (
            self.fitting.auto and "prior" not in self.options.model_fields_set
        )
        return sizes / sizes.sum() if empirical else np.full(len(sizes), 1 / len(sizes))

    def inner_folds(self, training: Array) -> Array:
        """Stratified folds within a training set, and −1 outside it."""
        members = [np.flatnonzero(training & (self.classes.codes == c)) for c in range(len(self.classes.names))]
        smallest = int(np.argmin([len(rows) for rows in members]))
        if len(members[smallest]) < 2:
            raise InputError(
                f"{'--auto' if self.fitting.auto else '--calibrate'} needs two training observations in every class, "
                f"and {self.classes.names[smallest]!r} has one. Label more, or leave that class out."
            )
        rng = np.random.default_rng(self.fitting.seed)
        dealt = np.concatenate([rng.permutation(rows) for rows in members])
        folds = np.full(len(training), -1)
        folds[dealt] = np.arange(len(dealt)) % min(CALIBRATION_FOLDS, len(dealt))
        return folds

    def fit_with_folds(
        self,
        training_sets: Sequence[TrainingSet],
        folds: Sequence[Array],
        problem: Problem,
        components: int,
        quick: bool = False,
    ) -> tuple[list[Trained], list[Array]]:
        """A classifier for each lesson, and the classes' likelihoods out of fold for those in its `folds`."""
        inner = [
            replace(training, mask=(fold >= 0) & (fold != f))
            for training, fold in zip(training_sets, folds, strict=False)
            for f in range(fold.max() + 1)
        ]
        fits = self._fit([*training_sets, *inner], problem, components, quick)
        results = []
        for training, own in zip(training_sets, fits, strict=False):
            mixture = mixture_of(self.data, problem, own, self.classes.names, self.priors(training.mask))
            progress = all(fit.converged for fit in own), max(len(fit.history) for fit in own)
            results.append(Trained(Model(replace(mixture, classifier=True)), *progress))
        if not inner:
            return results, []
        tests = np.column_stack([fold == f for fold in folds for f in range(fold.max() + 1)])
        helpers = Components.of(
            problem.likelihood,
            [fit.parameters for own in fits[len(training_sets) :] for fit in own],
            np.repeat(np.arange(len(inner)), len(fits[0])).tolist(),
        )
        likelihoods = np.concatenate(self.data.blocks.with_subsets(tests).map(log_likelihoods, helpers))
        firsts = np.cumsum([0, *(fold.max() + 1 for fold in folds[:-1])])
        totals = np.add.reduceat(likelihoods.reshape(len(tests), len(inner), -1), firsts, axis=1)  # each is in one fold
        return results, [totals[fold >= 0, number] for number, fold in enumerate(folds)]

    def _fit(
        self, training_sets: Sequence[TrainingSet], problem: Problem, components: int, quick: bool
    ) -> list[list[Fit]]:
        """For each lesson, a fit for each class. A `quick` one has one start, and stops early."""
        count, fitting = len(self.classes.names), self.fitting
        in_class = self.classes.codes[:, None] == np.arange(count)
        masks = np.concatenate([in_class & training.mask[:, None] for training in training_sets], axis=1)
        multistarts = []
        for subset, mask in enumerate(masks[self.rows].T):
            members, training = np.flatnonzero(mask), training_sets[subset // count]
            family = subset // count if problem.likelihood.varies else None
            multistart = MultiStart(
                min(components, len(members)),
                fitting.restarts,
                members,
                subset,
                subset % count,
                1.0,
                training.smooth,
                training.phi,
                family,
            )
            multistarts.append(
                replace(multistart, restarts=1, tries=-(-fitting.restarts // 4), slack=QUICK_SLACK)
                if quick
                else multistart
            )
        first = starts(self.sample, problem, multistarts, fitting.init, fitting.seed, self.data.blocks.threads)
        best = list(winners(run_em(self.data.blocks.with_subsets(masks), problem, first)).values())
        return [best[first : first + count] for first in range(0, len(best), count)]
