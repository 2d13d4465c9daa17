"""The one definition of BIC, AIC and ICL. The sample size is the number of observations, and lower is better."""

import math

import numpy as np

from nhpp_dask.analysis.selection.results import Criteria
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.estep import e_step, memberships
from nhpp_dask.model.likelihoods.likelihood import Components, Likelihood, Parameters, Statistics
from nhpp_dask.model.strength import effective_dof
from nhpp_dask.reduction.reduced import Reduced


def criteria(data: Reduced, at: Components, smooth: float, n: int = 0) -> list[Criteria]:
    """For each of the mixtures, on these observations, or as estimated for the `n` that they are a sample of."""
    (entropy, likelihoods), table = data.blocks.sum(_entropies_and_likelihoods, at), []
    scale, penalised = (n or len(data)) / len(data), at.likelihood.basis.overcomplete and smooth
    statistics = data.blocks.sum(e_step, at).statistics if penalised else None
    for rows in at.each():
        likelihood = scale * float(likelihoods[rows.start])
        count = _free_parameters(
            data, at.likelihood, at.parameters[rows], None if statistics is None else statistics[rows], smooth
        )
        bic, aic = (cost * count - 2 * likelihood for cost in (math.log(n or len(data)), 2))
        table.append(
            Criteria(log_likelihood=likelihood, bic=bic, aic=aic, icl=bic + 2 * scale * float(entropy[rows].sum()))
        )
    return table


def _free_parameters(
    data: Reduced, likelihood: Likelihood, fitted: Parameters, sums: Statistics | None, smooth: float
) -> int:
    """Of the rates and the weights. Random effects are mostly shared by the components, and are not counted."""
    basis, k = likelihood.basis, len(fitted.weights)
    if sums is None:
        return k * (basis.size - (likelihood.by == "shape")) + k - 1
    penalty = basis.penalty(sums.sums, sums.exposure, np.full(k, smooth), data.account.resolution)
    return round(effective_dof(basis, sums.sums, fitted.coefficients, penalty)) + k - 1


def _entropies_and_likelihoods(block: Block, at: Components) -> Array:
    """Each component's part in the summed uncertainty of the memberships, and its mixture's log-likelihood."""
    total = np.zeros((2, len(at)))
    for r, likelihoods in (memberships(piece, at) for piece in at.pieces(block)):
        total += -(r * np.log(np.where(r > 0, r, 1))).sum(axis=0), likelihoods.sum(axis=0).repeat(np.diff(at.bounds))
    return total
