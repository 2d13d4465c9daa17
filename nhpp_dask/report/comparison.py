"""A comparison in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nhpp_dask.report.page_data import with_shown_ids
from nhpp_dask.report.words import Words
from nhpp_dask.results.comparison import TOO_SHORT
from nhpp_dask.results.descriptions import against, describe_ratio, describe_stretch
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Comparison

NOTABLE_GAP = 0.02  # between the volume ratios of everyone and of those in both periods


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
    sentence = f"For the time watched, the volume {describe_ratio(ratio)}: {counts}."
    if like is not None and abs(like - ratio) >= NOTABLE_GAP:
        sentence += f" Among those with events in both periods it {describe_ratio(like)}."
    if "value" in before:
        column = run.summary["value"]["column"]
        totals = _both(found, f"{before['value']:,.2f}", f"{after['value']:,.2f}")
        change = (
            "came to" if (worth := found["value_ratio"]) is None else f"{describe_ratio(worth)} for the time watched:"
        )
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
    listed = {}
    for kind, leaders in run.overview.census.compared.items():
        rows = with_shown_ids(run, leaders.rows) if run.shows_ids else []
        listed[kind] = [row | {"description": words(row["description"])} for row in rows]
    return listed
