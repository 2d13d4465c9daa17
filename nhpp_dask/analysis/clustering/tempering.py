"""Making the clusters' probabilities true.

A fitted model takes its own rates as known, and each piece of evidence as new. So it is surer than it is right, and a
temperature takes that out. No member changes its cluster.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.agreement import best_matching
from nhpp_dask.analysis.selection.measuring import Opinions
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.mixture import Temperature, log_posterior

HOTTEST = 1000.0
UNNOTICED = 0.005  # of a mean probability, which one odd member of a clear group may cost
SURE = 0.9  # the probability from which a member counts as placed


def tempered(model: Model, opinions: Opinions, least: float = 1.0) -> Model:
    """On the whole as sure of its labels as the most like-minded of the halves is of them, and at `least` so hot.

    A half differs from the whole by about as much as the whole does from the truth.
    """
    odds = model.log_odds(opinions.block)
    target = max(_support(odds.argmax(axis=1), rival) for rival in opinions.probabilities)

    def too_sure(temperature: float) -> float:
        logs = log_posterior(odds, np.zeros(1), np.array([temperature]))
        return float(np.exp(logs.max(axis=1)).mean() - target - UNNOTICED)

    value = least if too_sure(least) <= 0 else _where_it_ends(too_sure, least, HOTTEST)
    return replace(model, mixture=replace(model.mixture, temperature=Temperature(round(value, 2))))


def _where_it_ends(excess: Callable[[float], float], low: float, high: float) -> float:
    """By bisection, or `high` if it never does. Importing SciPy's root finders would take longer than all of this."""
    while high - low > 1e-4:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return high


def placed_share(block: Block, model: Model) -> float:
    return float(np.mean(model.posterior(block, iter(())).probabilities.max(axis=1) >= SURE))


def _support(labels: Array, rival: Array) -> float:
    """The rival's mean probability for the `labels`, when its clusters are matched with theirs as well as can be."""
    shared = np.eye(labels.max() + 1)[labels].T @ rival
    return float(sum(shared[pair] for pair in best_matching(shared)) / len(labels))
