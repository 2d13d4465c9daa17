"""Classifiers: a rate, or a mixture of rates, for each class. Many training sets are fitted in the same rounds."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nhpp_dask.analysis.classification.calibration import fit_temperature
from nhpp_dask.analysis.classification.classes import Classes
from nhpp_dask.analysis.classification.specifications import Specification, specifications
from nhpp_dask.analysis.classification.stacking import linear_learner, stacked
from nhpp_dask.analysis.classification.units import SharedId, dealt, trained_for
from nhpp_dask.analysis.fitting import drawn_ranks, mixture_of, not_converged, problem_for, recipe_for
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.analysis.search.pilot import Pilot, effect_bins
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.em import Checkpoint, Fit, Problem, run_em, winners
from nhpp_dask.model.ensemble import LinearLearner, Model, View
from nhpp_dask.model.estep import log_likelihoods
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.random_effects import RandomEffects
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.model.seeding import MultiStart, starts
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Classifying, Fitting

CALIBRATION_FOLDS = 5
SAMPLED = 8192  # observations, on which the inner folds judge the learners
LEAST_SAMPLED = 256  # of each class
QUICK_SLACK = 3000.0
QUICK_ROUNDS = 8  # a learner of a stack gains little from more


@dataclass(frozen=True)
class Trained:
    """`converged` is whether every fit met its stopping rule, which in a stack may be QUICK_ROUNDS, before max_iter."""

    model: Model
    converged: bool
    rounds: int


class Learnt(NamedTuple):
    """A learner, the fit of each class if it is a mixture, and its scores out of fold if there were folds."""

    learner: Any
    fits: list[Fit]
    scores: Array


@dataclass(frozen=True)
class TrainingSet:
    """The observations that one classifier is fitted to, as a boolean mask, and what was chosen from them alone."""

    mask: Array
    smooth: float = 0.0
    phi: float = 0.0


def _simpler(domain: Domain) -> list[Domain]:
    """The forms in which a stack sees the data too: by day, without the marks, and both."""
    axis = domain.axis
    day = replace(axis, end=24.0, size=max(axis.cells // domain.days // 2, 4), refine=2)
    folded = [domain, *[replace(domain, axis=day)] * (domain.days > 1)]
    return folded[1:] + [own.unmarked for own in folded] * (domain.basis.marks > 1)


def _class_by_class(block: Block, classes: int) -> Block:
    """Return those that are trained on, with each class together, so that a round scores them by their own alone."""
    assert block.subsets is not None
    rows = np.flatnonzero(block.subsets.any(axis=1))
    return block.take(rows[np.argsort(block.subsets[rows].argmax(axis=1) % classes, kind="stable")])


@dataclass(frozen=True)
class Trainer:
    data: Reduced
    classes: Classes
    options: Classifying
    fitting: Fitting
    recipe: Recipe
    checkpoint: Checkpoint | None = None
    on_the_clock: Sequence[Notice] = ()
    given_rows: Array | None = None  # in place of a sample of its own

    @classmethod
    def of(
        cls,
        data: Reduced,
        classes: Classes,
        options: Classifying,
        fitting: Fitting,
        checkpoint: Checkpoint | None = None,
    ) -> "Trainer":
        recipe = recipe_for(data, fitting, fitting.classes_by)
        data, heaps = allowing_for_heaps(data, recipe.heaps)
        return cls(data, classes, options, fitting, recipe, checkpoint, heaps)

    def __post_init__(self) -> None:
        if len(self.classes.names) < 2:
            raise InputError(
                f"The labels have only one class, {self.classes.names[0]!r}. A classifier needs two or more."
            )

    @cached_property
    def problem(self) -> Problem:
        return problem_for(
            self.data,
            self.fitting,
            self.recipe,
            self.checkpoint,
            len(self.classes.names) * (self.options.components or 1),
        )

    @cached_property
    def rows(self) -> Array:
        """A sample of each class, in block order."""
        if self.given_rows is not None:
            return self.given_rows
        members = (np.flatnonzero(self.classes.codes == c) for c in range(len(self.classes.names)))
        size = max(SAMPLED // len(self.classes.names), LEAST_SAMPLED)
        return np.sort(np.concatenate([rows[drawn_ranks(len(rows), size)] for rows in members]))

    @cached_property
    def sample(self) -> Block:
        return self.data.blocks.take(self.rows)

    def train(self, masks: Sequence[Array]) -> list[Trained]:
        """A classifier for each boolean mask. Nothing outside a mask has any effect on its classifier."""
        sizes = (np.median(np.bincount(self.classes.codes[mask])) for mask in masks)
        menus, results = [specifications(self.options, self.recipe, size) for size in sizes], dict[int, Trained]()
        for menu in dict.fromkeys(menus):
            alike = [number for number, own in enumerate(menus) if own == menu]
            results |= zip(alike, self._train_alike([masks[number] for number in alike], menu), strict=True)
        return [results[number] for number in range(len(masks))]

    def _train_alike(self, masks: list[Array], menu: Sequence[Specification]) -> Iterator[Trained]:
        """Fit each specification to every mask, and to its inner folds. Then stack them, or calibrate the only one."""
        stacks = self.recipe.validated
        usable = np.isin(np.arange(len(self.data)), self.rows)
        folds = [self.inner_folds(mask & usable) for mask in masks] if stacks or self.options.calibrate else []
        each = self._learners(masks, folds, menu)
        for target in _simpler(self.data.domain) if stacks else ():
            simpler = replace(self, data=self.data.seen_on(target), given_rows=self.rows)
            for own, more in zip(each, simpler._learners(masks, folds, menu), strict=True):
                own += [one._replace(learner=View(one.learner, self.data.domain, target)) for one in more]
        for fold, learnt in itertools.zip_longest(folds, each):
            model, fits = Model(learnt[0].learner), [fit for own in learnt for fit in own.fits]
            if fold is not None:
                truth, events = self.classes.codes[fold >= 0], self.data.events[fold >= 0]
                if stacks:
                    model = stacked([(own.learner, own.scores) for own in learnt], truth, events)
                else:
                    temperature = fit_temperature(learnt[0].scores, truth, events, model.mixture.priors)
                    model = Model(replace(model.mixture, temperature=temperature))
            recipe = replace(self.recipe, smooth=model.mixture.smooth, variation=model.mixture.likelihood.varies)
            model = replace(model, recipe=replace(recipe, kind="groups", coarse_smooth=0.0))
            ended = (fit.converged or (stacks and len(fit.history) == QUICK_ROUNDS) for fit in fits)
            yield Trained(model, all(ended), max(len(fit.history) for fit in fits))

    def _learners(self, masks: list[Array], folds: list[Array], menu: Sequence[Specification]) -> list[list[Learnt]]:
        """For each mask: a mixture for each specification, and for a stack the linear learners."""
        sets = self._training_sets(masks, varied=any(own.varied for own in menu))
        views = [self._bins, *self._mix_bins]
        by_spec = [self._learn([own[spec.varied] for own in sets], folds, spec, self._bins) for spec in menu]
        for bins, spec in itertools.product(self._mix_bins, (spec for spec in menu if spec.varied)):
            by_spec.append(self._learn([own[True] for own in sets], folds, spec, bins))
        each = [list(own) for own in zip(*by_spec, strict=True)]
        for bins in views if self.recipe.validated else ():
            features = LinearLearner.features(self.sample, bins)
            features[:, -1] *= self.recipe.by == "rate"  # which is the volume
            for own, fold in zip(each, folds, strict=True):
                learner, scores = linear_learner(features, self.classes.codes[self.rows], fold[self.rows], bins)
                own.append(Learnt(learner, [], scores))
        return each

    @cached_property
    def _bins(self) -> Bins:
        return effect_bins(self.data)

    @property
    def _mix_bins(self) -> list[Bins]:
        """With marks, some learners see nothing but the mix."""
        basis = self.data.domain.basis
        return [replace(basis.stored_bins([0.0, 1.0]), within=False)] if basis.marks > 1 else []

    def notices(self, converged: bool) -> list[Notice]:
        found = [] if converged else [not_converged(self.fitting)]
        if self.classes.sizes.min() < (self.options.components or 1):
            name = self.classes.names[self.classes.sizes.argmin()]
            found.append(
                Notice(
                    "small_class",
                    f"The class {name!r} has fewer observations than --components, so it has fewer components.",
                )
            )
        if self.classes.sizes.min() == 1 and (self.recipe.validated or self.options.calibrate):
            name = self.classes.names[self.classes.sizes.argmin()]
            message = f"The class {name!r} has one observation, so its probabilities could not be checked. Label more."
            found.append(Notice("small_class", message))
        return [*self.on_the_clock, *found]

    def _training_sets(self, trainings: Sequence[Array], varied: bool) -> list[list[TrainingSet]]:
        """For each mask, one for Poisson models, and if `varied` a second for those with variation."""
        given = self.recipe.smooth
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
        sizes = np.bincount(self.classes.codes[mask], minlength=len(self.classes.names))
        empirical = self.options.resolved(self.recipe.validated).prior == "empirical"
        return sizes / sizes.sum() if empirical else np.full(len(sizes), 1 / len(sizes))

    @cached_property
    def shared_id(self) -> SharedId | None:
        return SharedId.find(self.data, self.classes)

    def units(self, mask: Array) -> Array:
        """The same number for those of these observations that stay together in a fold."""
        return self.shared_id.units(mask) if self.shared_id else np.arange(len(mask))

    def inner_folds(self, training: Array) -> Array:
        """Stratified folds within a training set, and −1 outside it."""
        folds, rng = np.full(len(training), -1), np.random.default_rng(self.fitting.seed)
        folds[training] = dealt(self.units(training)[training], self.classes.codes[training], CALIBRATION_FOLDS, rng)
        return folds

    def _learn(self, sets: list[TrainingSet], folds: list[Array], spec: Specification, bins: Bins) -> list[Learnt]:
        """For each training set, and for all but each of its `folds`, in the same rounds."""
        basis, rounds = self.problem.basis, min(QUICK_ROUNDS if spec.quick else np.inf, self.problem.max_iter)
        likelihood = RandomEffects(basis, spec.by, bins) if spec.varied else Poisson(basis, spec.by)
        problem = replace(self.problem, likelihood=likelihood, max_iter=int(rounds))
        tests, inner_sets = [], []
        for own, fold in zip(sets, folds, strict=False):
            for f in range(fold.max() + 1):
                tests.append(fold == f)
                inner_sets.append(replace(own, mask=trained_for(f, fold, self.classes.codes)))
        fits = self._fit([*sets, *inner_sets], problem, spec)
        scores, names = [np.zeros(0)] * len(sets), self.classes.names
        if tests:
            inner = [problem.components(own) for own in fits[len(sets) :]]
            scores = self._out_of_fold(inner, tests, folds)
        priors = [self.priors(own.mask) for own in sets]
        mixtures = (mixture_of(self.data, problem, fits[n], names, priors[n]) for n in range(len(sets)))
        return list(map(Learnt, (replace(mixture, classifier=True) for mixture in mixtures), fits, scores))

    def _out_of_fold(self, inner: list[Components], tests: list[Array], folds: list[Array]) -> list[Array]:
        """For each set's observations that are in a fold, each class's log-likelihood by the fit without that fold."""

        def of_test(components: Components, test: Array) -> Array:
            return log_likelihoods(self.sample.take(np.flatnonzero(test[self.rows])), components)

        with ThreadPoolExecutor(self.data.blocks.threads) as pool:
            by_test = pool.map(of_test, inner, tests)
        scores = []
        for fold in folds:
            own, fold = np.zeros((np.count_nonzero(fold >= 0), len(self.classes.names))), fold[fold >= 0]
            for number in range(fold.max() + 1):
                own[fold == number] = next(by_test)
            scores.append(own)
        return scores

    def _fit(self, sets: Sequence[TrainingSet], problem: Problem, spec: Specification) -> list[list[Fit]]:
        """For each training set, a fit for each class."""
        count, fitting = len(self.classes.names), self.fitting
        in_class = self.classes.codes[:, None] == np.arange(count)
        masks = np.concatenate([in_class & own.mask[:, None] for own in sets], axis=1)
        multistarts = []
        order = np.argsort(self.classes.codes[self.rows], kind="stable")
        for subset, mask in enumerate(masks[self.rows[order]].T):
            members, (number, stream) = np.flatnonzero(mask), divmod(subset, count)
            one = MultiStart(min(spec.components, len(members)), fitting.restarts, members, subset, stream)
            one = replace(one, smooth=sets[number].smooth, phi=sets[number].phi, family=number if spec.varied else None)
            quick = replace(one, restarts=1, tries=-(-fitting.restarts // 4), slack=QUICK_SLACK)
            multistarts.append(quick if spec.quick else one)
        first = starts(
            self.sample.take(order), problem, multistarts, fitting.init, fitting.seed, self.data.blocks.threads
        )
        blocks = self.data.blocks.with_subsets(masks).changed(_class_by_class, count)
        best = list(winners(run_em(blocks, problem, first)).values())
        return [best[first : first + count] for first in range(0, len(best), count)]
