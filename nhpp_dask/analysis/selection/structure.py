"""--auto's reading of the data: distinct groups, a continuum or no differences, and the k that goes with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from nhpp_dask.analysis.search.multistart import Search, winner
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.selection.halves import Checked, check_in_halves
from nhpp_dask.analysis.selection.measures import FIT_SLACK, choose, criteria_table
from nhpp_dask.analysis.selection.results import Candidate, Case, Selection
from nhpp_dask.model.em import Fit
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.effects import Effects
from nhpp_dask.model.likelihoods.random_effects import RandomEffects, Segments
from nhpp_dask.model.seeding import MultiStart

VARIED_FROM = 1.08  # dispersion
LEAST_GAIN = 0.1  # nats an observation, for one more group among members that vary
GAPS_FROM = 0.5  # of ln k, which is what k equal groups gain by being known apart
FOUND_AGAIN = 0.75  # adjusted Rand index between halves
PARTLY_FOUND = 0.45  # which is enough for groups that gain that much
AS_STABLE = 0.05
SLICE_SHARE = 0.05
ONE_POPULATION = 0.5  # nats an observation; skewed patterns let splits gain a little even within one group
ONE_DIRECTION = 0.5  # of all the variation
STICKY = 2.0  # by which last night's reading moves a threshold in its own favour


@dataclass(frozen=True)
class Structure:
    """The ways of fitting these observations that --auto chooses between. `before` is last night's model."""

    base: Search
    pilot: Pilot
    before: Model | None

    @cached_property
    def varied(self) -> bool:
        dispersion, error = self.pilot.dispersion
        return self.base.problem.resolution.heaped or bool(
            dispersion - 1 > max(VARIED_FROM - 1, 3 * error) * self._lean(lambda model: model.mixture.likelihood.varies)
        )

    @cached_property
    def grouping(self) -> Search:
        """For distinct groups."""
        phi, given = self.pilot.phi if self.varied else 0.0, self.base.given_strength
        poisson = self.base.problem.likelihood
        likelihood = RandomEffects(poisson.basis, poisson.by, self.pilot.bins) if self.varied else poisson
        return self.base.under(likelihood, self.pilot.strength(phi) if given is None else given, phi)

    @cached_property
    def segmenting(self) -> Search:
        search = self.grouping
        likelihood = Segments(search.problem.basis, search.fitting.by, self.pilot.bins)
        coarse = (
            self.pilot.coarse_strength(search.phi)
            if search.given_strength is None and not search.problem.basis.costly
            else 0.0
        )
        return search.under(likelihood, max(search.smooth, coarse), search.phi)

    def has_gaps(self, fit: Fit) -> bool:
        """For a k that was given, whose best fit on the sample this is. Without gaps, segments serve better."""
        if not self.varied or fit.k == 1:
            return True
        search, needed = self.grouping, GAPS_FROM * np.log(fit.k) * self._lean(lambda model: not model.assigner)
        if len(search.sample) >= 200 * fit.k:  # with so many, a large gain needs no check
            (single,) = self._quick_fits([1])
            if (fit.log_likelihood - single.log_likelihood) / len(search.sample) > 3 * needed:
                return True
        checked = check_in_halves(search, [1, fit.k])
        return fit.k not in checked or self._distinct(checked, fit.k)

    def _distinct(self, checked: dict[int, Checked], k: int) -> bool:
        lean = self._lean(lambda model: not model.assigner)
        telling = checked[k].gain_over(checked[1])[0] > GAPS_FROM * np.log(k) * lean
        return bool(checked[k].stability > (PARTLY_FOUND if telling else FOUND_AGAIN) + 0.15 * np.log2(lean))

    def choose(self, ks: Sequence[int], select: str) -> Selection:
        """The choice from a range of k, as `choose` gives it, with the `case`."""
        fits = dict(zip(sorted({1, *ks}), self._quick_fits(sorted({1, *ks})), strict=True))
        checked = check_in_halves(self.grouping, list(fits))
        table = criteria_table(self.grouping, [fits[k] for k in ks])
        for row in table:
            own = checked.get(row["k"])
            row |= {"heldout": float(own.heldout.mean()), "stability": own.stability} if own else {}
        if select != "auto" or not checked.keys() & set(ks):
            return choose(table, select)
        case, ranking = self._reading(ks, checked, fits[1], table)
        k, runner_up = ranking[0], ranking[1] if len(ranking) > 1 else None
        row = next(row for row in table if row["k"] == k)
        reason = _REASONS[case].format(k=k, stability=row["stability"])
        if case == "none":
            reason += _OWN_PATTERNS if self.varied else ""
            reason += f" The range starts at {k}, so these clusters are arbitrary." if k > 1 else ""
        reason += f" The runner-up is k = {runner_up}." if runner_up else ""
        method = "stability" if case == "continuum" else "heldout"
        return Selection(
            k=k, runner_up=runner_up, case=case, method=method, dispersion=row["dispersion"], reason=reason, table=table
        )

    def _reading(
        self, ks: Sequence[int], checked: dict[int, Checked], single: Fit, table: list[Candidate]
    ) -> tuple[Case, list[int]]:
        """The case, and the best k's for it, best first."""
        ranking = self._by_prediction([k for k in ks if k in checked], checked)
        best = self._by_prediction(list(checked), checked)[0]
        if not self.varied:
            return "groups" if best > 1 else "none", ranking
        if best > 1 and self._distinct(checked, best):
            return "groups", self._by_prediction([k for k in ks if k in checked], checked, whole_groups=True)
        variances = cast(Effects, single.parameters).eigenvalues
        most = max(own.gain_over(checked[1])[0] for own in checked.values())
        if most < ONE_POPULATION and variances.max() < ONE_DIRECTION * variances.sum():
            return "none", ranking
        segments = check_in_halves(self.segmenting, [k for k in ks if k > 1])
        for row in table:
            row["stability"] = segments[row["k"]].stability if row["k"] in segments else row["stability"]
        order: list[int] = []
        while rest := {k: own.stability for k, own in segments.items() if k not in order}:
            order.append(min(k for k, stability in rest.items() if stability > max(rest.values()) - AS_STABLE))
        return ("continuum", order) if order else ("none", ranking)

    def _by_prediction(self, ks: list[int], checked: dict[int, Checked], whole_groups: bool = False) -> list[int]:
        """First the smallest k that no larger one clearly beats on unseen observations, then the rest by score.

        Slicing a skewed group gains a little too. So for `whole_groups`, more of them must be found again as well as
        fewer are, or gain what a gap between them would. In space the bins of Σ are too wide to hold all of a
        member's own pattern, and slices gain more. There each further group must be found again, or gain a
        fair share of what the others have.
        """

        def beats(larger: int, smaller: int) -> bool:
            gain, error = checked[larger].gain_over(checked[smaller])
            shakier = checked[larger].stability < checked[smaller].stability - AS_STABLE
            share = GAPS_FROM if checked[larger].stability > FOUND_AGAIN else 1.0
            if whole_groups and smaller > 1 and shakier and gain < share * np.log(larger / smaller):
                return False
            slight = gain < SLICE_SHARE * (larger - smaller) * checked[smaller].gain_over(checked[1])[0]
            if (
                whole_groups
                and self.base.problem.basis.overcomplete
                and slight
                and checked[larger].weakest < FOUND_AGAIN
            ):
                return False
            if smaller == 1 and gain > np.log(larger) and checked[larger].weakest > FOUND_AGAIN:
                return True  # among few observations, one or two odd ones can make the error large
            return gain > max(2 * error, LEAST_GAIN * np.log2(larger / smaller) if self.varied else 0)

        first = next(k for k in ks if not any(beats(larger, k) for larger in ks if larger > k))
        return [first, *sorted(set(ks) - {first}, key=lambda k: -checked[k].heldout.mean())]

    def _quick_fits(self, ks: Sequence[int]) -> list[Fit]:
        search = self.grouping
        multistarts = [
            MultiStart(k, 1, np.arange(len(search.sample)), slack=FIT_SLACK, tries=search.fitting.restarts) for k in ks
        ]
        return [winner(rivals) for rivals in search.run(multistarts)]

    def _lean(self, was_so: Callable[[Model], Any]) -> float:
        """Multiplies a threshold that must be passed for something to be so."""
        if self.before is None or self.before.chosen is None:
            return 1.0
        return 1 / STICKY if was_so(self.before) else STICKY


def agreement_on(choice: Selection) -> float:
    """Of separate halves, on the clusters that were chosen. It is 1 where there is nothing to agree on."""
    stability = next(row["stability"] for row in choice["table"] if row["k"] == choice["k"])
    return 1.0 if stability is None or choice.get("case", "none") == "none" else float(stability)


def doubt_about(choice: Selection) -> str | None:
    if (stability := agreement_on(choice)) >= (FOUND_AGAIN if choice.get("case") == "groups" else PARTLY_FOUND):
        return None
    return (
        f"Separate halves of the observations agree only in part on these clusters ({stability:.2f}, where 1 is the "
        "same and 0 is chance). Other data of this size would cut them differently, so do not rely on the borders."
    )


_REASONS = {
    "groups": "There are {k} distinct groups: more would predict unseen observations little or no better.",
    "continuum": (
        "The observations really differ, but by degrees, with no gaps between them. The {k} clusters are segments: "
        "the most reproducible way of cutting them up (agreement {stability:.2f} between separate halves)."
    ),
    "none": "There are no groups: no split predicts unseen observations clearly better than one rate does.",
}
_OWN_PATTERNS = " Members have patterns of their own, but no difference runs through them."
