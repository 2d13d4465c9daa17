"""The one rule: which kind of clusters a k gets, whether there are groups at all, and which k to use.

It fits nothing and looks at no data, only at the records. `docs/method.md` has it in words.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from nhpp_dask.analysis.selection.alternatives import coarser, finer
from nhpp_dask.analysis.selection.records import Findings, Record
from nhpp_dask.analysis.selection.results import Case
from nhpp_dask.analysis.selection.thresholds import LEAD, MARGIN, REPEATS_IN_PART, SURE_Z, TELLING_SIZE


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


def choose(findings: Findings, ks: Sequence[int], beyond_range: int | None = None) -> Verdict:
    """Apply the rule to some rising `ks`, each of which has a record of groups."""
    records = [clusters_for(findings, k) for k in ks]
    if beyond_range:
        answer, rival = Answer("groups", _settled_if_any(records)[-1].k), None
    else:
        answer, rival = _answer_and_rival(findings, records)
    chosen = records[ks.index(answer.k)]
    others = [record for record in records if record is not chosen]
    runner_up = rival or (_answer(findings, others) if others else None)
    alternatives = [] if answer.case == "none" else others
    gaps = [one.distinct for one in records if one.k <= chosen.k and _shows_a_gap(findings, one)]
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


def clusters_for(findings: Findings, k: int) -> Record:
    """Return the record of k groups, or of another kind that beats them."""
    groups = findings.groups(k)
    better = [one for one in findings.records if one.k == k and _beats(one, groups, findings.splits)]
    return max(better, key=lambda one: one.agreement, default=groups)


def _beats(other: Record, groups: Record, splits: int) -> bool:
    """Whether another kind repeats better and explains no less, with a clear lead in one of the two."""
    in_agreement = other.agreement - groups.agreement
    in_explained = other.explained - groups.explained
    no_worse = in_agreement > 0 and in_explained >= -MARGIN
    leads = in_agreement >= LEAD / splits**0.5 or in_explained >= MARGIN
    return other.agreement >= REPEATS_IN_PART and no_worse and leads


def is_clearly_better(favoured: Record, kept: Record | None) -> bool:
    """Whether the clusters that the rule favours are worth giving up an earlier night's for."""
    if not favoured.is_settled:
        return False
    return not kept or kept.agreement < REPEATS_IN_PART or favoured.distinct > kept.distinct


def last_advance(findings: Findings, ks: Sequence[int]) -> int:
    """Return the largest of the rising `ks` that predicts best, or that repeats and shows more than any before it."""
    last, explained, distinct = 1, -MARGIN, 1
    for record in (clusters_for(findings, k) for k in ks if k > 1):
        shows_more = record.explained >= explained + MARGIN or record.distinct > distinct
        if record.is_settled and shows_more:
            last, explained, distinct = record.k, record.explained, record.distinct
        elif _predicts_best(findings, findings.groups(record.k)):
            last = record.k
    return last


def may_be_segments(findings: Findings, k: int) -> bool:
    """Whether the observations differ, and k groups do not repeat."""
    return _spread_out(findings) and not findings.groups(k).is_settled


def _answer_and_rival(findings: Findings, records: list[Record]) -> tuple[Answer, Answer | None]:
    """A call is close if a head start for another k changes the answer. It then goes to the smaller k."""
    answer = _answer(findings, records)
    eligible = {record.k for record in _settled_if_any(records)}
    rivals = [_answer(findings, [_ahead(one) if one is own else one for one in records]) for own in records]
    if smaller := next((one for one in rivals if one.k < answer.k and one.k in eligible), None):
        return smaller, answer
    return answer, next((one for one in rivals if one.k > answer.k), None)


def _answer(findings: Findings, records: list[Record]) -> Answer:
    several = [record for record in records if record.k > 1]
    settled = [record for record in several if record.is_settled]
    if with_gaps := [record for record in settled if _shows_a_gap(findings, record)]:
        return Answer("groups", _most_groups(findings, with_gaps[0], settled).k)
    real = any(_is_real(findings, record) for record in settled)
    if not several or not (real or _spread_out(findings)):
        return Answer("none", records[0].k)
    if not settled:
        return Answer("continuum", max(several, key=lambda record: record.agreement).k)
    return Answer("continuum", _most_explained(settled).k)


def _settled_if_any(records: list[Record]) -> list[Record]:
    """A single group is always settled, and so does not count."""
    return [record for record in records if record.k > 1 and record.is_settled] or records


def _ahead(record: Record) -> Record:
    return replace(record, agreement=record.agreement + MARGIN, explained=record.explained + MARGIN)


def _most_groups(findings: Findings, leader: Record, records: list[Record]) -> Record:
    """A larger k must add more groups than slices. Groups that overlap must predict better than any fewer do."""
    for record in records:
        more_groups = record.k > leader.k and _net_groups(record) > _net_groups(leader)
        earns_overlap = _predicts_best(findings, record) and not _has_a_spare(findings, record.k, leader.k)
        if more_groups and (record.distinct == record.k or earns_overlap):
            leader = record
    return leader


def _has_a_spare(findings: Findings, k: int, fewer: int) -> bool:
    """A spare cluster predicts better by soaking up skewed patterns. But it repeats worse, and explains no more.

    This is judged as measured, since a head start on top of its own margin would make a spare of every small group.
    """
    more, less = clusters_for(findings, k), clusters_for(findings, fewer)
    return more.agreement < less.agreement - MARGIN and more.explained < less.explained + MARGIN


def _most_explained(records: list[Record]) -> Record:
    """A larger k must explain clearly more."""
    leader = records[0]
    for record in records[1:]:
        if record.explained >= leader.explained + MARGIN:
            leader = record
    return leader


def _net_groups(record: Record) -> int:
    """A slice is no group, and it spoils the one that it is cut from."""
    return record.k - 2 * record.slices


def _predicts_best(findings: Findings, record: Record, z: float = SURE_Z) -> bool:
    """Whether these are groups, and predict unseen observations better than any fewer, by `z` standard errors."""
    fewer = [one.k for one in findings.records if one.kind == "groups" and one.k < record.k]
    return record.kind == "groups" and all(_predicts_better(findings, record.k, k, z) for k in fewer)


def _shows_a_gap(findings: Findings, record: Record) -> bool:
    """A spare group may gather a few stragglers, who then seem to stand apart. A segment may hide a rare group."""
    if record.kind == "groups":
        return record.distinct > 1 and _predicts_best(findings, record, z=0)
    return record.distinct == record.k


def _is_real(findings: Findings, record: Record) -> bool:
    """One cloud can be cut the same way twice, so groups must also predict better than one group does."""
    return record.kind != "groups" or _predicts_better(findings, record.k, 1, SURE_Z)


def _predicts_better(findings: Findings, k: int, fewer: int, z: float) -> bool:
    gain = findings.gain(k, fewer)
    return gain.mean > z * gain.error


def _spread_out(findings: Findings) -> bool:
    return findings.spread.size >= TELLING_SIZE and findings.spread.z >= SURE_Z
