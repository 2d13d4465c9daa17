"""Under --no-ids, the groups that are too small to be shown: their figures would be those of a few members."""

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.results.grouping import A_CROWD
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Group

WITHHELD = "too few to show"


def withhold_figures(run: Run) -> list[Group]:
    """Return the groups, with only a number, a given name and a size for the small ones."""
    members = run.overview.census.fewest_members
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
