"""Making a record of every candidate that the rule may need, each independently of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.halves import Halves, in_halves
from nhpp_dask.analysis.selection.mix import mix_records
from nhpp_dask.analysis.selection.records import Findings, Record
from nhpp_dask.analysis.selection.rule import may_be_segments
from nhpp_dask.engine.sharing import Crew
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.recipe import Kind


@dataclass(frozen=True)
class Measured:
    """The findings, and the fits behind them by kind and k. Clusters by mix keep no fits."""

    evidence: Evidence
    findings: Findings
    halves: dict[tuple[Kind, int], Halves]

    @classmethod
    def of_one_group(cls, evidence: Evidence) -> "Measured":
        """Measure what every other k is compared with, if there are two observations to do that on."""
        halves = _side_by_side(evidence, "groups", [1] if len(evidence.sample) > 1 else [])
        findings = Findings(evidence.spread, (), evidence.precision, splits=evidence.halves.shape[1] // 2)
        return cls(evidence, findings, {})._adding(halves)

    def extended(self, ks: Sequence[int], variants: Callable[[int], Variants]) -> "Measured":
        """Measure each further k that a half has enough observations for. `variants(k)` would fit all the data."""
        evidence = self.evidence
        ks = [k for k in ks if 1 < k <= len(evidence.sample) // 2]
        found = self._adding(_side_by_side(evidence, "groups", ks))
        if evidence.base.recipe.kind == "groups":
            return found

        wanted = [k for k in ks if may_be_segments(found.findings, k) and variants(k).varied]
        found = found._adding(_side_by_side(evidence, "segments", wanted))
        if evidence.base.data.domain.basis.marks > 1:
            mixes = mix_records(evidence, {k: variants(k).pilot for k in ks})
            found = replace(found, findings=found.findings.adding(mixes))
        return found

    def including(self, kind: Kind, k: int) -> "Measured":
        """Measure k segments, if they are to be fitted though the rule did not ask. The rule does not see them."""
        if kind != "segments" or ("segments", k) in self.halves or ("groups", k) not in self.halves:
            return self
        return replace(self, halves=self.halves | _side_by_side(self.evidence, "segments", [k]))

    def record(self, kind: Kind, k: int) -> Record | None:
        halves = self.halves.get((kind, k))
        return halves.record if halves else self.findings.find(kind, k)

    def labels(self, kind: Kind, k: int, block: Block) -> Array | None:
        """Label other observations by the clusters that were measured, if any were."""
        halves = self.halves.get((kind, k))
        return halves.labels(self.evidence, block) if halves else None

    def _adding(self, halves: dict[tuple[Kind, int], Halves]) -> "Measured":
        findings = self.findings.adding([own.record for own in halves.values()])
        return Measured(self.evidence, findings, self.halves | halves)


def _side_by_side(
    evidence: Evidence, kind: Literal["groups", "segments"], ks: list[int]
) -> dict[tuple[Kind, int], Halves]:
    """A single k gets all of the driver's threads. The largest k takes longest, and so starts first."""
    crew = Crew(evidence, evidence.base.data.blocks.threads)
    threads = crew.threads if len(ks) == 1 else 1
    found = crew.map(partial(in_halves, kind=kind, threads=threads), ks[::-1])
    return {(kind, k): halves for k, halves in zip(ks, found[::-1], strict=True)}
