"""Last night's clusters against tonight's."""

from collections.abc import Sequence

import numpy as np

from nhpp_dask.analysis.prediction import labels_of
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.random_effects import Segments
from nhpp_dask.model.seeding import MultiStart

INCUMBENT_MARGIN = 0.002  # of all that clustering gains over a single rate
VARIED_MARGIN = 0.05  # more, in nats an observation, where members vary and many groupings are nearly as good


def with_incumbent(search: Search, finished: Sequence[list[Fit]], incumbent: Model | None) -> list[tuple[Fit, bool]]:
    """The winner of each multi-start on all the data, or the incumbent in its place, and whether it is that."""
    own_k = len(incumbent.mixture.names) if incumbent else 0
    others = iter(search.finish([rivals for rivals in finished if rivals[0].k != own_k]))
    return [
        defended(search, incumbent, rivals) if incumbent and rivals[0].k == own_k else (next(others), False)
        for rivals in finished
    ]


def defended(search: Search, model: Model, rivals: list[Fit]) -> tuple[Fit, bool]:
    """The incumbent, fitted again, unless the best of the `rivals` is clearly better.

    One that has found the same clusters in the sample cannot be, and is spared its rounds on all the data.
    """
    likelihood = search.problem.likelihood
    warm = _refitted(search, model)
    if isinstance(likelihood, Segments):
        return warm, True  # no way of cutting a continuum is the true one, so there is no reason to change
    if search.sampled and search.same(winner(rivals), warm):
        return warm, True

    (challenger,) = search.finish([rivals])
    (single,) = search.finish(search.run([MultiStart(1, 1, np.arange(len(search.sample)))]))
    margin = 1 + INCUMBENT_MARGIN * max(challenger.objective - single.objective, 0)
    margin += VARIED_MARGIN * len(search.data) * likelihood.varies
    return (warm, True) if warm.objective + margin >= challenger.objective else (challenger, False)


def _refitted(search: Search, model: Model) -> Fit:
    incumbent = model.mixture
    likelihood, basis = search.problem.likelihood, search.problem.basis
    joined = len(incumbent.groups) > len(incumbent.names)
    other_marks = incumbent.domain.marks != search.data.domain.marks
    if likelihood.varies or incumbent.likelihood.varies or joined or other_marks:  # only its members carry over
        sample = search.alone(search.sample).data.as_seen_by(incumbent.domain)
        asked = MultiStart(len(incumbent.names), 0, np.arange(len(sample)), labels=(labels_of(sample, model),))
        return search.finish(search.run([asked]))[0]
    rates = basis.resembling(incumbent.domain.basis, incumbent.parameters.coefficients)
    rates = rates / (rates @ basis.integrals / basis.volume)[:, None] if likelihood.by == "shape" else rates
    start = Fit(Parameters(rates, incumbent.priors), smooth=search.smooth)
    return run_em(search.data.blocks, search.problem, [start])[0]
