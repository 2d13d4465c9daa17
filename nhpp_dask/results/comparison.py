"""What `compare` adds to a run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.comparison.compared import NO_GROUP, Compared, Members
from nhpp_dask.analysis.comparison.everyone import ratio_terms
from nhpp_dask.events.periods import Span
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.folds import Folded, TwoPeriods
from nhpp_dask.reduction.lookup import look_up
from nhpp_dask.results.descriptions import describe_ratio, describe_stretch, percent
from nhpp_dask.results.members import counts_and_exposure
from nhpp_dask.results.section import Columns, Section
from nhpp_dask.results.summary import Comparison, Period
from nhpp_dask.results.volume_by_attribute import TERMS, volume_by_attribute

ONLY_BEFORE, ONLY_AFTER, IN_NEITHER = "only in the earlier period", "only in the later period", "in neither period"
TOO_SHORT = "too short to tell a change from chance"
SIDES = ("before", "after")
# For an observation that only a roster lists.
WITH_NO_EVENTS = {
    **{f"events_{side}": 0 for side in SIDES},
    **{f"value_{side}": 0.0 for side in SIDES},
    **{f"term_{side}": 0.0 for side in SIDES},
    "changed": False,
    "volume_changed": False,
    "description": IN_NEITHER,
}


@dataclass(frozen=True)
class _Wording:
    """`usual` is the ratio of the volumes of the members that did not change."""

    names: list[Any]
    domain: Domain
    measurable: bool
    usual: float


def comparison_section(two: TwoPeriods, names: list[Any], found: Compared) -> Section:
    """`names` are the groups'."""
    data, periods, totals = two.both, two.periods, found.totals
    comparison = Comparison(
        before=_period(found, periods.before, 0),
        after=_period(found, periods.after, 1),
        volume_ratio=totals.volume.value,
        volume_ratio_in_both=totals.volume_in_both.value,
        value_ratio=totals.worth.value if totals.worth else None,
        volume_ratio_interval=totals.volume.interval(periods.is_after),
        volume_ratio_in_both_interval=totals.volume_in_both.interval(periods.is_after),
        value_ratio_interval=totals.worth.interval(periods.is_after) if totals.worth else None,
        traits=found.common,
        measurable=periods.measurable,
        in_both=totals.in_both,
        tested=totals.tested,
        changed=totals.changed,
        volume_tested=totals.volume_tested,
        faded=totals.faded,
        grew=totals.grew,
        only_before=int(totals.members[0]) - totals.in_both,
        only_after=int(totals.members[1]) - totals.in_both,
        flows=totals.flows.tolist(),
    )
    usual = totals.volume_unchanged.value or totals.volume_in_both.value or 1.0
    tables = found.members.derive(_member_rows, _Wording(names, data.domain, periods.measurable, usual))
    columns = look_up(data.block_keys, tables).rows.derive(_columns)
    message = (
        f"A period of under two whole weeks is {TOO_SHORT}, which is measured from week to week. So no change "
        "of pattern is claimed. Give each period two weeks at least, and better six."
    )
    notices = [] if periods.measurable else [Notice("short_periods", message)]
    return Section(
        {"comparison": comparison},
        notices,
        {"comparison": _drawn(found)},
        columns=[columns],
        from_rows=[volume_by_attribute],
        for_members=[partial(_counts_by_period, two)],
    )


def _counts_by_period(two: TwoPeriods, keys: pa.Array, bins: Bins) -> dict[str, Array]:
    """Return these members' counts and then their exposure in each bin, for each period."""
    counts = np.zeros((len(SIDES), len(keys), 2 * len(bins)), np.float32)
    for places, own in two.folded.derive(_binned_periods, (keys, bins, two.both.domain.basis.marks)):
        counts[:, places] = own
    return dict(zip(SIDES, counts, strict=True))


def _binned_periods(folded: Folded, task: tuple[pa.Array, Bins, int]) -> tuple[Array, list[Array]]:
    keys, bins, marks = task
    places = pc.index_in(folded.keys, keys).fill_null(-1).to_numpy()
    rows = np.flatnonzero(places >= 0)
    blocks = (block.take(rows).unmarked(marks) for block in folded.periods)
    return places[rows], [counts_and_exposure(block, bins.matrix, np.arange(len(rows))) for block in blocks]


