"""Adds a comparison to a run, and says it in words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.comparison.compared import NO_GROUP, Compared
from nhpp_dask.analysis.description.traits import Trait
from nhpp_dask.events.periods import Periods, Span
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.report.descriptions import against, describe_stretch, percent
from nhpp_dask.report.text import shortened
from nhpp_dask.report.words import Words
from nhpp_dask.runs.run import Run, beside_ids
from nhpp_dask.runs.summary import Comparison, Period

LISTED = 100
NOTABLE_GAP = 0.02  # between the volume ratios of everyone and of those in both periods
ONLY_BEFORE, ONLY_AFTER = "only in the earlier period", "only in the later period"
TOO_SHORT = "too short to tell a change from chance"


def add_comparison(run: Run, data: Reduced, periods: Periods, found: Compared) -> None:
    measurable = periods.measurable
    before, after = found.events.T > 0
    k = len(run.model.mixture.names)
    run.summary["comparison"] = Comparison(
        before=_period(found, periods.before, 0),
        after=_period(found, periods.after, 1),
        volume_ratio=found.volume_ratio(),
        volume_ratio_in_both=found.volume_ratio(found.in_both),
        value_ratio=found.value_ratio(),
        traits=found.common,
        measurable=measurable,
        in_both=int(np.count_nonzero(found.in_both)),
        tested=int(np.count_nonzero(~np.isnan(found.verdicts.q_value))),
        changed=int(np.count_nonzero(found.verdicts.changed)),
        only_before=int(np.count_nonzero(before & ~after)),
        only_after=int(np.count_nonzero(after & ~before)),
        flows=contingency(found.groups[found.in_both, 0], found.groups[found.in_both, 1], (k, k)).tolist(),
    )
    run.attach("comparison", _table(run, data, found, measurable))
    run.diagnostics["comparison"] = _drawn(found)
    if not measurable:
        message = (
            f"A period of under two whole weeks is {TOO_SHORT}, which is measured from week to week. So no change "
            "of pattern is claimed. Give each period two weeks at least, and better six."
        )
        run.tell([Notice("short_periods", message)])


def _period(found: Compared, span: Span, side: int) -> Period:
    start, end = (str(describe_moment(edge, True))[:10] for edge in span)
    events = found.events[:, side]
    period = Period(start=start, end=end, members=int(np.count_nonzero(events)), events=int(events.sum()))
    if found.values is not None:
        period["value"] = round(math.fsum(found.values[:, side]), 6)
    return period


def _table(run: Run, data: Reduced, found: Compared, measurable: bool) -> pa.Table:
    """With a row for each of the assignments. One that only a roster lists has no events in either period."""
    rows = pc.index_in(data.keys.take(data.order), found.keys)

    def column(values: Array, mask: Array | None = None, otherwise: Any = None) -> pa.Array:
        taken = pa.array(values, mask=mask).take(rows)
        return taken if otherwise is None else taken.fill_null(otherwise)

    names, q_value = pa.array(run.model.mixture.names), found.verdicts.q_value
    sides = {"before": 0, "after": 1}
    columns = {
        name: names.take(column(found.groups[:, n], found.groups[:, n] == NO_GROUP)) for name, n in sides.items()
    }
    columns |= {f"events_{name}": column(found.events[:, n].astype(np.int64), otherwise=0) for name, n in sides.items()}
    if found.values is not None:
        columns |= {f"value_{name}": column(found.values[:, n], otherwise=0.0) for name, n in sides.items()}
    columns["changed"] = column(found.verdicts.changed, otherwise=False)
    columns["q_value"] = column(q_value, np.isnan(q_value))
    columns["description"] = _descriptions(found, data.domain, measurable).take(rows).fill_null("in neither period")
    return beside_ids(data.id_table.take(data.order), columns)


def _descriptions(found: Compared, domain: Domain, measurable: bool) -> pa.Array:
    before, after = found.events.T > 0
    untested = "too few events or weeks to tell" if measurable else f"the periods are {TOO_SHORT}"
    texts = ["no clear change of its own", untested, ONLY_BEFORE, ONLY_AFTER, "in neither period"]
    which = np.select([~before & ~after, ~before, ~after, np.isnan(found.verdicts.q_value)], [4, 3, 2, 1])
    changed = np.flatnonzero(found.verdicts.changed)
    which[changed] = len(texts) + np.arange(len(changed))
    usual = found.volume_ratio(found.in_both & ~found.verdicts.changed) or found.volume_ratio(found.in_both) or 1.0
    texts += ["; ".join(_claims(found, row, usual, domain)) for row in changed.tolist()]
    return pa.array(texts, pa.string()).take(which)


def _claims(found: Compared, row: int, usual: float, domain: Domain) -> Iterator[str]:
    if found.verdicts.in_volume[row]:
        ratio = found.volume_ratio(np.array([row])) or 0.0
        yield f"its volume {_rose(ratio)}, while that of the unchanged members {_rose(usual)}"
    for trait in found.traits.get(row, ()):
        expected = percent(trait["others"])
        detail = "" if expected == percent(trait["before"]) else f" ({expected} if it had changed as everyone did)"
        yield f"{_trait(trait, domain)}, {percent(trait['share'])} against {percent(trait['before'])} before{detail}"
    if found.traits.get(row) == []:
        yield "its pattern changed in no one place"


def _trait(trait: Trait, domain: Domain) -> str:
    return f"{trait['direction']} of its events {describe_stretch(trait, domain)}"


def _rose(ratio: float) -> str:
    if abs(ratio - 1) < 0.005:
        return "stayed the same"
    if ratio >= 2:
        return f"rose {ratio:,.1f} times"
    return f"{'rose' if ratio > 1 else 'fell'} by {percent(abs(ratio - 1))}"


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


def said(run: Run, words: Words) -> list[str]:
    """The volume, the common pattern, who changed beyond those, and who came or went."""
    found = run.summary["comparison"]
    first = _of_volume(run), _of_pattern(run), _of_members(found)
    return [*map(words, first), *_of_flows(run), *map(words, _of_one_period(found))]


def _of_volume(run: Run) -> str:
    found = run.summary["comparison"]
    before, after, ratio, like = found["before"], found["after"], found["volume_ratio"], found["volume_ratio_in_both"]
    counts = _both(found, f"{before['events']:,} events", f"{after['events']:,}")
    if ratio is None:
        return f"No member was watched in both periods. There were {counts}."
    sentence = f"For the time watched, the volume {_rose(ratio)}: {counts}."
    if like is not None and abs(like - ratio) >= NOTABLE_GAP:
        sentence += f" Among those with events in both periods it {_rose(like)}."
    if "value" in before:
        column = run.summary["value"]["column"]
        totals = _both(found, f"{before['value']:,.2f}", f"{after['value']:,.2f}")
        change = "came to" if (worth := found["value_ratio"]) is None else f"{_rose(worth)} for the time watched:"
        sentence += f" Everyone's “{column}” {change} {totals}."
    return sentence


def _both(found: Comparison, before: str, after: str) -> str:
    """With the periods' lengths, if they differ."""
    periods = found["before"], found["after"]
    days = [(np.datetime64(period["end"]) - np.datetime64(period["start"])).astype(int) for period in periods]
    if days[0] == days[1]:
        return f"{before} before, and {after} after"
    return f"{before} in the {days[0]:,} days before, and {after} in the {days[1]:,} after"


