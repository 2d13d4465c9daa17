"""In words: when a group is busy and how it differs from the rest, and how an outlier differs from its group."""

import itertools
from collections.abc import Sequence

import numpy as np

from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.scan import NOTHING_BELOW, Difference, Scan
from nhpp_dask.analysis.description.sides import EVERY_DAY, WEEKEND, WORKDAYS, Clock, Stretch
from nhpp_dask.analysis.description.traits import MOST_CLAIMS, WORTH_SAYING, Trait
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.results.summary import Group

DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
BLUR = 0.15  # of a slot's events, the most that binning puts into the next
LONGEST_MARK = 60  # characters
FEW_MEMBERS = 10  # with fewer, only a very large difference beats chance


def describe_ratio(ratio: float) -> str:
    """Return how something changed, such as "fell by 5%"."""
    if abs(ratio - 1) < 0.005:
        return "stayed the same"
    if ratio >= 2:
        return f"rose {ratio:,.1f} times"
    return f"{'rose' if ratio > 1 else 'fell'} by {percent(abs(ratio - 1))}"


def describe_volume(ratio: float, others: str) -> str:
    """Return words such as "65% more events than the others"."""
    if ratio >= 2:
        return f"{ratio:,.1f} times as many events as {others}"
    return f"{percent(abs(ratio - 1))} {'more' if ratio > 1 else 'fewer'} events than {others}"


def describe_peak(group: Group) -> str:
    """Return all that can be said of a group that has no counts."""
    return f"its fitted rate peaks at {group['peak']}"


def describe_group(group: Group, others: int, domain: Domain) -> str:
    """From its findings alone. `others` is the number of observations in the other groups."""
    if not group["events"]:
        return "no events" if group["size"] else "no observations"
    clauses = [f"busiest {_joined(group['busiest'], domain)}" if group["busiest"] else "no clear peak"]
    if "volume" in group:
        ratio = group["volume"]
        clauses.append(
            f"{ratio:,.1f} times as busy as the others" if ratio > 1 else f"{percent(ratio)} as busy as the others"
        )
    if group["traits"]:
        clauses.append(describe_traits(group["traits"], domain))
    elif others:
        few = min(group["size"], others) < FEW_MEMBERS
        clauses.append(f"{'otherwise ' * ('volume' in group)}much like the others{', as far as so few show' * few}")
    return "; ".join(clauses)


def describe_traits(traits: Sequence[Trait], domain: Domain) -> str:
    claims = [describe_stretch(trait, domain) for trait in traits]
    claims[0] = f"of its events {claims[0]} than the others"
    return "; ".join(
        f"{t['direction']} {claim}, {against(t['share'], t['others'])}" for t, claim in zip(traits, claims, strict=True)
    )


def against(share: float, others: float) -> str:
    close = round(100 * share) == round(100 * others)
    return f"{percent(share, close)} against {percent(others, close)}"


def percent(share: float, exact: bool = False) -> str:
    """Rounding never makes a part into nothing, or into all."""
    return f"{share:.1%}" if exact or 0 < min(share, 1 - share) < 0.0095 else f"{share:.0%}"


def describe_stretch(stretch: Stretch, domain: Domain) -> str:
    mark = f"in “{str(stretch['mark'])[:LONGEST_MARK]}”" if "mark" in stretch else ""
    return " ".join(filter(None, [mark, _place(stretch, domain), _time(stretch, domain), _days(stretch, domain)]))


def _joined(stretches: Sequence[Stretch], domain: Domain) -> str:
    """Two stretches of the same days name them once."""
    texts, days = [describe_stretch(one, domain) for one in stretches], [_days(one, domain) for one in stretches]
    if len(set(days)) > 1:
        texts = [text if named else f"{text} all week" for text, named in zip(texts, days, strict=True)]
    elif all(_time(one, domain) for one in stretches):
        texts = [*(text.removesuffix(days[0]).rstrip() for text in texts[:-1]), texts[-1]]
    return " and ".join(texts)


def _place(stretch: Stretch, domain: Domain) -> str:
    if not domain.place or "box" not in stretch:
        return ""
    box = np.array(stretch["box"])
    corners = (
        domain.place.describe(*corner) for corner in zip(*domain.place.projected(box[::2], box[1::2]), strict=True)
    )
    return f"in the {stretch['part']} [{' to '.join(corners)}]"


