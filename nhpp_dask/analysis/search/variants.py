"""The searches for groups and for segments, with the blanks of their recipe filled in by a pilot."""

from dataclasses import dataclass, replace
from functools import cached_property

from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.model.likelihoods.random_effects import RandomEffects, Segments
from nhpp_dask.model.recipe import Kind, Recipe


@dataclass(frozen=True)
class Variants:
    """`base` has the Poisson likelihood. `varied` is whether groups are fitted with random effects."""

    base: Search
    pilot: Pilot
    varied: bool

    @property
    def phi(self) -> float:
        return self.pilot.phi if self.varied else 0.0

    @cached_property
    def grouping(self) -> Search:
        likelihood, phi = self.base.problem.likelihood, self.phi
        if self.varied:
            likelihood = RandomEffects(likelihood.basis, likelihood.by, self.pilot.bins)
        smooth = self.base.recipe.smooth
        return self.base.under(likelihood, self.pilot.strength(phi) if smooth is None else smooth, phi)

    @cached_property
    def segmenting(self) -> Search:
        search, basis = self.grouping, self.base.problem.basis
        coarse = self.base.recipe.coarse_smooth
        if coarse is None:
            coarse = 0.0 if basis.costly else self.pilot.coarse_strength(search.phi)
        return search.under(Segments(basis, search.recipe.by, self.pilot.bins), max(search.smooth, coarse), search.phi)

    def recipe(self, kind: Kind) -> Recipe:
        """Return the recipe with no blanks."""
        coarse = self.segmenting.smooth if kind == "segments" else 0.0
        smooth = self.grouping.smooth
        return replace(self.base.recipe, kind=kind, smooth=smooth, coarse_smooth=coarse, variation=self.varied)
