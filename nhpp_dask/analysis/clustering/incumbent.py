"""Last night's clusters against tonight's."""

import numpy as np

from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.random_effects import Segments
from nhpp_dask.model.seeding import MultiStart

INCUMBENT_MARGIN = 0.002  # of all that clustering gains over a single rate
VARIED_MARGIN = 0.05  # more, in nats an observation, where members vary and many groupings are nearly as good


def defended(search: Search, model: Model, challenger: Fit) -> Fit | None:
    """The incumbent, fitted again, unless the challenger is clearly better."""
    incumbent = model.mixture
    likelihood, basis, everyone = search.problem.likelihood, search.problem.basis, np.arange(len(search.sample))
    joined = len(incumbent.groups) > len(incumbent.names)
    other_marks = incumbent.domain.marks != search.data.domain.marks
    if likelihood.varies or incumbent.likelihood.varies or joined or other_marks:  # only its members carry over
        labels = posterior_of(search.data.as_seen_by(incumbent.domain), model).labels[search.rows]
        multistarts = [MultiStart(challenger.k, 0, everyone, labels=(labels,)), MultiStart(1, 1, everyone)]
        warm, single = search.finish(search.run(multistarts))
    else:
        rates = basis.resembling(incumbent.domain.basis, incumbent.parameters.coefficients)
        rates = rates / (rates @ basis.integrals / basis.volume)[:, None] if likelihood.by == "shape" else rates
        first = enumerate([Parameters(rates, incumbent.priors), likelihood.initial(1)])
        warm, single = run_em(search.data.blocks, search.problem, [Fit(p, n, smooth=search.smooth) for n, p in first])
    if isinstance(likelihood, Segments):
        return warm  # no way of cutting a continuum is the true one, so there is no reason to change
    margin = 1 + INCUMBENT_MARGIN * max(challenger.objective - single.objective, 0)
    margin += VARIED_MARGIN * len(search.data) * likelihood.varies
    return warm if warm.objective + margin >= challenger.objective else None


def with_incumbent(search: Search, fits: list[Fit], incumbent: Model | None) -> list[tuple[Fit, bool]]:
    """Each fit, or the incumbent in its place, and whether it is that."""
    kept = [
        defended(search, incumbent, fit) if incumbent and len(incumbent.mixture.names) == fit.k else None
        for fit in fits
    ]
    return [(own or fit, own is not None) for own, fit in zip(kept, fits, strict=True)]
