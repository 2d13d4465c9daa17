"""A fitted mixture, for clusters and classes alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.likelihoods.likelihood import By, Components, Likelihood, Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson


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
    """How far ordinary observations lie from their component, which is what outliers are measured against.

    `variance` is the relative variance of a bin's count beyond Poisson's. The three lists give the usual centre and
    spread of the raw score at several volumes.
    """

    variance: float = 0.0
    log_events: list[float] = field(default_factory=lambda: [0.0])
    centre: list[float] = field(default_factory=lambda: [0.0])
    spread: list[float] = field(default_factory=lambda: [1.0])


@dataclass(frozen=True)
class Mixture:
    """K components in named groups. A group is a cluster or a class, and may have several.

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
    outlier_scale: OutlierScale = field(default_factory=OutlierScale)
    smooth: float = 0.0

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

    @property
    def group_coefficients(self) -> Array:
        """The mean rate of each group's members."""
        return np.add.reduceat(self.parameters.coefficients * self.parameters.weights[:, None], self._firsts)

    @property
    def _firsts(self) -> Array:
        return np.searchsorted(self.groups, np.arange(len(self.names)))

    def rate(self, t: Array) -> Array:
        """Of all the marks together."""
        return self.domain.unmarked.basis.rates(self.unmarked.group_coefficients, t)

    def mark_rates(self, t: Array) -> Array:
        """Of shape (groups, marks, points)."""
        basis = self.domain.unmarked.basis
        rates = basis.rates(self.group_coefficients.reshape(-1, basis.size), t)
        return rates.reshape(len(self.names), -1, rates.shape[1])

    @property
    def unmarked(self) -> "Mixture":
        """The rates of all the marks together, for drawing. It knows nothing of how members vary."""
        basis = self.domain.unmarked.basis
        if self.domain.basis.marks == 1:
            return self
        coefficients = self.parameters.coefficients.reshape(len(self.groups), -1, basis.size).sum(axis=1)
        parameters = Parameters(coefficients, self.parameters.weights)
        return replace(self, domain=self.domain.unmarked, likelihood=Poisson(basis, self.by), parameters=parameters)

    def reordered(self, order: list[int], names: list[Any]) -> "Mixture":
        """With the groups in that order, under new names."""
        places = np.argsort(order)[self.groups]
        rows = np.argsort(places, kind="stable")
        return replace(
            self, names=names, parameters=self.parameters[rows], groups=places[rows], priors=self.priors[order]
        )

    @property
    def mixtures(self) -> list["Mixture"]:
        return [self]

    def terms(self, block: Block, log_rates: Iterator[Array]) -> Array:
        """Log-likelihoods under each component. Σ ln λ(t_i) is the next of `log_rates`, or else is taken from S."""
        at, exact = self.components, next(log_rates, None)
        return at.log_likelihoods(block) if exact is None else self.likelihood.log_likelihoods(block, at, exact.copy())

    def scores(self, block: Block, log_rates: Iterator[Array]) -> Array:
        return self.group_likelihoods(self.terms(block, log_rates))

    def group_likelihoods(self, terms: Array) -> Array:
        """Log-likelihoods under each group, from those under each component."""
        weighted = terms + np.log(np.maximum(self.parameters.weights, TINY))
        return np.logaddexp.reduceat(weighted, self._firsts, axis=1) if len(self.groups) > len(self.names) else weighted


def log_posterior(log_likelihoods: Array, log_priors: Array, temperatures: Array) -> Array:
    """Log probabilities of shape (n, groups)."""
    by_group = np.ascontiguousarray(log_likelihoods.T)  # NumPy is slow to reduce along a short last axis
    joint = (by_group - by_group.max(axis=0)) / temperatures + np.atleast_2d(log_priors).T
    joint -= joint.max(axis=0)
    return (joint - np.log(np.exp(joint).sum(axis=0))).T