def _period(found: Compared, span: Span, side: int) -> Period:
    start, end = (str(describe_moment(edge, True))[:10] for edge in span)
    totals = found.totals
    period = Period(start=start, end=end, members=int(totals.members[side]), events=int(totals.events[side]))
    if totals.values is not None:
        period["value"] = round(float(totals.values[side]), 6)
    return period


def _member_rows(members: Members, wording: _Wording) -> pa.Table:
    names, q_value = pa.array(wording.names), members.verdicts.q_value
    columns = {"key": members.keys}
    for index, side in enumerate(SIDES):
        groups = members.groups[:, index]
        columns[side] = names.take(pa.array(groups, mask=groups == NO_GROUP))
        columns[f"events_{side}"] = members.events[:, index].astype(np.int64)
        if members.values is not None:
            columns[f"value_{side}"] = members.values[:, index]
    columns["changed"] = members.verdicts.changed
    columns["q_value"] = pa.array(q_value, mask=np.isnan(q_value))
    after, before = ratio_terms(members.events, members.watched)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = after / before
    columns["volume_changed"] = members.verdicts.in_volume
    columns["volume_ratio"] = pa.array(ratios, mask=np.isnan(ratios))
    columns["description"] = _descriptions(members, ratios, wording)
    columns |= {"term_before": before, "term_after": after}
    return pa.table(columns)


def _columns(found: pa.Table, _: None) -> Columns:
    columns = {name: found[name] for name in found.column_names[1:]}
    for name in columns.keys() & WITH_NO_EVENTS.keys():
        columns[name] = columns[name].fill_null(WITH_NO_EVENTS[name])
    terms = {side: columns.pop(f"term_{side}") for side in SIDES}
    return {"comparison": columns, TERMS: terms}


def _descriptions(members: Members, ratios: Array, wording: _Wording) -> pa.Array:
    (before, after), verdicts = members.events.T > 0, members.verdicts
    untested = "too few events or weeks to tell" if wording.measurable else f"the periods are {TOO_SHORT}"
    cases = {
        IN_NEITHER: ~before & ~after,
        ONLY_AFTER: ~before,
        ONLY_BEFORE: ~after,
        "no clear change of its own": ~np.isnan(verdicts.q_value),
        "no clear change in its volume, and too few events to judge its pattern": verdicts.volume_is_tested,
        untested: np.ones(len(before), dtype=bool),
    }
    which, texts = np.argmax(list(cases.values()), axis=0), list(cases)
    changed = np.flatnonzero(verdicts.changed)
    which[changed] = len(texts) + np.arange(len(changed))
    texts += ["; ".join(_claims(members, row, float(ratios[row]), wording)) for row in changed.tolist()]
    return pa.array(texts, pa.string()).take(which)


def _claims(members: Members, row: int, ratio: float, wording: _Wording) -> Iterator[str]:
    if members.verdicts.in_volume[row]:
        own = {0: "fell to nothing", np.inf: "rose from nothing"}.get(ratio) or describe_ratio(ratio)
        yield f"its volume {own}, while that of the unchanged members {describe_ratio(wording.usual)}"
    for trait in members.traits.get(row, ()):
        where = f"{trait['direction']} of its events {describe_stretch(trait, wording.domain)}"
        expected = percent(trait["others"])
        detail = "" if expected == percent(trait["before"]) else f" ({expected} if it had changed as everyone did)"
        yield f"{where}, {percent(trait['share'])} against {percent(trait['before'])} before{detail}"
    if members.traits.get(row) == []:
        yield "its pattern changed in no one place"


def _drawn(found: Compared) -> dict[str, Any]:
    """Everyone's rate in each period, against its own average. Only for time alone, with all the marks together."""
    pooled, scan = found.pooled, found.pooled.scan.unmarked
    if scan.domain.place:
        return {}
    edges = (scan.sides[0].edges[0] - scan.domain.axis.start) / scan.domain.axis.length
    sides = {"before": ~pooled.is_after, "after": pooled.is_after}
    shares = {name: pooled.shares(side).reshape(-1, len(edges) - 1).sum(axis=0) for name, side in sides.items()}
    rates = {name: (own / np.maximum(np.diff(edges), TINY)).round(3).tolist() for name, own in shares.items()}
    return {"edges": edges.round(5).tolist(), **rates}
