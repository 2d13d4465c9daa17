"""Turning out-of-fold scores into probabilities that can be taken at their word."""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import Temperature, log_posterior

TOGETHER = 10.0  # how strongly a stack's weights are drawn toward each other, in nats for each squared difference


def fit_temperature(likelihoods: Array, truth: Array, events: Array, priors: Array) -> Temperature:
    """The temperature with the lowest log loss on out-of-fold likelihoods.

    Evidence grows with the number of events, so the temperature may too.
    """
    from scipy.optimize import minimize_scalar

    some = slice(None, None, -(-len(truth) // 20_000))
    likelihoods, truth, events = likelihoods[some], truth[some], events[some]
    targets = _targets(truth, len(priors))
    reference = max(float(np.median(events)), 1.0)

    def loss(temperature: Temperature) -> float:
        return -float((targets * log_posterior(likelihoods, np.log(priors), temperature.at(events))).sum())

    def best_for(exponent: float) -> Temperature:
        def at(log_value: float) -> Temperature:
            return Temperature(float(np.exp(log_value)), exponent, reference)

        bounds = -1.0, np.log(np.ptp(likelihoods, axis=1).max() + 1) + 5
        return at(minimize_scalar(lambda log_value: loss(at(log_value)), bounds=bounds, options={"xatol": 1e-3}).x)

    # A growing temperature is one more parameter, and has to earn a nat.
    return min(map(best_for, (0.0, 0.5, 1.0)), key=lambda temperature: loss(temperature) + (temperature.exponent > 0))


def fit_weights(learners: Array, truth: Array, priors: Array) -> Array:
    """The weights, none negative, with the lowest log loss for log probabilities of shape (models, n, classes)."""
    from scipy.optimize import minimize

    models, targets = len(learners), _targets(truth, len(priors))

    def loss(weights: Array) -> tuple[float, Array]:
        logs = log_posterior(np.tensordot(weights, learners, 1), np.log(priors), np.ones(1))
        apart = weights - weights.mean()
        slope = np.tensordot(learners, np.exp(logs) - targets, 2) + TOGETHER * apart
        return TOGETHER * apart @ apart / 2 - (targets * logs).sum(), slope

    return np.asarray(minimize(loss, np.full(models, 1 / models), jac=True, bounds=[(0, None)] * models).x)


def _targets(truth: Array, classes: int) -> Array:
    """Pulled a little off 0 and 1, as in Platt's scaling: a small sample with no errors justifies no certainty."""
    n = len(truth)
    targets = np.full((n, classes), 1 / (n + 2) / (classes - 1))
    targets[np.arange(n), truth] = 1 - 1 / (n + 2)
    return targets
