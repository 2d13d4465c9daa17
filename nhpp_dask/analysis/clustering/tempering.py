"""Making the clusters' probabilities true.

A fitted model takes its own rates as known, and each piece of evidence as new. So it is surer than it is right, and a
temperature takes that out. No member changes its cluster.
"""

from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.agreement import best_matching
from nhpp_dask.analysis.clustering.piles import probabilities_without_piles
from nhpp_dask.analysis.selection.evidence import Evidence, in_own_order
from nhpp_dask.analysis.selection.halves import Halves
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.mixture import Temperature, log_posterior

MOST_ASKED_ABOUT = 4096  # observations
HOTTEST = 1000.0
UNNOTICED = 0.005  # of a mean probability, which one odd member of a clear group may cost
SURE = 0.9  # the probability from which a member counts as placed


def tempered(model: Model, halves: Halves, evidence: Evidence, sample: Block) -> Model:
    """Make the model on the whole as sure of its labels as the most like-minded of the halves is of them.

    A half differs from the whole by about as much as the whole does from the truth. Where members have favourite
    hours, the model is also no surer than their other events allow.
    """
    from scipy.optimize import brentq

    block = sample.take(in_own_order(sample)[:MOST_ASKED_ABOUT])
    odds = model.log_odds(block)
    labels = odds.argmax(axis=1)
    target = max(_support(labels, rival) for rival in halves.probabilities(evidence, block))
    if (sober := probabilities_without_piles(model.mixture, block, labels)) is not None:
        target = min(target, _support(labels, sober))

    def too_sure(temperature: float) -> float:
        logs = log_posterior(odds, np.zeros(1), np.array([temperature]))
        return float(np.exp(logs.max(axis=1)).mean() - target - UNNOTICED)

    if too_sure(1.0) <= 0:
        return model
    value = HOTTEST if too_sure(HOTTEST) >= 0 else brentq(too_sure, 1.0, HOTTEST, xtol=1e-3)
    return replace(model, mixture=replace(model.mixture, temperature=Temperature(round(value, 2))))


def placed_share(block: Block, model: Model) -> float:
    return float(np.mean(model.posterior(block, iter(())).probabilities.max(axis=1) >= SURE))


def _support(labels: Array, rival: Array) -> float:
    """The rival's mean probability for the `labels`, when its clusters are matched with theirs as well as can be."""
    shared = np.eye(labels.max() + 1)[labels].T @ rival
    return float(sum(shared[pair] for pair in best_matching(shared)) / len(labels))
