"""The candidates for a run's clusters, measured in halves of the observations, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from nhpp_dask.analysis.search.multistart import TELLING_EVENTS, Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection import rule
from nhpp_dask.analysis.selection.counting import count_groups_beyond
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.measuring import Measured
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.model.recipe import Kind, Recipe
from nhpp_dask.settings.values import MAX_K

FURTHER = 4  # values of k at a time, when there are more groups than the default range holds


@dataclass
class Candidates:
    """`informative` is the search among the observations that have a say in the choice.

    `found` is None if the recipe leaves nothing to measure. `ks` are the values that were asked about.
    """

    search: Search
    informative: Search
    found: Measured | None
    ks: list[int] = field(default_factory=list)
    _variants: dict[int, Variants] = field(default_factory=dict)

    @classmethod
    def measure(cls, search: Search, ks: Sequence[int]) -> "Candidates":
        informative = search.informative()
        needed = len(ks) > 1 or search.recipe.validated
        candidates = cls(search, informative, Measured.of_one_group(Evidence.of(informative)) if needed else None)
        candidates._add(ks)
        return candidates

    @property
    def records(self) -> dict[int, Record]:
        """For each k that there are enough observations to judge, that of the clusters which it would give."""
        if not self.found:
            return {}
        return {k: rule.clusters_for(self.found.findings, k) for k in self.ks if ("groups", k) in self.found.halves}

    def kind(self, k: int) -> Kind:
        record = self.records.get(k)
        return record.kind if record else "groups"

    def variants(self, k: int) -> Variants:
        """Return how k clusters would be fitted to all the data, were the recipe's blanks filled in now."""
        if k not in self._variants:
            self._variants[k] = self.variants_under(self.search.recipe, k)
        return self._variants[k]

    def variants_under(self, recipe: Recipe, k: int) -> Variants:
        search = replace(self._among_the_usual(k) if recipe.trimming else self.search, recipe=recipe)
        pilot = search.pilot(k)
        varied = recipe.variation
        if varied is None:
            varied = bool(self.found and self.found.evidence.variants.varied and pilot.calls_for_effects())
        return Variants(search, pilot, varied)

    def _among_the_usual(self, k: int) -> Search:
        """Leave out the observations that are like no other, and those with too few events if they are most."""
        crowded = self.search.data.volumes.median < TELLING_EVENTS and k <= len(self.informative.rows)
        return (self.informative if crowded else self.search).trimmed(k)

    def verdict(self, open_ended: bool) -> rule.Verdict:
        """Apply the rule. If the range is `open_ended`, it grows for as long as there may be more groups."""
        while True:
            assert self.found
            top = self.ks[-1]
            verdict = rule.choose(
                self.found.findings, list(self.records), count_groups_beyond(self.found.evidence, top)
            )
            more_groups = verdict.beyond_range or (verdict.case == "groups" and verdict.record.k == top)
            first = verdict.beyond_range or top + 1
            further = [k for k in range(first, first + FURTHER) if k <= min(len(self.informative.rows) // 2, MAX_K)]
            if not (open_ended and more_groups and further):
                return verdict
            self._add(further)

    def _add(self, ks: Sequence[int]) -> None:
        self.ks = sorted([*self.ks, *ks])
        if self.found:
            self.found = self.found.extended(ks, self.variants)
