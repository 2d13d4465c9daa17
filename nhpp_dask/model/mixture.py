"""A fitted model: all that prediction needs, for clusters and classes alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.likelihoods.likelihood import By, Components, Likelihood, Parameters


@dataclass(frozen=True)
class Temperature:
    """Divides an observation's log-likelihoods by `value` · (events / `reference`)^`exponent`, or by 1 if more."""

    value: float = 1.0
    exponent: float = 0.0
    reference: float = 1.0

    def at(self, events: Array) -> Array:
        return np.maximum(self.value * (np.maximum(events, 1) / self.reference) ** self.exponent, 1.0)


@dataclass(frozen=True)
class OutlierScale:
    """How far ordinary observations stray from their component, which is what outliers are measured against.

    `variance` is the relative variance of a bin's count beyond Poisson's. The three lists give the usual centre and
    spread of the raw score at several volumes.
    """

    variance: float = 0.0
    log_events: list[float] = field(default_factory=lambda: [0.0])
    centre: list[float] = field(default_factory=lambda: [0.0])
    spread: list[float] = field(default_factory=lambda: [1.0])


@dataclass(frozen=True)
class Mixture:
    """K components in named groups. A cluster is a group of one component; a class may have several.

    parameters: the rates are in events per unit of time for an average member, and the weights are shares of a group.
    groups: (K,), rising, its group's index in `names`.
    priors: each group's prior probability.
    """

    domain: Domain
    likelihood: Likelihood
    parameters: Parameters
    groups: Array
    names: list[Any]
    priors: Array
    classifier: bool = False
    temperature: Temperature = field(default_factory=Temperature)
    noise: OutlierScale = field(default_factory=OutlierScale)
    smooth: float = 0.0
    committee: "Stack | None" = None  # which then decides the probabilities
    chosen: dict[str, Any] | None = None  # what --auto chose, for the summary

    def __repr__(self) -> str:
        kind = "classes" if self.classifier else "clusters"
        return f"Mixture({len(self.names)} {kind} by {self.by}, {self.domain.basis.size} basis functions)"

    @property
    def by(self) -> By:
        return self.likelihood.by

    @property
    def components(self) -> Components:
        weights = self.parameters.weights * self.priors[self.groups]
        return Components.of(self.likelihood, [replace(self.parameters, weights=weights)])

    def reordered(self, order: Sequence[int], names: list[Any]) -> "Mixture":
        """For clusters, each of which is one component."""
        committee = self.committee and replace(
            self.committee, voters=[v.reordered(order, names) for v in self.committee.voters]
        )
        return replace(
            self,
            names=names,
            parameters=self.parameters[list(order)],
            priors=self.priors[list(order)],
            committee=committee,
        )

    @property
    def group_coefficients(self) -> Array:
        """The mean rate of each group's members."""
        return np.add.reduceat(self.parameters.coefficients * self.parameters.weights[:, None], self._firsts)

    @property
    def _firsts(self) -> Array:
        return np.searchsorted(self.groups, np.arange(len(self.names)))

    def rate(self, t: Array) -> Array:
        return self.domain.basis.rates(self.group_coefficients, t)

    def group_likelihoods(self, terms: Array) -> Array:
        """Log-likelihoods under each group, from those under each component."""
        return np.logaddexp.reduceat(terms + np.log(np.maximum(self.parameters.weights, TINY)), self._firsts, axis=1)

    def posterior(self, terms: Array, events: Array, votes: Array | None = None) -> "Posterior":
        """Bayes' rule on the (n, K) log-likelihoods of observations with these numbers of events.

        A committee's `votes` take the place of the groups' log-likelihoods.
        """
        by_group = self.group_likelihoods(terms)
        log_priors = np.log(np.maximum(self.priors, TINY))
        probabilities = np.exp(
            log_posterior(by_group if votes is None else votes, log_priors, self.temperature.at(events))
        )
        labels = probabilities.argmax(axis=1)
        component = labels
        if len(self.groups) > len(self.names):
            weighted = terms + np.log(np.maximum(self.parameters.weights, TINY))
            component = np.where(self.groups == labels[:, None], weighted, -np.inf).argmax(axis=1)
        return Posterior(labels, component, probabilities, np.logaddexp.reduce(by_group + log_priors, axis=1))


@dataclass(frozen=True)
class LinearLearner:
    """Scores of the classes that are linear in the roots of an observation's binned shares, and in its log volume."""

    bins: Bins
    slopes: Array  # (bins + 1, classes)
    intercepts: Array
    temperature: Temperature = field(default_factory=Temperature)

    @staticmethod
    def features(block: Block, basis: Basis, bins: Bins) -> Array:
        binning = bins.matrix
        exposure, width = (block.exposures @ binning)[block.exposure_row], basis.fine_integrals @ binning
        total = exposure.sum(axis=1, keepdims=True)
        evened = block.times(binning) * width / np.maximum(exposure, 1e-3 * total / len(width) + TINY)
        shares = evened / np.maximum(evened.sum(axis=1, keepdims=True), TINY)
        return np.column_stack([np.sqrt(shares), np.log((block.events + 0.5) / np.maximum(total[:, 0], 1e-9))])


@dataclass(frozen=True)
class Stack:
    """Models whose log probabilities are added with `weights`: the voters' first, then the layers'.

    No model may call a group less likely than `doubt`, so none can overrule all the others.
    """

    voters: list[Mixture]
    layers: list[LinearLearner]
    weights: Array
    doubt: float = 0.0

    def opinions(self, scores: Sequence[Array], events: Array) -> Array:
        """From each model's scores of the groups, of shape (n, groups), its log probabilities under equal priors."""
        temperatures = [voter.temperature for voter in self.voters] + [layer.temperature for layer in self.layers]
        logs = [log_posterior(own, np.zeros(1), t.at(events)) for own, t in zip(scores, temperatures, strict=True)]
        return np.logaddexp(logs, np.log(self.doubt)) if self.doubt else np.array(logs)


@dataclass(frozen=True)
class Posterior:
    """For each observation: its group, its likeliest component in it, every group's probability, its likelihood."""

    labels: Array
    component: Array
    probabilities: Array
    log_likelihood: Array


def log_posterior(log_likelihoods: Array, log_priors: Array, temperatures: Array) -> Array:
    """Log probabilities of shape (n, groups)."""
    joint = (log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)) / temperatures[:, None] + log_priors
    return joint - np.logaddexp.reduce(joint, axis=1, keepdims=True)


def free_parameters(k: int, basis_size: int, by: By) -> int:
    return k * (basis_size - (by == "shape")) + k - 1
