"""Simulated populations that break the assumptions of the model, each with what may truthfully be said of it.

The model takes a group to be a Gaussian cloud. Here groups are long, curved, skewed, heavy-tailed, rare or faint.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPMixture, reduce_events

CELLS = 144
HOURS = (np.arange(CELLS) + 0.5) * 24 / CELLS
DESIGNS = {}


@dataclass(frozen=True)
class Population:
    """Each member's rate in every cell, and its events. `cases` are the verdicts that would be true."""

    rates: np.ndarray
    events: np.ndarray
    cases: tuple[str, ...]
    kinds: np.ndarray | None = None
    least_ari: float = 0.0
    beyond_range: bool = False

    def reduced(self, rng):
        counts = rng.multinomial(self.events, _shares(self.rates)).ravel()
        places = np.repeat(np.arange(len(counts)), counts)
        hours = (places % CELLS + rng.random(len(places))) * 24 / CELLS
        return reduce_events(pd.DataFrame({"id": places // CELLS, "t": hours}), id="id", time="t", period=24)


def design(function):
    DESIGNS[function.__name__] = function
    return function


def drawn(name, seed):
    """The population, and its events reduced."""
    rng = np.random.default_rng(seed)
    population = DESIGNS[name](rng)
    return population, population.reduced(rng)


def faults(name, seed, ks="1:8"):
    """What is untrue or poor in the answer."""
    population, X = drawn(name, seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = NHPPMixture(ks).fit(X)
    found = []
    if model.selection_["case"] not in population.cases:
        found.append(f"{model.selection_['case']} with k = {model.n_components_}")
    if population.beyond_range and not any("Widen the range" in str(warning.message) for warning in said):
        found.append("no warning about the range")
    if population.least_ari and (score := adjusted_rand_score(population.kinds, model.labels_)) < population.least_ari:
        found.append(f"ARI {score:.2f} with k = {model.n_components_}")
    return found


def _shares(rates):
    return rates / rates.sum(axis=-1, keepdims=True)


def peak(hour, width):
    apart = (HOURS - np.asarray(hour)[..., None] + 12) % 24 - 12
    return _shares(np.exp(-0.5 * (apart / np.asarray(width)[..., None]) ** 2))


DAYTIME = 0.97 * peak(14, 4.0) + 0.03 / CELLS
KINDS = 0.45 * DAYTIME + 0.55 * peak([8, 18, 12.5, 22, 15.5], [1.2, 1.4, 1.0, 1.6, 1.2])


def with_own_patterns(rng, rates, spread=0.12):
    """Times a factor for each member that wanders over about two hours."""
    kernel = peak(np.arange(24), np.ones(24))
    kernel /= np.linalg.norm(kernel, axis=0)
    return rates * np.exp(spread * rng.standard_normal((len(rates), 24)) @ kernel)


def with_habits(rng, rates, share, habits=1):
    """That share of a member's events falls around favourite times, which are drawn from its own rate."""
    cumulative = _shares(rates).cumsum(axis=1)
    favourites = [(cumulative < rng.random((len(rates), 1))).sum(axis=1) * 24 / CELLS for _ in range(habits)]
    return (1 - share) * _shares(rates) + share * np.mean([peak(hours, 0.6) for hours in favourites], axis=0)


def volumes(rng, n, median=500, spread=0.8):
    return np.ceil(rng.lognormal(np.log(median), spread, n)).astype(int)


def stores(rng, rates, *truth, **more):
    return Population(with_own_patterns(rng, rates), volumes(rng, len(rates)), *truth, **more)


NONE = ("none",)
CONTINUUM = ("continuum",)
GROUPS = ("groups",)
EITHER = ("groups", "continuum")


@design
def one_kind(rng):
    return stores(rng, np.tile(KINDS[0], (800, 1)), NONE)


@design
def one_kind_of_customer(rng):
    return Population(np.tile(KINDS[1], (30_000, 1)), volumes(rng, 30_000, 20), NONE)


@design
def a_peak_round_the_clock(rng):
    return stores(rng, 0.5 / CELLS + 0.5 * peak(rng.uniform(0, 24, 700), 2.0), CONTINUUM)


@design
def a_sharp_peak_that_drifts(rng):
    return stores(rng, 0.5 * DAYTIME + 0.5 * peak(rng.uniform(9, 16, 700), 1.0), CONTINUUM)


@design
def any_closing_time(rng):
    closing = rng.uniform(16, 23, (500, 1))
    return stores(rng, (HOURS > 8) * (closing > HOURS) + 0.005, CONTINUUM)


@design
def a_skewed_blend(rng):
    share = rng.beta(0.8, 3, (2000, 1))
    return stores(rng, (1 - share) * KINDS[0] + share * KINDS[3], CONTINUUM)


@design
def a_blend_of_four(rng):
    return stores(rng, rng.dirichlet(np.ones(4), 1500) @ KINDS[:4], CONTINUUM)


@design
def a_small_blend(rng):
    return stores(rng, rng.dirichlet(np.ones(2), 50) @ KINDS[:2], CONTINUUM)


@design
def customers_in_a_blend(rng):
    return Population(rng.dirichlet(np.ones(2), 6000) @ KINDS[:2], volumes(rng, 6000, 15, 0.5), CONTINUUM)


@design
def customers_with_two_habits(rng):
    rates = with_habits(rng, np.tile(DAYTIME, (4000, 1)), 0.7, habits=2)
    return Population(rates, volumes(rng, 4000, 30), CONTINUUM)


@design
def four_groups_of_ten(rng):
    kinds = np.arange(40) % 4
    return stores(rng, KINDS[kinds], GROUPS, kinds, 0.95)


@design
def two_long_groups(rng):
    kinds = rng.integers(2, size=800)
    share = rng.random((800, 1))
    rates = 0.5 * KINDS[kinds] + 0.5 * (share * KINDS[2] + (1 - share) * KINDS[3])
    return stores(rng, rates, GROUPS, kinds, 0.9)


@design
def two_curved_groups(rng):
    kinds = rng.integers(2, size=800)
    hours = np.where(kinds, 18.5, 8.5) + rng.uniform(-2.5, 2.5, 800)
    return stores(rng, 0.4 * DAYTIME + 0.6 * peak(hours, 1.2), GROUPS, kinds, 0.9)


@design
def a_tight_group_beside_a_loose_one(rng):
    kinds = (rng.random(600) < 0.25).astype(int)
    rates = with_own_patterns(rng, KINDS[kinds], np.where(kinds, 0.03, 0.3)[:, None])
    return Population(rates, volumes(rng, 600), GROUPS, kinds, 0.9)


@design
def a_rare_group_beside_a_drift(rng):
    kinds = (rng.random(4000) < 0.015).astype(int)
    drifting = 0.5 * DAYTIME + 0.5 * peak(rng.uniform(8, 13, 4000), 1.5)
    return stores(rng, np.where(kinds[:, None], KINDS[3], drifting), GROUPS, kinds)


@design
def four_groups_with_heavy_tails(rng):
    kinds = rng.integers(4, size=800)
    spreads = np.minimum(0.15 / np.sqrt(rng.chisquare(3, (800, 1)) / 3), 1.5)
    return Population(with_own_patterns(rng, KINDS[kinds], spreads), volumes(rng, 800), GROUPS, kinds, 0.88)


@design
def fourteen_groups(rng):
    kinds = rng.integers(14, size=900)
    rates = with_own_patterns(rng, np.tile(DAYTIME, (14, 1)), 0.8)
    return stores(rng, rates[kinds], GROUPS, kinds, beyond_range=True)


@design
def five_kinds_of_customer(rng):
    kinds = rng.integers(5, size=5000)
    return Population(KINDS[kinds], volumes(rng, 5000, 25, 0.5), EITHER, kinds, 0.75)


@design
def three_kinds_with_habits(rng):
    kinds = rng.integers(3, size=4000)
    return Population(with_habits(rng, KINDS[kinds], 0.35), volumes(rng, 4000, 20, 0.5), EITHER, kinds)


@design
def many_faint_customers(rng):
    kinds = rng.integers(5, size=100_000)
    return Population(0.75 * DAYTIME + 0.25 * KINDS[kinds], volumes(rng, 100_000, 45, 0.3), EITHER, kinds, 0.2)
