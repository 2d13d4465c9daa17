"""--auto's rule for k, and for whether there are groups at all. `docs/auto.md` has it in words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.results import Case

SURE_Z = 2.0  # standard errors, which chance passes once in 40 times
FOUND_AGAIN = 0.75  # the adjusted Rand index between halves
PARTLY_FOUND = 0.5  # below it the halves disagree more than they agree
SLICE_GAP = 3.0  # standard deviations; cutting one Gaussian group in two leaves 2.7
DISTINCT_GAP = 4.0  # at which 2% of each group lie nearer the other; cutting an even spread leaves 3.5
TELLING_GAIN = 0.5  # nats an observation, which makes a typical one 1.6 times as likely
MAIN_SHARE = 0.5  # of the members' variation, for one direction to lead
TELLING_SIZE = 0.15  # relative to the rate, which moves about 5% of a typical member's events
CLOSE = 0.1  # an answer is close if moving every threshold by this share gives it


class Answer(NamedTuple):
    case: Case
    k: int


@dataclass(frozen=True)
class Rule:
    """`varied(k)` is whether members vary within k clusters, without which there are no segments.
    `of_mix(k)` is the stability of k segments by the mix of marks alone, or 0 where there is no call for them.

    A `strictness` above 1 asks for more evidence of anything, and one below 1 for less.
    """

    evidence: Evidence
    varied: Callable[[int], bool]
    of_mix: Callable[[int], float]
    strictness: float = 1.0

    def answers(self, ks: Sequence[int], margin: float = CLOSE) -> list[Answer]:
        """The answer, and then any that are close. `ks` are those that there is evidence on."""
        rules = (replace(self, strictness=factor) for factor in (1, 1 + margin, 1 / (1 + margin)))
        return list(dict.fromkeys(answer for rule in rules for answer in rule._best(ks, margin)))

    def _best(self, ks: Sequence[int], margin: float) -> list[Answer]:
        several = [k for k in ks if k > 1]
        found = [
            k for k in several if self.evidence.gain(k)[0] > 0 and self._passes(self.evidence.stability(k), FOUND_AGAIN)
        ]
        found = [k for k in found if not self.by_mix(k)]
        if scores := {k: n + self.evidence.gain(k)[0] for k in found if (n := self._net_clusters(k)) > 0}:
            return [
                Answer("groups" if self._apart(k, DISTINCT_GAP) else "continuum", k)
                for k in _leading(scores, 0, 5 * margin)
            ]
        if several and (self._one_direction() or any(map(self._differ, several)) or any(map(self.by_mix, several))):
            scores = {k: self.stability(k) for k in several}
            return [Answer("continuum", k) for k in _leading(scores, FOUND_AGAIN - PARTLY_FOUND, margin / 2)]
        return [Answer("none", ks[0])]

    def stability(self, k: int) -> float:
        """Of the clusters that this k gives."""
        return self.of_mix(k) if replace(self, strictness=1).by_mix(k) else self._by_likelihood(k)

    def by_mix(self, k: int) -> bool:
        """Whether the mix of marks alone gives k clusters that repeat, and clearly better than the likelihood's."""
        return (
            k > 1
            and self.of_mix(k) > 0
            and self._passes(self.of_mix(k), max(PARTLY_FOUND, self._by_likelihood(k) + CLOSE))
        )

    def _by_likelihood(self, k: int) -> float:
        return self.evidence.stability(k, replace(self, strictness=1).segments(k))

    def segments(self, k: int) -> bool:
        """Whether k clusters are better cut as segments. Groups that predict and repeat better keep their place."""
        if not self.may_be_segments(k):
            return False
        stability = partial(self.evidence.stability, k)
        return self.evidence.gain(k)[0] <= 0 or stability(segments=True) * self.strictness > stability(segments=False)

    def may_be_segments(self, k: int) -> bool:
        """Whether the observations differ, and k groups are not found again."""
        if k == 1 or not self.varied(k) or k not in self.evidence.refits([1, k]):
            return False
        if self._passes(self.evidence.gain(k)[0], TELLING_GAIN):
            return not self._passes(self.evidence.stability(k), PARTLY_FOUND)
        leading = replace(self, strictness=1 / self.strictness)._one_direction()  # which speaks for segments
        return leading and not self._passes(self.evidence.stability(k), FOUND_AGAIN)

    def _net_clusters(self, k: int) -> float:
        """Each counts from 1, if both halves find it and it stands apart, to −1 if they do not or it is a slice."""
        overlap, gap = self.evidence.clusters(k)
        credit = overlap * np.interp(gap / self.strictness, (SLICE_GAP, DISTINCT_GAP), (0, 1))
        return float((2 * credit - 1).sum(axis=1).mean())

    def _passes(self, value: float, threshold: float) -> bool:
        return value >= threshold * self.strictness

    def _differ(self, k: int) -> bool:
        """Whether k clusters predict clearly better than one, and are not just slices of it."""
        gain, error = self.evidence.gain(k)
        return self._passes(gain, max(SURE_Z * error, TELLING_GAIN)) and self._apart(k, SLICE_GAP)

    def _apart(self, k: int, gap: float) -> bool:
        return self._passes(float(np.median(self.evidence.clusters(k)[1])), gap)

    def _one_direction(self) -> bool:
        return all(map(self._passes, self.evidence.direction, (TELLING_SIZE, MAIN_SHARE, SURE_Z)))


def _leading(scores: dict[int, float], tie: float, near: float) -> list[int]:
    """The smallest k within `tie` of the best score, and then any that moving one score by `near` would make so."""

    def smallest(favoured: int = 0) -> int:
        moved = {k: score + near * (k == favoured) for k, score in scores.items()}
        return min(k for k, score in moved.items() if score >= max(moved.values()) - tie)

    return list(dict.fromkeys([smallest(), *map(smallest, scores)]))
