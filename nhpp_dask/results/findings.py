"""What the counts bear out beyond the groups: odd members, odd weekdays, and a drift from a saved model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.description.drift import drift
from nhpp_dask.analysis.description.members import most_different
from nhpp_dask.analysis.description.traits import Counts, Trait, group_totals
from nhpp_dask.events.clock.units import weekday
from nhpp_dask.events.ids import IdColumns, shown
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.results.descriptions import DAY_NAMES, against, describe_stretch, describe_traits, describe_volume
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Different, Summary


def findings_section(placement: Placement) -> Section:
    data = placement.data
    summary = Summary(too_few_events={"observations": placement.totals.unplaced, "under": placement.events_to_place})
    if len(placement.sizes) == 1:
        summary["most_different"] = [
            _different(shown(key), events, traits, data.domain)
            for key, events, traits in most_different(placement.counts)
        ]
    if data.account.reading.per == "day" and data.domain.clock_days == 1:
        summary["weekdays"] = list(_weekdays(placement))
    return Section(summary)


def drift_section(placement: Placement) -> Section:
    """Return how the events as a whole differ from what a saved model expects."""
    traits = drift(placement.counts)
    claims = "; ".join(
        f"{trait['direction']} {describe_stretch(trait, placement.data.domain)}, "
        f"{against(trait['share'], trait['others'])} expected"
        for trait in traits
    )
    message = (
        f"These events as a whole have drifted from the model. Of a typical member's events there are {claims}. "
        "Many members may look unusual for that one reason. `nhpp-dask compare` tells what changed for "
        "everyone from who changed by themselves."
    )
    return Section({"drift": traits}, [Notice("drift", message)] if traits else [])


def _weekdays(placement: Placement) -> Iterator[Different]:
    """Yield the weekdays that differ from the other days, whatever the groups make of them."""
    data = placement.data
    totals = data.kept_blocks.sum(_weekday_totals, data.id_columns, data.block_keys)
    days = _days(placement.sample.keys, data.id_columns)
    counts = Counts.of(data, placement.model.mixture, replace(placement.sample, member_of=weekday(days)), days, totals)
    found = [counts.traits(day) for day in range(7)]
    volumes = [counts.volume(day).get("volume", 1.0) for day in range(7)]
    in_pattern = _stand_out([max((abs(one["share"] - one["others"]) for one in traits), default=0) for traits in found])
    in_volume = _stand_out([abs(volume - 1) for volume in volumes])
    for day, name in enumerate(DAY_NAMES):
        traits = found[day] if in_pattern[day] else []
        claims = [describe_traits(traits, data.domain)] if traits else []
        one = Different(name=name, events=round(totals[day].sum()), traits=traits, description="")
        if in_volume[day]:
            one["volume"] = volumes[day]
            claims.insert(0, describe_volume(volumes[day], "the other days"))
        if claims:
            yield one | {"description": "; ".join(claims)}


def _stand_out(gaps: list[float]) -> list[bool]:
    """One odd day makes each of the rest differ a little from its others."""
    return [gap > max(gaps) / 2 for gap in gaps]


def _weekday_totals(block: Block, ids: IdColumns, keys: pa.Array) -> Array:
    return group_totals(block, 7, weekday(_days(keys, ids)))


def _days(keys: pa.Array, ids: IdColumns) -> Array:
    return ids.table(keys).columns[-1].to_numpy().astype(np.int64)


def _different(name: str, events: float, traits: list[Trait], domain: Domain) -> Different:
    return Different(name=name, events=int(events), traits=traits, description=describe_traits(traits, domain))
