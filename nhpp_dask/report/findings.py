"""Adds to a run's summary what its counts bear out, with the words for it."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from nhpp_dask.analysis.description.drift import drift
from nhpp_dask.analysis.description.members import most_different, too_few
from nhpp_dask.analysis.description.traits import Counts, Trait
from nhpp_dask.analysis.diagnostics.assessment import Assessment
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.report.descriptions import (
    DAY_NAMES,
    FEW_MEMBERS,
    against,
    describe_group,
    describe_stretch,
    describe_traits,
)
from nhpp_dask.runs.model_file import SavedModel
from nhpp_dask.runs.run import Run, shown_rows
from nhpp_dask.runs.summary import Different, Group, Summary

SAVED = ("name", "short_name", "is_named", "description", "busiest", "traits", "volume")


def add_findings(summary: Summary, counts: Counts) -> None:
    data, groups = counts.data, summary["groups"]
    members = sum(group["size"] for group in groups)
    for group, found in zip(groups, counts.findings(), strict=True):
        group.update(found)
        group["description"] = describe_group(group, members - group["size"], data.domain)
    summary["too_few_events"] = too_few(data, counts.assessed)
    if len(groups) == 1:
        summary["most_different"] = [
            _different(shown_rows(data, [row])[0], data.events[row], traits, data)
            for row, traits in most_different(counts)
        ]
    if data.account.reading.per == "day" and data.domain.clock_days == 1:
        summary["weekdays"] = list(_weekdays(data, counts.assessed))


def saved_findings(summary: Summary) -> list[Group]:
    """What a model keeps of them."""
    return [cast(Group, {key: own for key, own in group.items() if key in SAVED}) for group in summary["groups"]]


def keep_saved_findings(run: Run, model: SavedModel) -> None:
    """For a saved model on new events. A few members do not speak for their group, so it keeps what was said of it."""
    for index, group in enumerate(run.summary["groups"]):
        if group["size"] < FEW_MEMBERS:
            unknown = Group(description=f"its fitted rate peaks at {group['peak']}", busiest=[], traits=[])
            group.pop("volume", None)
            group.update(model.findings[index] if model.findings else unknown)
            group["described_by_model"] = True


def add_drift(run: Run, counts: Counts) -> None:
    run.summary["drift"] = traits = drift(counts)
    if traits:
        claims = "; ".join(
            f"{trait['direction']} {describe_stretch(trait, counts.data.domain)}, "
            f"{against(trait['share'], trait['others'])} expected"
            for trait in traits
        )
        message = (
            f"These events as a whole have drifted from the model. Of a typical member's events there are {claims}. "
            "Many members may look unusual for that one reason. `nhpp-dask compare` tells what changed for "
            "everyone from who changed by themselves."
        )
        run.tell([Notice("drift", message)])


def _weekdays(data: Reduced, assessed: Assessment) -> Iterator[Different]:
    """Those that differ from the other days, whatever the groups make of them."""
    days = data.id_table.columns[-1].to_numpy().astype(np.int64)
    counts = Counts.of(data, assessed, weekday(days), 7, days)
    found = [counts.traits(day) for day in range(7)]
    gaps = [max((abs(trait["share"] - trait["others"]) for trait in traits), default=0) for traits in found]
    for day, name in enumerate(DAY_NAMES):
        if gaps[day] > max(gaps) / 2:  # one odd day makes each of the rest differ a little from its others
            yield _different(name, data.events[counts.member_of == day].sum(), found[day], data)


def _different(name: str, events: float, traits: list[Trait], data: Reduced) -> Different:
    return Different(name=name, events=int(events), traits=traits, description=describe_traits(traits, data.domain))
