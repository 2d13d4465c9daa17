"""Making a record of every candidate that the rule may need, each independently of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.differences import Spread
from nhpp_dask.analysis.selection.evidence import Evidence, in_own_order
from nhpp_dask.analysis.selection.halves import Halves, in_halves
from nhpp_dask.analysis.selection.joining import Joined, joined
from nhpp_dask.analysis.selection.mix import mix_records
from nhpp_dask.analysis.selection.records import Findings, Record
from nhpp_dask.analysis.selection.rule import LastNight, all_distinct, may_be_segments
from nhpp_dask.engine.sharing import Crew
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block

MOST_ASKED_ABOUT = 4096  # observations


@dataclass(frozen=True)
class Opinions:
    """Some observations, and the probabilities that each of several fits gives them, beginning with the best fit's."""

    block: Block
    probabilities: list[Array]


@dataclass(frozen=True)
class Measured:
    """The findings, and the fits behind them from which others can start. `groups` and `segments` are by k."""

    evidence: Evidence
    findings: Findings
    groups: dict[int, Halves]
    segments: dict[int, Halves]
    joined: Joined | None

    def opinions(self, record: Record, sample: Block) -> Opinions:
        """Of the halves behind a record of groups or segments, about some of the run's `sample`."""
        halves = (self.segments if record.kind == "segments" else self.groups)[record.k]
        block = sample.take(in_own_order(sample)[:MOST_ASKED_ABOUT])
        return Opinions(block, halves.probabilities(self.evidence, block))


def measured(
    evidence: Evidence, ks: Sequence[int], variants: Callable[[int], Variants], last_night: LastNight | None
) -> Measured:
    """For each k that there are enough observations for. `variants(k)` is how all the data would be fitted."""
    ks = [k for k in ks if k <= len(evidence.sample) // 2]
    if not ks:
        return Measured(evidence, Findings(Spread(0.0, 0.0), ()), {}, {}, None)
    crew = Crew(evidence, evidence.base.data.blocks.threads)
    groups = _side_by_side(crew, "groups", sorted({1, *ks}))
    spread = evidence.shapes.spread()
    findings = Findings(spread, tuple(halves.record for halves in groups.values()))

    wanted = [k for k in ks if may_be_segments(findings, k) or last_night == ("segments", k)]
    segments = _side_by_side(crew, "segments", [k for k in wanted if variants(k).varied])
    records = [halves.record for halves in segments.values()]

    settled = len(ks) <= 1 and all(all_distinct(groups[k].record) for k in ks)
    pieces = None if settled else joined(evidence, crew)
    records += [pieces.record] if pieces else []
    if evidence.base.data.domain.basis.marks > 1:
        records += mix_records(evidence, {k: variants(k).pilot for k in ks if k > 1})
    return Measured(evidence, replace(findings, records=(*findings.records, *records)), groups, segments, pieces)


def _side_by_side(crew: Crew, kind: Literal["groups", "segments"], ks: list[int]) -> dict[int, Halves]:
    """A single k above 1 gets all of the driver's threads. The largest k takes longest, and so starts first."""
    alone = len([k for k in ks if k > 1]) <= 1 and not crew.cluster
    found = crew.map(partial(in_halves, kind=kind, threads=crew.threads if alone else 1), ks[::-1])
    return dict(zip(ks, found[::-1], strict=True))