def _of_pattern(run: Run) -> str:
    found, domain = run.summary["comparison"], run.model.mixture.domain
    if not found["measurable"]:
        return f"The periods are {TOO_SHORT}."
    if not found["traits"]:
        return "No change in the common pattern stands out from the way it varies from week to week."
    claims = (
        f"{trait['direction']} of the events {describe_stretch(trait, domain)}, "
        f"{against(trait['share'], trait['others'])} before"
        for trait in found["traits"]
    )
    return f"The common pattern moved: {'; '.join(claims)}."


def _of_members(found: Comparison) -> str:
    untested = found["in_both"] - found["tested"]
    if not found["tested"]:
        return f"None of the {found['in_both']:,} in both periods has the events and the weeks to be tested."
    rest = f" Another {untested:,} had too few events or weeks to tell." if untested else ""
    if not found["changed"]:
        return f"None of the {found['tested']:,} members clearly changed in a way of its own.{rest}"
    return f"{found['changed']:,} of {found['tested']:,} members changed beyond that, and beyond chance.{rest}"


def _of_flows(run: Run) -> Iterator[str]:
    flows, titles = np.array(run.summary["comparison"]["flows"]), run.named_titles()
    np.fill_diagonal(flows, 0)
    if flows.any():
        start, end = np.unravel_index(flows.argmax(), flows.shape)
        yield (
            f"{flows.sum():,} went to another group, which near a border can be chance. The largest flow is "
            f"{flows.max():,}, from {titles[start]} to {titles[end]}."
        )


def _of_one_period(found: Comparison) -> Iterator[str]:
    if found["only_before"] or found["only_after"]:
        yield f"With events in one period only: {found['only_before']:,} before, and {found['only_after']:,} after."


def listed(run: Run, words: Words) -> dict[str, list[dict[str, Any]]]:
    """The first of those who `changed`, the surest first, and of those `only_before` and `only_after`."""
    table = run.tables["comparison"]
    ids = table.column_names[: len(run.model.reading.id)]
    chosen = {
        "changed": table.filter(table["changed"]).sort_by("q_value"),
        "only_before": table.filter(pc.equal(table["description"], ONLY_BEFORE)),
        "only_after": table.filter(pc.equal(table["description"], ONLY_AFTER)),
    }

    def for_page(row: dict[str, Any]) -> dict[str, Any]:
        shown = shortened(" / ".join(str(row[name]) for name in ids))
        return row | {"shown": shown, "description": words(row["description"])}

    most = LISTED if run.shows_ids else 0
    return {kind: [for_page(row) for row in own[:most].to_pylist()] for kind, own in chosen.items()}
