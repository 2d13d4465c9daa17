"""Each group's figures, what its counts bear out, and the words for that."""

from typing import cast

import numpy as np

from nhpp_dask.reduction.takings import totals_and_hours
from nhpp_dask.results.descriptions import FEW_MEMBERS, describe_group, describe_peak
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.summary import Group
from nhpp_dask.results.typical import typical_members

SAVED = ("name", "short_name", "is_named", "description", "busiest", "traits", "volume")


def described_groups(placement: Placement, assignments: Rows) -> list[Group]:
    """Return the groups, which have no short names yet."""
    model, totals, domain = placement.model, placement.totals, placement.data.domain
    t = domain.grid()
    rates = np.where(model.is_unseen(t), 0, model.mixture.rate(t))
    groups, typical = [], typical_members(placement, assignments)
    for index, (name, found) in enumerate(zip(model.mixture.names, placement.counts.findings(), strict=True)):
        volumes = totals.volumes[index]
        group = Group(
            name=name,
            size=volumes.count,
            events=int(volumes.total),
            median_events=volumes.median,
            peak=domain.describe(t[rates[index].argmax()]),
            peak_rate=float(rates[index].max()),
            dispersion=totals.dispersion.of_group(index),
            poor_fit_share=totals.poor_fit.of_group(index),
            typical=typical[index],
        )
        group.update(found)
        group["description"] = describe_group(group, int(placement.sizes.sum()) - volumes.count, domain)
        if not placement.fitted and volumes.count < FEW_MEMBERS:
            group = _as_the_model_says(group, model.findings[index] if model.findings else None)
        if totals.takings is not None:
            group["value"] = float(totals_and_hours(totals.takings)[0][index])
        groups.append(group)
    return groups


def saved_findings(groups: list[Group]) -> list[Group]:
    """Return what a model keeps of its groups."""
    return [cast(Group, {key: own for key, own in group.items() if key in SAVED}) for group in groups]


def _as_the_model_says(group: Group, saved: Group | None) -> Group:
    """Return a group with what was said of it when it was fitted, since a few new members do not speak for it."""
    kept = group.copy()
    kept.pop("volume", None)
    kept.update(saved or Group(description=describe_peak(group), busiest=[], traits=[]))
    kept["described_by_model"] = True
    return kept
