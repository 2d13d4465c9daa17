"""A short name for each group: the one that it was given, or one from its busiest hours and its traits."""

import bisect
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from string import ascii_uppercase

import numpy as np

from nhpp_dask.analysis.description.sides import EVERY_DAY, WEEKEND, WORKDAYS, Stretch
from nhpp_dask.events.side.names import Names
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.notices import Notice
from nhpp_dask.results.summary import Group
from nhpp_dask.results.text import shortened

# The hour at which each begins. A stretch goes by its middle.
DAY_PARTS = {
    0.0: "night",
    5.0: "early morning",
    7.5: "morning",
    11.0: "midday",
    14.0: "afternoon",
    16.5: "late afternoon",
    18.0: "evening",
    21.0: "late evening",
}
ALL_DAY = 6.0  # hours, from which a stretch with its middle near noon is the daytime
LONG_PEAK = 4.0  # hours
LONGEST_MARK = 24
LEAST_LEAD = 0.02  # in the share of the events, for a name to say that a group has more of something
FAR_IN_VOLUME = 1.5  # times the others'


def name_groups(
    groups: Sequence[Group], mixture: Mixture, names: Names | None = None, earlier: Sequence[Group] = ()
) -> tuple[list[Group], list[Notice]]:
    """Return the groups with their short names, and a notice of any name that is of no group.

    One that has the number of an `earlier` group keeps its name, whether given or ours.
    """
    names = names.of_clusters() if names and not mixture.classifier else names
    before = {str(group["name"]): group for group in earlier}
    given = {key: group["short_name"] for key, group in before.items() if group.get("is_named")}
    given |= names.given if names else {}
    lasting = before if len(groups) > 1 and len(before) > 1 else {}  # a lone group's name says that it is alone
    kept = {str(group["name"]): lasting.get(str(group["name"]), {}).get("short_name", "") for group in groups}
    kept |= {str(name): str(name) for name in mixture.names if mixture.classifier} | given
    taken = set(kept.values())
    named = []
    for group, ours in zip(groups, _distinct_names(groups, mixture), strict=True):
        short_name = kept.get(str(group["name"])) or _not_among(taken, ours)
        named.append(group | Group(short_name=short_name, is_named=str(group["name"]) in given))
        taken.add(short_name)

    if not names or not (unused := sorted(names.given.keys() - {str(name) for name in mixture.names})):
        return named, []
    message = f"{names.location} names cluster {unused[0][:60]}, which this run does not have. Check its numbers."
    return named, [Notice("unused_names", message)]


def _not_among(taken: set[str], name: str) -> str:
    """With a letter if need be, since a BI tool would merge two groups of one name."""
    letters = ("".join(some) for length in (1, 2) for some in itertools.product(ascii_uppercase[1:], repeat=length))
    return next(one for one in itertools.chain([name], (f"{name} {own}" for own in letters)) if one not in taken)


def _distinct_names(groups: Sequence[Group], mixture: Mixture) -> list[str]:
    """Those that would share a name take their next one. Any that still do say what they have most of among them."""
    if len(groups) == 1:
        return ["All together"]
    waiting = [_candidates(group) for group in groups]
    bases = np.array([own[0] for own in waiting])
    while True:
        taken = Counter(own[0] for own in waiting)
        clashing = [own for own in waiting if taken[own[0]] > 1 and len(own) > 1]
        if not clashing:
            break
        for own in clashing:
            del own[0]

    shares, names = _shares(mixture), [own[0] for own in waiting]
    for index, name in enumerate(names):
        if taken[name] > 1 and (phrase := _has_most_of(shares, index, bases)):
            names[index] = f"{name}, with more {phrase}"
    return names


