"""The candidates for a run's clusters, measured in halves of the observations, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from nhpp_dask.analysis.search.multistart import TELLING_EVENTS, Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection import rule
from nhpp_dask.analysis.selection.counting import GroupCounter
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.measuring import Measured
from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.model.recipe import Kind, Recipe
from nhpp_dask.settings.model import USUAL_K
from nhpp_dask.settings.values import MAX_K

PATIENCE = 2  # values of k in a row that are no advance, after which no larger one is tried
PAST_THE_COUNT = 4  # values of k from the number of distinct groups on, since that counts too few rather than too many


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
        """Apply the rule. If the range is `open_ended`, it first grows for as long as a larger k may win."""
        while True:
            while open_ended and (further := self._untried(self._within_reach())):
                self._add(further)
            assert self.found
            verdict = rule.choose(self.found.findings, list(self.records), self._counter.beyond(self.ks[-1]))
            if not (open_ended and (further := self._untried(self._for_more_groups(verdict)))):
                return verdict
            self._add(further)

    @cached_property
    def _counter(self) -> GroupCounter:
        assert self.found
        return GroupCounter(self.found.evidence)

    def _within_reach(self, most: int = USUAL_K) -> range:
        assert self.found
        last = rule.last_advance(self.found.findings, list(self.records))
        return range(2, min(last + PATIENCE, most) + 1)

    def _for_more_groups(self, verdict: rule.Verdict) -> list[int]:
        """Return the values of k to try where gaps show groups. Only then does the range pass `USUAL_K`."""
        if counted := verdict.beyond_range:
            return [*range(2, USUAL_K + 1), *range(counted, counted + PAST_THE_COUNT)]
        if verdict.case == "groups":
            return [*self._within_reach(2 * USUAL_K), *range(verdict.record.k, verdict.record.k + PATIENCE + 1)]
        return []

    def _untried(self, ks: Sequence[int]) -> list[int]:
        """Return those that are not measured yet, and can be."""
        most = min(len(self.informative.rows) // 2, MAX_K)
        return sorted({k for k in ks if k <= most} - set(self.ks))

    def _add(self, ks: Sequence[int]) -> None:
        self.ks = sorted([*self.ks, *ks])
        if self.found:
            self.found = self.found.extended(ks, self.variants)
