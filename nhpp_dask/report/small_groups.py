"""Under --no-ids, the groups that are too small to be shown: their figures would be those of a few members."""

from functools import reduce

import numpy as np

from nhpp_dask.events.ids import TEXT, combine, encode
from nhpp_dask.model.arrays import Array
from nhpp_dask.runs.run import Run
from nhpp_dask.runs.summary import Group

A_CROWD = 5  # members, below which a figure could point at a single one
WITHHELD = "too few to show"


def member_codes(run: Run) -> Array:
    """Return a number for the member that each observation is of. With --per, a member has many observations."""
    table, reading = run.tables["assignments"], run.model.reading
    if not (reading.per and reading.id):
        return np.arange(len(table))
    return reduce(combine, (encode(table[name].combine_chunks().cast(TEXT)) for name in reading.id)).codes


def count_members(run: Run, group: Array) -> Array:
    """Return the distinct members of each group. `group` is each observation's, or −1."""
    k = run.summary["k"]
    pairs = member_codes(run).astype(np.int64) * k + group
    return np.bincount(np.unique(pairs[group >= 0]) % k, minlength=k)


def withhold_figures(run: Run, shown: Array) -> list[Group]:
    """Return the groups, with only a number, a given name and a size for the small ones.

    `shown` is the group that each observation is shown in, which after `nightly` may not be the one it was fitted in.
    """
    members = np.minimum(count_members(run, run.described_indices()), count_members(run, shown))
    is_small = members < A_CROWD
    groups = []
    for index, (group, title) in enumerate(zip(run.summary["groups"], run.titles(), strict=True)):
        if is_small[index]:
            groups.append(_without_figures(group, title))
        elif 0 < members.sum() - members[index] < A_CROWD:  # what it is set against would describe those few
            groups.append(group | {"description": group["description"].partition("; ")[0], "traits": []})
        else:
            groups.append(group)
    return groups


def _without_figures(group: Group, title: str) -> Group:
    return Group(
        name=group["name"],
        short_name=group["short_name"] if group.get("is_named") else title,
        size=group["size"],
        withheld=True,
        description=WITHHELD,
        peak="–",
        typical=[],
        traits=[],
        dispersion=None,
        poor_fit_share=None,
    )


def withheld(run: Run) -> Array:
    """Return whether each group's figures are withheld, in a run as it is shown."""
    return np.array([group.get("withheld", False) for group in run.summary.get("groups", ())])


def hides_members(run: Run) -> bool:
    """Return whether some members' figures are withheld. So then are the totals, from which those would follow."""
    return any(group["size"] and group.get("withheld") for group in run.summary["groups"])


def counted_indices(run: Run) -> Array:
    """Return the group whose figures each observation counts in, or −1 if it has none or they are withheld."""
    group = run.described_indices()
    return np.where(withheld(run)[group], -1, group)