def _has_most_of(shares: dict[str, Array], group: int, bases: Array) -> str | None:
    """Return that in which a group is furthest ahead of every other whose name begins in the same way."""
    rivals = (bases == bases[group]) & (np.arange(len(bases)) != group)
    unsaid = {phrase: own for phrase, own in shares.items() if phrase not in bases[group].lower()}
    leads = {phrase: own[group] - own[rivals].max(initial=0) for phrase, own in unsaid.items()}
    return max((phrase for phrase in leads if leads[phrase] >= LEAST_LEAD), key=leads.__getitem__, default=None)


def _shares(mixture: Mixture) -> dict[str, Array]:
    """Return each group's share of its events in each mark, in each part of the day, and at weekends."""
    domain, basis = mixture.domain, mixture.domain.basis
    masses = basis.refined(mixture.group_coefficients) * basis.fine_integrals
    masses = (masses / np.maximum(masses.sum(axis=1, keepdims=True), TINY)).reshape(len(masses), basis.marks, -1)
    shares = {
        f"“{shortened(mark, LONGEST_MARK)}”": own for mark, own in zip(domain.marks, masses.sum(axis=2).T, strict=False)
    }
    if not (domain.timed and domain.clock_days):
        return shares

    in_time = masses.sum(axis=1).reshape(len(masses), domain.axis.fine_size, -1).sum(axis=2)
    day, hour = np.divmod(domain.axis.centres * domain.axis.length, 24)
    parts = np.searchsorted(list(DAY_PARTS), hour, side="right") - 1
    for phrase in DAY_PARTS.values():  # "morning" takes in the early morning too
        inside = [number for number, name in enumerate(DAY_PARTS.values()) if name.endswith(phrase)]
        shares[phrase] = in_time @ np.isin(parts, inside)
    if domain.calendar and domain.clock_days == 7:
        shares["weekend"] = in_time @ np.isin(day, WEEKEND)
    return shares


def _candidates(group: Group) -> list[str]:
    """Each says more than the one before."""
    peaks = sorted(group.get("busiest", ()), key=lambda stretch: stretch.get("from", 0))
    base = list(dict.fromkeys(filter(None, (_phrase(stretch) for stretch in peaks))))
    more = [trait for trait in group.get("traits", ()) if trait["direction"] == "more"]
    if more and "mark" in more[0] and more[0] is group["traits"][0]:
        base = [_phrase(more[0])]
    extra = [phrase for trait in more if (phrase := _phrase(trait)) and phrase not in base]
    base = base or extra[:1]
    if not base:
        base = [f"peak at {group['peak']}" if peaks or "busiest" not in group else "no clear peak"]

    name = re.sub(r"^(week(?:day|end)) (.+ and) \1 ", r"\1 \2 ", " and ".join(base))
    found = [name]
    if any((peak["to"] - peak["from"]) % 24 >= LONG_PEAK for peak in peaks if "from" in peak):
        found.append(f"long {name}")
    volume = group.get("volume", 1.0)
    if not 1 / FAR_IN_VOLUME < volume < FAR_IN_VOLUME:
        found.append(f"{name}, {'busy' if volume > 1 else 'quiet'}")
    return [text[:1].upper() + text[1:] for text in found]


def _phrase(stretch: Stretch) -> str:
    if "mark" in stretch:
        return f"more “{shortened(stretch['mark'], LONGEST_MARK)}”"
    days = tuple(stretch.get("days", EVERY_DAY))
    kind = "weekend" if set(days) <= set(WEEKEND) else "weekday" if set(days) <= set(WORKDAYS) else ""
    when = _part_of_day(stretch["from"], stretch["to"]) if "from" in stretch else ""
    return " ".join(filter(None, [stretch.get("part"), kind if when or not kind else f"{kind}s", when]))


def _part_of_day(start: float, end: float) -> str:
    length = (end - start) % 24
    middle = (start + length / 2) % 24
    if not length:
        return ""
    if length >= ALL_DAY and 10 <= middle <= 16:
        return "daytime"
    return list(DAY_PARTS.values())[bisect.bisect(list(DAY_PARTS), middle) - 1]