def _time(stretch: Stretch, domain: Domain) -> str:
    if "from" in stretch:
        return "" if stretch["to"] - stretch["from"] == 24 else f"at {_clock(stretch['from'])}-{_clock(stretch['to'])}"
    if "start" not in stretch:
        return ""
    ends = stretch["start"], stretch["end"]
    if domain.dated:
        length = 10 if domain.axis.length > 72 and any(end.endswith("T00:00:00") for end in ends) else 16
        start, end = (end[: length if end.endswith("T00:00:00") else 16].replace("T", " ") for end in ends)
    else:
        start, end = (domain.describe_time(end) if domain.calendar else f"{end:.12g}" for end in ends)
    return f"from {start} up to {end}"


def _clock(hours: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(60 * hours), 60))


def _days(stretch: Stretch, domain: Domain) -> str:
    """Plain numbers do not say on which day their week begins."""
    days = tuple(stretch.get("days", EVERY_DAY))
    if days == EVERY_DAY:
        return ""
    if days in (WORKDAYS, WEEKEND):
        named = "on weekdays" if days == WORKDAYS else "at weekends"
        return named if domain.calendar else f"on days {days[0] + 1}-{days[-1] + 1}"
    *others, last = (f"{DAY_NAMES[day]}s" if domain.calendar else f"day {day + 1}" for day in days)
    return f"on {', '.join(others)} and {last}" if others else f"on {last}"


def reason_for(counts: Array, expected: Array, scan: Scan) -> str:
    """Why one observation stands out, from its events in each slot and those that its group leads one to expect."""
    events, critical, said = counts.sum(), chance.critical(scan.windows), list[str]()
    found = list(itertools.islice(scan.differences(counts, expected), MOST_CLAIMS))
    for one in found:
        clear = abs(chance.of_counts(one.share * events, events, one.others * 1e9, 1e9)) > critical
        if not clear or one.score < WORTH_SAYING * found[0].score:
            break
        if one.share < NOTHING_BELOW * one.others:
            return "; ".join([*said, _absence(one, counts, expected, scan)])
        where = describe_stretch(scan.stretch(one.window, expected), scan.domain)
        said.append(f"about {percent(one.share)} of its events {where}, against the usual {percent(one.others)}")
    return "; ".join(said)


def _absence(found: Difference, counts: Array, expected: Array, scan: Scan) -> str:
    """Binning blurs a few events over each edge, so "nothing" is judged between the outer slots."""
    stretch, slots, (side, *others) = scan.stretch(found.window, expected), found.slots, scan.sides
    where = describe_stretch(stretch, scan.domain)
    if isinstance(side, Clock) and not others and _time(stretch, scan.domain):
        earlier, later = (_rest_of_day(slots, expected, side, step) for step in (-1, 1))
        empty = [counts @ rest < NOTHING_BELOW * found.others * counts.sum() for rest in (earlier, later)]
        if empty[0] != empty[1]:
            edge = f"before {_clock(stretch['to'])}" if empty[0] else f"after {_clock(stretch['from'])}"
            hours, where = side.edges[0][:-1] % 24, f"{edge} {_days(stretch, scan.domain)}".rstrip()
            slots = earlier * (hours < stretch["to"]) if empty[0] else later * (hours >= stretch["from"])
    blurred = 0.5 + BLUR * counts @ ((1 - slots) * (np.roll(slots, 1) + np.roll(slots, -1)))
    inner = counts @ (slots if "mark" in stretch else slots * np.roll(slots, 1) * np.roll(slots, -1))
    return f"{'nothing' if inner < 0.5 and counts @ slots < blurred else 'almost nothing'} {where}"


def _rest_of_day(slots: Array, expected: Array, clock: Clock, step: int) -> Array:
    """The slots, and those after or before them as far as the middle of the day's quietest quarter."""
    day, reach = expected.reshape(-1, clock.per_day).sum(axis=0), clock.per_day // 8
    around = sum(np.roll(day, shift) * (reach + 1 - abs(shift)) for shift in range(-reach, reach + 1))
    passable = np.arange(clock.size) % clock.per_day != np.argmin(around)
    grown = slots
    for _ in range(clock.per_day):
        grown = np.maximum(grown, np.roll(grown * passable, step))
    return grown
