"""The two ways in which --auto fits clusters, as groups or as segments, with the settings that a pilot gives them."""

from dataclasses import dataclass
from functools import cached_property

from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.model.likelihoods.random_effects import RandomEffects, Segments


@dataclass(frozen=True)
class Variants:
    """`base` has the Poisson likelihood. `varied` is whether groups are fitted with random effects."""

    base: Search
    pilot: Pilot
    varied: bool

    @cached_property
    def grouping(self) -> Search:
        phi = self.pilot.phi if self.varied else 0.0
        given = self.base.given_strength
        poisson = self.base.problem.likelihood
        likelihood = RandomEffects(poisson.basis, poisson.by, self.pilot.bins) if self.varied else poisson
        return self.base.under(likelihood, self.pilot.strength(phi) if given is None else given, phi)

    @cached_property
    def segmenting(self) -> Search:
        search, basis = self.grouping, self.base.problem.basis
        coarse = self.pilot.coarse_strength(search.phi) if search.given_strength is None and not basis.costly else 0.0
        return search.under(Segments(basis, search.fitting.by, self.pilot.bins), max(search.smooth, coarse), search.phi)
