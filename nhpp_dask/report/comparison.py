"""A comparison in words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nhpp_dask.analysis.comparison.volume import CHANCE_OF_FALL, CHANCE_OF_RISE
from nhpp_dask.report.page_data import with_shown_ids
from nhpp_dask.report.words import Words
from nhpp_dask.results.comparison import TOO_SHORT
from nhpp_dask.results.descriptions import against, describe_ratio, describe_stretch
from nhpp_dask.results.grouping import A_CROWD
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Comparison, ValueVolume
from nhpp_dask.results.text import shortened

NO_CAUSE = "A difference between such values does not show a cause, since they may differ in other ways too."
NOTABLE_GAP = 0.02  # between the volume ratios of everyone and of those in both periods


def said(run: Run, words: Words) -> list[str]:
    """The volume, the common pattern, who changed beyond those, and who came or went."""
    found = run.summary["comparison"]
    first = _of_volume(run), _of_pattern(run), " ".join(_of_members(run))
    return [*map(words, first), *_of_flows(run), *map(words, _of_one_period(found))]


def _of_volume(run: Run) -> str:
    found = run.summary["comparison"]
    before, after, ratio, like = found["before"], found["after"], found["volume_ratio"], found["volume_ratio_in_both"]
    counts = _both(found, f"{before['events']:,} events", f"{after['events']:,}")
    if ratio is None:
        return f"No member was watched in both periods. There were {counts}."
    sentence = (
        f"For the time watched, the volume {describe_ratio(ratio)}{_within(found['volume_ratio_interval'])}: {counts}."
    )
    if like is not None and abs(like - ratio) >= NOTABLE_GAP:
        within = _within(found["volume_ratio_in_both_interval"])
        sentence += f" Among those with events in both periods it {describe_ratio(like)}{within}."
    if "value" in before:
        column = run.summary["value"]["column"]
        totals = _both(found, f"{before['value']:,.2f}", f"{after['value']:,.2f}")
        within = _within(found["value_ratio_interval"])
        change = (
            "came to"
            if (worth := found["value_ratio"]) is None
            else f"{describe_ratio(worth)} for the time watched{within}:"
        )
        sentence += f" Everyone's “{column}” {change} {totals}."
    return sentence


def _within(interval: list[float] | None) -> str:
    return f" (95% interval {_span(interval)})" if interval else ""


def _span(interval: list[float]) -> str:
    return " to ".join(map(_change, interval))


def _change(ratio: float) -> str:
    return f"{ratio - 1:+,.1%}".replace("-", "−")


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


def _of_members(run: Run) -> Iterator[str]:
    found, changed = run.summary["comparison"], run.overview.census.compared["changed"].count
    tested, untested = found["tested"], found["in_both"] - found["tested"]
    if not tested:
        yield f"None of the {found['in_both']:,} in both periods has the events and the weeks to test its pattern."
    elif changed:
        yield f"{changed:,} of {tested:,} members changed beyond that, and beyond chance."
    else:
        yield f"None of the {tested:,} members clearly changed its pattern in a way of its own."
    if tested and untested:
        yield f"Another {untested:,} had too few events or weeks to tell."

    if found["faded"] or found["grew"]:
        by_chance = math.ceil((CHANCE_OF_FALL + CHANCE_OF_RISE) * found["volume_tested"])
        yield (
            f"In volume, {found['faded']:,} of {found['volume_tested']:,} faded against everyone, and "
            f"{found['grew']:,} grew. Chance alone could name about {by_chance:,}."
        )
    elif found["volume_tested"]:
        yield f"In volume, none of {found['volume_tested']:,} clearly faded or grew against everyone."


def volumes_by_attribute(run: Run) -> list[dict[str, Any]]:
    """Return for each attribute its `name`, a row for each value, and a sentence that `says` the same.

    Under --no-ids a value that few members have is left out.
    """
    found = []
    for column in run.summary.get("volume_by_attribute", ()):
        shown = [own for own in column["values"] if run.shows_ids or own["members"] >= A_CROWD]
        rows = [_value_row(own) for own in shown]
        changes = ", ".join(f"{value} {change}" for value, _, change, _ in rows)
        verdict = "These differ by more than chance" if column["differs"] else "Chance could explain their differences"
        if len(rows) > 1:
            says = f"The volume by {shortened(column['name'], 60)}: {changes}. {verdict}."
            found.append({"name": column["name"], "rows": rows, "says": says, "verdict": verdict})
    return found


def _value_row(own: ValueVolume) -> list[str]:
    change = "–" if own["volume_ratio"] is None else _change(own["volume_ratio"])
    return [
        shortened(own["value"], 60),
        f"{own['members']:,}",
        change,
        _span(own["interval"]) if own["interval"] else "–",
    ]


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
    """Return the rows that the overview has of each kind."""
    listed = {}
    for kind, leaders in run.overview.census.compared.items():
        rows = with_shown_ids(run, leaders.rows) if run.shows_ids else []
        listed[kind] = [row | {"description": words(row["description"])} for row in rows]
    return listed
