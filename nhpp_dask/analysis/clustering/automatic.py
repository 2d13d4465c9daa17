"""Clustering with --auto: candidates are measured, a rule chooses among their records, and the choice is fitted.

A range only chooses k. The clusters are then those of a run with that k given.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from nhpp_dask.analysis.clustering import kinds
from nhpp_dask.analysis.clustering.clumping import by_clumps
from nhpp_dask.analysis.clustering.outcome import Alternatives, Clustering, Fitted, outcome
from nhpp_dask.analysis.clustering.table import anchor, candidates
from nhpp_dask.analysis.clustering.tempering import placed_share, tempered
from nhpp_dask.analysis.search.multistart import TELLING_EVENTS, Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection import measures, rule, wording
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.measuring import Measured, measured
from nhpp_dask.analysis.selection.records import Kind, Record
from nhpp_dask.analysis.selection.results import Candidate, Selection
from nhpp_dask.analysis.selection.rule import LastNight, Verdict
from nhpp_dask.analysis.selection.thresholds import REPEATS
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import Chosen, Model, Stack

LEAN = 1.7  # the factor by which the evidence that members vary must pass its threshold to change last night's model


@dataclass(frozen=True)
class Automatic:
    """One run, once its candidates have been measured.

    informative: the search among the observations that have a say in the choice.
    records: for each k that there are enough observations to judge, that of the clusters which it would give.
    """

    search: Search
    informative: Search
    found: Measured
    records: dict[int, Record]
    variants: Callable[[int], Variants]
    incumbent: Model | None
    last_night: LastNight | None


def cluster_automatically(
    search: Search, ks: Sequence[int], tried: list[int], select: str, incumbent: Model | None
) -> Clustering:
    """`tried` are the `ks` that there are enough observations for. `incumbent` is last night's model."""
    run = _measured(search, tried, incumbent)
    if len(tried) == 1:
        return _with_doubts(run, _finished(run, ks, tried[0]), tried[0])

    table = candidates(search, {k: run.variants(k).grouping for k in tried}, run.found, run.records)
    if select == "auto" and run.records:
        result, choice = _by_rule(run, ks, table)
    else:
        choice = measures.choose(table, select)
        result = _with_doubts(run, _finished(run, ks, choice["k"]), choice["k"])
    anchor(search, table, choice["k"], result.model.mixture)
    alternatives = Alternatives.of(run.informative, choice, partial(_judged_labels, run))
    return replace(result, selection=choice, alternatives=alternatives)


def _judged_labels(run: Automatic, k: int) -> Array | None:
    """For the sample, by the clusters that were measured for k. Those by mix alone keep no fit."""
    found, sample = run.found, run.informative.sample
    kind = run.records[k].kind if k in run.records else None
    if kind == "joined" and found.joined:
        return found.joined.group_of[found.joined.pieces(found.evidence, sample)]
    halves = found.segments if kind == "segments" else found.groups if kind == "groups" else {}
    return halves[k].labels(found.evidence, sample) if k in halves else None


def _measured(search: Search, tried: list[int], incumbent: Model | None) -> Automatic:
    before = incumbent if incumbent and incumbent.chosen else None  # it sways the choices only if --auto chose it
    last_night = _last_night(before) if before else None
    informative = search.informative()
    evidence = Evidence.of(informative)
    variants = cache(lambda k: _variants(search, informative, evidence, k, before))
    found = measured(evidence, tried, variants, last_night)
    records = {k: rule.clusters_for(found.findings, k, last_night) for k in tried if k in found.groups}
    return Automatic(search, informative, found, records, variants, incumbent, last_night)


