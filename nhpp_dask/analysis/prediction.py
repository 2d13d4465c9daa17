"""Applying fitted models to observations."""

from collections.abc import Iterator, Sequence

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.mixture import LinearLearner, Mixture, Posterior
from nhpp_dask.reduction.reduced import Reduced


def posterior_of(data: Reduced, mixture: Mixture, exact: bool = False) -> Posterior:
    """In block order."""
    return posteriors(data, [mixture], exact)[0]


def posteriors(data: Reduced, mixtures: Sequence[Mixture], exact: bool = False) -> list[Posterior]:
    """For each mixture, in one pass over the blocks, and with `exact` in one over the events."""
    log_rates = (
        [data.log_rates(np.concatenate([m.parameters.coefficients for m in _models(mixtures)]))] if exact else []
    )
    parts = zip(*data.blocks.map(_posteriors, mixtures, *log_rates), strict=True)
    return [Posterior(*(np.concatenate([getattr(p, name) for p in own]) for name in vars(own[0]))) for own in parts]


def _models(mixtures: Sequence[Mixture]) -> Iterator[Mixture]:
    for mixture in mixtures:
        yield from (mixture, *(mixture.committee.voters if mixture.committee else ()))


def _posteriors(block: Block, mixtures: Sequence[Mixture], exact: Array | None = None) -> list[Posterior]:
    def each_models_terms() -> Iterator[Array]:
        first = 0
        for model in _models(mixtures):
            components, first = model.components, first + len(model.groups)
            sums = (
                exact[:, first - len(model.groups) : first].copy()
                if exact is not None
                else block.times(components.log_fine)
            )
            yield model.likelihood.log_likelihoods(block, components, sums)

    terms, results = each_models_terms(), []
    for mixture in mixtures:
        own, votes = next(terms), None
        if committee := mixture.committee:
            scores = [voter.group_likelihoods(next(terms)) for voter in committee.voters]
            if committee.layers:
                features = LinearLearner.features(block, mixture.domain.basis, committee.layers[0].bins)
                scores += [features @ layer.slopes + layer.intercepts for layer in committee.layers]
            votes = np.tensordot(committee.weights, committee.opinions(scores, block.events), 1)
        results.append(mixture.posterior(own, block.events, votes))
    return results
