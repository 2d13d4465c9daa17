"""Adds to a run's summary what its counts bear out, with the words for it."""

from collections.abc import Iterator

import numpy as np

from nhpp_dask.analysis.description.members import most_different, too_few
from nhpp_dask.analysis.description.traits import Counts, Trait
from nhpp_dask.analysis.diagnostics.assessment import Assessment
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.report.descriptions import DAY_NAMES, describe_group, describe_traits
from nhpp_dask.runs.run import shown_rows
from nhpp_dask.runs.summary import Different, Summary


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
