"""The two ways in which --auto fits clusters, as groups or as segments, with the settings that a pilot gives them."""

from dataclasses import dataclass
from functools import cached_property

from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.model.likelihoods.random_effects import RandomEffects, Segments


@dataclass(frozen=True)
class Variants:
    """`base` has the Poisson likelihood. A `lean` above 1 asks for more evidence that members vary, and 0 for none."""

    base: Search
    pilot: Pilot
    lean: float = 1.0

    @cached_property
    def varied(self) -> bool:
        """Heaped times count too, since random effects compare only the bins that no rounding changes."""
        heaped = self.base.problem.resolution.heaped and not self.pilot.bins.within
        return not self.lean or heaped or self.pilot.varies(self.lean)

    @cached_property
    def grouping(self) -> Search:
        phi, given, poisson = self.pilot.phi * self.varied, self.base.given_strength, self.base.problem.likelihood
        likelihood = RandomEffects(poisson.basis, poisson.by, self.pilot.bins) if self.varied else poisson
        return self.base.under(likelihood, self.pilot.strength(phi) if given is None else given, phi)

    @cached_property
    def segmenting(self) -> Search:
        search, basis = self.grouping, self.base.problem.basis
        coarse = self.pilot.coarse_strength(search.phi) if search.given_strength is None and not basis.costly else 0.0
        return search.under(Segments(basis, search.fitting.by, self.pilot.bins), max(search.smooth, coarse), search.phi)
