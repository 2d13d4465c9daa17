"""Last night's clusters against tonight's."""

from dataclasses import replace

import numpy as np

from nhpp_dask.analysis.prediction import likeliest_groups
from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.likelihood import Likelihood
from nhpp_dask.model.likelihoods.random_effects import RandomEffects
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart

INCUMBENT_MARGIN = 0.002  # of all that clustering gains over a single rate
VARIED_MARGIN = 0.5  # more, in nats an observation, where members vary and many groupings are nearly as good
VARIED_SLACK = 5000.0  # times EM's tolerance, so that it follows a real change and does not wander among those


def defend(search: Search, model: Model, rivals: list[Fit]) -> tuple[Fit, bool]:
    """Return the model fitted again, unless the best of the `rivals` is clearly better, and whether it was kept.

    One that has found the same clusters in the sample cannot be, and is spared its rounds on all the data.
    """
    warm = refit(search, model)
    if search.same(winner(rivals), warm):
        return warm, True

    (challenger,) = search.finish([rivals])
    (single,) = search.finish(search.run([MultiStart(1, 1, np.arange(len(search.sample)))]))
    margin = 1 + INCUMBENT_MARGIN * max(challenger.objective - single.objective, 0)
    if search.problem.likelihood.varies:
        margin += VARIED_MARGIN * len(search.data)
    return (warm, True) if warm.objective + margin >= challenger.objective else (challenger, False)


def refit(search: Search, model: Model) -> Fit:
    """Fit an earlier model to the search's data: from its parameters if they still apply, or else from its members."""
    earlier = model.assigner if isinstance(model.assigner, Mixture) else model.mixture
    likelihood, k = search.problem.likelihood, len(earlier.names)
    if len(earlier.groups) > k or earlier.domain != search.data.domain or not _alike(earlier.likelihood, likelihood):
        asked = MultiStart(k, 0, np.arange(len(search.sample)), labels=(labels_by_earlier(search, model),))
        return search.finish(search.run([asked]))[0]

    basis = likelihood.basis
    mean_rates = earlier.parameters.coefficients @ basis.integrals / basis.volume
    parameters = likelihood.in_events(replace(earlier.parameters, weights=earlier.priors), 1 / mean_rates)
    start = Fit(parameters, smooth=search.smooth, slack=VARIED_SLACK if likelihood.varies else 1.0)
    return run_em(search.data.blocks, search.problem, [start])[0]


def labels_by_earlier(search: Search, model: Model) -> Array:
    """Return the groups into which an earlier model puts the search's sample."""
    sample = search.alone(search.sample).data.as_seen_by(model.mixture.domain)
    return np.concatenate(sample.blocks.map(likeliest_groups, model))


def _alike(one: Likelihood, other: Likelihood) -> bool:
    """Whether the parameters of one mean the same to the other, on the same domain."""
    if isinstance(one, RandomEffects) and isinstance(other, RandomEffects):
        return one.form == other.form and np.array_equal(one.bins.stored, other.bins.stored)
    return type(one) is type(other)
