"""Ensembles, and the fitted model: a mixture, and whatever assigns observations to its groups.

A *learner* gives `scores` of shape (n, groups), which act as log-likelihoods, and lists the `mixtures` that it holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict, cast

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.mixture import Mixture, Temperature, log_posterior
from nhpp_dask.model.recipe import Recipe


@dataclass(frozen=True)
class LinearLearner:
    """Scores of the classes that are linear in the roots of an observation's binned shares, and in its log volume."""

    bins: Bins
    slopes: Array  # (bins + 1, classes)
    intercepts: Array
    temperature: Temperature = field(default_factory=Temperature)

    @staticmethod
    def features(block: Block, bins: Bins) -> Array:
        binning = bins.matrix
        exposure, width = (block.exposures @ binning)[block.exposure_row], bins.volumes
        total = exposure.sum(axis=1, keepdims=True) / bins.covers
        evened = block.times(binning) * width / np.maximum(exposure, 1e-3 * total / len(width) + TINY)
        shares = evened / np.maximum(evened.sum(axis=1, keepdims=True), TINY)
        return np.column_stack([np.sqrt(shares), np.log((block.events + 0.5) / np.maximum(total[:, 0], 1e-9))])

    @property
    def mixtures(self) -> list[Mixture]:
        return []

    def scores(self, block: Block, log_rates: Iterator[Array]) -> Array:
        return self.features(block, self.bins) @ self.slopes + self.intercepts


@dataclass(frozen=True)
class View:
    """A learner that sees the `source` in a simpler form, where thin data say more: by day, or without the marks."""

    learner: Mixture | LinearLearner
    source: Domain
    target: Domain
    temperature: Temperature = field(default_factory=Temperature)

    @property
    def mixtures(self) -> list[Mixture]:
        """None on the model's own basis, so it always scores from S."""
        return []

    def scores(self, block: Block, log_rates: Iterator[Array]) -> Array:
        return self.learner.scores(block.carried_over(self.target.taking_over(self.source)), iter(()))


Learner = Mixture | LinearLearner | View


@dataclass(frozen=True)
class Stack:
    """Learners whose log probabilities are added with `weights`.

    None may call a group less likely than the `floor`, so none can overrule all the others.
    """

    learners: list[Learner]
    weights: Array
    floor: float

    @property
    def mixtures(self) -> list[Mixture]:
        return [mixture for learner in self.learners for mixture in learner.mixtures]

    def log_probabilities(self, scores: Sequence[Array], events: Array) -> Array:
        """From each learner's scores, under equal priors."""
        pairs = zip(scores, self.learners, strict=True)
        logs = [log_posterior(own, np.zeros(1), learner.temperature.at(events)) for own, learner in pairs]
        return np.logaddexp(logs, np.log(self.floor))

    def scores(self, block: Block, log_rates: Iterator[Array]) -> Array:
        each = [learner.scores(block, log_rates) for learner in self.learners]
        return np.tensordot(self.weights, self.log_probabilities(each, block.events), 1)


@dataclass(frozen=True)
class Posterior:
    """For each observation: its group, its likeliest component in it, every group's probability, its likelihood."""

    labels: Array
    component: Array
    probabilities: Array
    log_likelihood: Array


class LearnerNote(TypedDict, total=False):
    kind: Literal["varied", "poisson", "linear"]
    by: By
    components: int
    smooth: float
    daily: bool
    sees: Literal["timing", "mix"]  # if not both
    weight: float
    temperature: float


class Chosen(TypedDict, total=False):
    """What the data chose, as the summary and the model file hold it. The last two are a classifier's."""

    smooth: float
    variation: bool
    segments: bool
    sees: Literal["mix"]  # if the segments go by nothing else
    clumps: bool  # only in a model of release 0.4
    dispersion: float
    distinct: int  # the number of sets into which gaps part the clusters
    prior: str
    models: list[LearnerNote]


@dataclass(frozen=True)
class Model:
    """The `mixture` describes the groups, and assigns observations to them unless there is an `assigner`.

    That is a classifier's stack, or whatever cuts a continuum into segments.
    """

    mixture: Mixture
    assigner: Stack | Mixture | None = None
    chosen: Chosen | None = None
    recipe: Recipe = field(default_factory=lambda: Recipe.of_paper("rate"))

    @property
    def mixtures(self) -> list[Mixture]:
        return [self.mixture, *(self.assigner.mixtures if self.assigner else ())]

    def reordered(self, order: list[int], names: list[Any]) -> "Model":
        """For clusters, whose stack can only hold one linear learner."""
        assigner = self.assigner
        if isinstance(assigner, Stack):
            own = cast(LinearLearner, assigner.learners[0])
            assigner = replace(
                assigner, learners=[replace(own, slopes=own.slopes[:, order], intercepts=own.intercepts[order])]
            )
        elif assigner:
            assigner = assigner.reordered(order, names)
        return Model(self.mixture.reordered(order, names), assigner, self.chosen, self.recipe)

    def log_odds(self, block: Block) -> Array:
        """Of each group, up to a constant for each observation, and before any temperature."""
        scores = (self.assigner or self.mixture).scores(block, iter(()))
        return scores + np.log(np.maximum(self.mixture.priors, TINY))

    def posterior(self, block: Block, log_rates: Iterator[Array]) -> Posterior:
        """Bayes' rule. `log_rates` is empty, or has the exact Σ ln λ(t_i) for each of `mixtures` in turn."""
        mixture, terms = self.mixture, self.mixture.terms(block, log_rates)
        by_group, log_priors = mixture.group_likelihoods(terms), np.log(np.maximum(mixture.priors, TINY))
        scores = self.assigner.scores(block, log_rates) if self.assigner else by_group
        temperatures = mixture.temperature.at(block.events)
        # A cluster's temperature only says how sure its members are, so it applies to the priors too.
        weighed_priors = log_priors if mixture.classifier else log_priors / temperatures[:, None]
        probabilities = np.exp(log_posterior(scores, weighed_priors, temperatures))
        labels = component = probabilities.argmax(axis=1)
        if len(mixture.groups) > len(mixture.names):
            weighted = terms + np.log(np.maximum(mixture.parameters.weights, TINY))
            component = np.where(mixture.groups == labels[:, None], weighted, -np.inf).argmax(axis=1)
        joint = by_group + log_priors
        likelihood = (top := joint.max(axis=1)) + np.log(np.exp(joint - top[:, None]).sum(axis=1))
        return Posterior(labels.astype(np.int32), component.astype(np.int32), probabilities, likelihood)
