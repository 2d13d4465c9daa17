"""--auto's rule: which kind of clusters a k gets, whether there are groups at all, and which k to use.

It fits nothing and looks at no data, only at the records. `docs/auto.md` has it in words.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from nhpp_dask.analysis.selection.alternatives import coarser, finer
from nhpp_dask.analysis.selection.records import Findings, Kind, Record
from nhpp_dask.analysis.selection.results import Case
from nhpp_dask.analysis.selection.thresholds import (
    LOYALTY,
    MARGIN,
    REPEATS,
    REPEATS_IN_PART,
    SURE_Z,
    TELLING_GAIN,
    TELLING_SIZE,
)


class LastNight(NamedTuple):
    kind: Kind
    k: int


class Answer(NamedTuple):
    case: Case
    k: int


@dataclass(frozen=True)
class Verdict:
    """`record` is that of the clusters to fit.

    distinct: the number of sets into which gaps part the observations, as these clusters or coarser ones show.
    rival: another answer, which a small head start would make the winner.
    beyond_range: the number of distinct groups, if that is more than any k that was asked about.
    """

    case: Case
    record: Record
    distinct: int
    rival: Answer | None
    runner_up: int | None
    coarser: int | None
    finer: int | None
    beyond_range: int | None


def choose(findings: Findings, ks: Sequence[int], last_night: LastNight | None = None) -> Verdict:
    """`ks` are rising, and each has a record of groups."""
    records = [clusters_for(findings, k, last_night) for k in ks]
    answer = _answer(findings, records)
    rivals = [_answer(findings, records, favoured=k, head_start=MARGIN) for k in ks]
    if last_night and last_night.k in ks:
        kept = _answer(findings, records, favoured=last_night.k, head_start=LOYALTY)
        if kept.k == last_night.k:
            rivals.insert(0, answer)
            answer = kept
    rival = next((one for one in rivals if one.k != answer.k), None)
    chosen = records[ks.index(answer.k)]
    others = [record for record in records if record is not chosen]
    runner_up = rival or (_answer(findings, others) if others else None)
    alternatives = [] if answer.case == "none" else others
    gaps = [one.distinct for one in records if one.k <= chosen.k and _shows_a_gap(findings, one)]
    beyond_range = _beyond(findings, ks[-1]) if answer.case == "groups" else None
    return Verdict(
        case=answer.case,
        record=chosen,
        distinct=beyond_range or (max(gaps) if answer.case == "groups" else 1),
        rival=rival,
        runner_up=runner_up.k if runner_up else None,
        coarser=coarser(chosen, alternatives),
        finer=finer(chosen, alternatives),
        beyond_range=beyond_range,
    )


def clusters_for(findings: Findings, k: int, last_night: LastNight | None = None) -> Record:
    """Groups, unless another kind of k clusters was measured and is better."""

    def standing(record: Record) -> float:
        return record.agreement + (LOYALTY if last_night == (record.kind, k) else 0)

    best = findings.groups(k)
    joined, segments, mix = (findings.find(kind, k) for kind in ("joined", "segments", "mix"))
    if joined and standing(joined) >= REPEATS and not all_distinct(best):
        best = joined
    elif segments and (standing(segments) > standing(best) or best.gain_over(findings.groups(1)).mean <= 0):
        best = segments
    if mix and standing(mix) >= max(REPEATS_IN_PART, standing(best) + MARGIN):
        best = mix
    return best


def all_distinct(record: Record) -> bool:
    return record.agreement >= REPEATS and record.distinct == record.k


def may_be_segments(findings: Findings, k: int) -> bool:
    """Whether the observations differ, and k groups do not repeat. If they gain much, repeating in part is enough."""
    groups = findings.groups(k)
    telling = groups.gain_over(findings.groups(1)).mean >= TELLING_GAIN or _net_groups(groups) > 1
    return k > 1 and _spread_out(findings) and groups.agreement < (REPEATS_IN_PART if telling else REPEATS)


def _answer(findings: Findings, records: list[Record], favoured: int = 0, head_start: float = 0.0) -> Answer:
    """The `favoured` k has a head start in its agreement and in what it explains."""
    several = [_ahead(record, head_start) if record.k == favoured else record for record in records if record.k > 1]
    if several and _beyond(findings, several[-1].k):
        return Answer("groups", several[-1].k)
    repeating = [record for record in several if record.agreement >= REPEATS]
    if with_gaps := [record for record in repeating if _shows_a_gap(findings, record)]:
        return Answer("groups", _most_groups(findings, with_gaps[0], repeating).k)
    real = any(record.agreement >= REPEATS_IN_PART and _is_real(findings, record) for record in several)
    doubt = head_start if favoured == 1 else -head_start
    if not several or not (real or _spread_out(findings, doubt)):
        return Answer("none", records[0].k)
    if not repeating:
        return Answer("continuum", max(several, key=lambda record: record.agreement * record.explained).k)
    return Answer("continuum", _most_explained(findings, repeating, favoured).k)


def _ahead(record: Record, head_start: float) -> Record:
    return replace(record, agreement=record.agreement + head_start, explained=record.explained + head_start)


def _most_groups(findings: Findings, leader: Record, records: list[Record]) -> Record:
    """A larger k must add more groups than slices. Groups that overlap must predict better than any fewer do."""
    for record in records:
        more_groups = record.k > leader.k and _net_groups(record) > _net_groups(leader)
        if more_groups and (record.distinct == record.k or _predicts_best(findings, record)):
            leader = record
    return leader


def _most_explained(findings: Findings, records: list[Record], favoured: int) -> Record:
    """A larger k must explain clearly more, or be faint kinds: no slices, and better at predicting than any fewer."""
    leader = records[0]
    for record in records[1:]:
        faint_kinds = not record.slices and _predicts_best(findings, record)
        if record.explained >= leader.explained + MARGIN or (faint_kinds and leader.k != favoured):
            leader = record
    return leader


def _net_groups(record: Record) -> int:
    """A slice is no group, and it spoils the one that it is cut from."""
    return record.k - 2 * record.slices


def _predicts_best(findings: Findings, record: Record, z: float = SURE_Z) -> bool:
    """Whether these are groups, and predict unseen observations better than any fewer, by `z` standard errors."""
    fewer = [one for one in findings.records if one.kind == "groups" and one.k < record.k]
    return record.kind == "groups" and all(_predicts_better(record, one, z) for one in fewer)


def _shows_a_gap(findings: Findings, record: Record) -> bool:
    """A spare group may gather a few stragglers, who then seem to stand apart."""
    return record.distinct > 1 and (record.kind != "groups" or _predicts_best(findings, record, z=0))


def _is_real(findings: Findings, record: Record) -> bool:
    """One cloud can be cut the same way twice, so groups must also predict better than one group does."""
    return record.kind != "groups" or _predicts_better(record, findings.groups(1), SURE_Z)


def _predicts_better(record: Record, other: Record, z: float) -> bool:
    gain = record.gain_over(other)
    return gain.mean > z * gain.error


def _spread_out(findings: Findings, doubt: float = 0.0) -> bool:
    return findings.spread.size >= TELLING_SIZE * (1 + doubt) and findings.spread.z >= SURE_Z


def _beyond(findings: Findings, top: int) -> int | None:
    """Both halves have at least the number of groups that a joined record has, whether or not they are the same."""
    return next((record.k for record in findings.records if record.kind == "joined" and record.k > top), None)