def _by_rule(run: Automatic, ks: Sequence[int], table: list[Candidate]) -> tuple[Clustering, Selection]:
    """A k is passed over if some of its clusters have no members on all the data, and a smaller k is left."""
    open_ks = list(run.records)
    while True:
        verdict = rule.choose(run.found.findings, open_ks, run.last_night)
        k = verdict.record.k
        # The warning that there are more groups takes the place of the one that k is the top of the range.
        result = _finished(run, [k] if verdict.beyond_range else ks, k)
        if len(result.model.mixture.names) == k or k == open_ks[0]:
            break
        open_ks = open_ks[: open_ks.index(k)]

    if verdict.beyond_range:
        result = replace(result, notices=[*result.notices, wording.beyond_range(verdict.beyond_range, k)])
    if verdict.case != "none":
        result = _with_doubts(run, result, k)
    placed = placed_share(run.informative.sample, result.model)
    reason = wording.reason_for(verdict, run.variants(k).pilot.varies(), placed)
    return result, _selection(verdict, reason, run.found, table)


def _last_night(model: Model) -> LastNight:
    k = len(model.mixture.names)
    if model.chosen and model.chosen.get("segments"):
        return LastNight("mix" if isinstance(model.assigner, Stack) else "segments", k)
    return LastNight("joined" if len(model.mixture.groups) > k else "groups", k)


def _variants(search: Search, informative: Search, evidence: Evidence, k: int, before: Model | None) -> Variants:
    """How k components are fitted. Observations with too few events stay out of a search that they would be most of."""
    crowded = np.median(search.data.events) < TELLING_EVENTS and k <= len(informative.rows)
    search = (informative if crowded else search).trimmed(k)
    lean = 1.0
    if before:
        lean = 1 / LEAN if before.mixture.likelihood.varies else LEAN
    pilot = search.pilot(k)
    return Variants(search, pilot, evidence.variants.varied and pilot.calls_for_effects(lean))


def _finished(run: Automatic, ks: Sequence[int], k: int) -> Clustering:
    """k clusters on all the data. With too few observations for a record, they are plain groups."""
    record = run.records.get(k)
    kind = record.kind if record else "groups"
    variants, fitted = _fitted(run, kind, k)
    chosen = Chosen(
        smooth=fitted.model.mixture.smooth,
        variation=variants.varied,
        segments=kind in ("segments", "mix"),
        dispersion=variants.pilot.dispersion[0],
    )
    if kind == "mix":
        chosen["sees"] = "mix"
    if record:
        chosen["distinct"] = record.distinct
    if record and kind in ("groups", "segments") and len(fitted.model.mixture.names) > 1:
        opinions = run.found.opinions(record, run.informative.sample)
        if redrawn := by_clumps(variants, fitted, opinions):
            chosen["clumps"] = True
        fitted = redrawn or replace(fitted, model=tempered(fitted.model, opinions))
    return outcome(variants.grouping, ks, k, replace(fitted, model=replace(fitted.model, chosen=chosen)))


def _fitted(run: Automatic, kind: Kind, k: int) -> tuple[Variants, Fitted]:
    found = run.found
    if kind == "joined" and found.joined:
        variants = run.variants(len(found.joined.group_of))
        pieces = found.joined.pieces(found.evidence, variants.base.sample)
        return variants, kinds.joined(variants, pieces, found.joined.group_of)
    variants = run.variants(k)
    if kind == "mix":
        return variants, kinds.by_mix(run.search, variants, k, run.incumbent)
    if kind == "segments":
        return variants, kinds.segments(variants, k, run.incumbent)
    judged = found.groups[k].labels(found.evidence, variants.base.sample) if k in found.groups else None
    return variants, kinds.groups(variants, k, judged, run.incumbent)


def _with_doubts(run: Automatic, result: Clustering, k: int) -> Clustering:
    record = run.records.get(k)
    if not record or record.agreement >= REPEATS or len(result.model.mixture.names) == 1:
        return result
    return replace(result, notices=[*result.notices, wording.unsettled(record.agreement)])


def _selection(verdict: Verdict, reason: str, found: Measured, table: list[Candidate]) -> Selection:
    k = verdict.record.k
    return Selection(
        k=k,
        runner_up=verdict.runner_up,
        coarser=verdict.coarser,
        finer=verdict.finer,
        case=verdict.case,
        close_call=verdict.rival is not None,
        distinct=verdict.distinct,
        spread=found.findings.spread.size,
        method="stability" if verdict.case == "continuum" else "heldout",
        dispersion=next(row["dispersion"] for row in table if row["k"] == k),
        reason=reason,
        table=table,
    )
