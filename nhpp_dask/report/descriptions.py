"""In words: how each group differs from the rest, and how an outlier differs from its group."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.report.contrast import (
    EVERY_DAY,
    NOTHING_BELOW,
    RUSH_HOURS,
    WEEKEND,
    WORKDAYS,
    Difference,
    Slots,
    differences,
)
from nhpp_dask.report.maps import in_cells
from nhpp_dask.report.regions import regions

DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
DAY_PARTS = ((5, "night"), (11, "morning"), (14, "lunchtime"), (16.5, "afternoon"), (22, "evening"), (24, "night"))
WORTH_SAYING = 0.2  # of the first clause's score
RUSH_FROM = 1.3  # times a group's own mean
SLIGHT = 5e-4  # a score: a tenth more than others in a tenth of the events
CLEAR = 6.0  # events times score, which chance seldom reaches in a scan


@dataclass(frozen=True)
class Clause:
    """Two groups whose clauses have the same `gist` read alike, even if their times differ a little."""

    gist: str
    detail: str = ""

    def __str__(self) -> str:
        return self.gist + self.detail


def describe_groups(mixture: Mixture) -> list[str]:
    """From the model alone, so that predictions keep the words. No two are the same."""
    view = _InSpace(mixture.domain) if mixture.domain.place else _InTime(Slots.of(mixture.domain))
    shares, priors = view.shares(mixture), mixture.priors / mixture.priors.sum()
    volumes = mixture.group_coefficients @ mixture.domain.basis.integrals
    if len(shares) == 1:
        active = shares[0] > 0.1 * shares[0].max()
        flat = np.where(active, shares[0][active].mean(), shares[0])
        return [_joined(view.alone(shares[0], flat)) or "an even rate"]
    said = []
    for index, own in enumerate(shares):
        others = np.delete(priors, index) + 1e-12
        clauses = _volume(volumes[index] / (priors @ volumes)) if mixture.by == "rate" else []
        clauses += view.clauses(own, others @ np.delete(shares, index, axis=0) / others.sum())
        said.append(clauses[:3] or [Clause("close to the overall pattern")])
    return _told_apart(said, shares, volumes, mixture, view)


@dataclass(frozen=True)
class _InTime:
    slots: Slots

    def shares(self, mixture: Mixture) -> Array:
        edges, axis = np.linspace(0, 1, 8 * self.slots.days * self.slots.per_day + 1), mixture.domain.axis
        rates = mixture.rate(axis.start + axis.length * (edges[1:] + edges[:-1]) / 2)
        return np.array([self.slots.shares(edges, rate) for rate in rates])

    def clauses(self, own: Array, other: Array) -> list[Clause]:
        return _clauses(own, other, self.slots)

    alone = clauses

    def greatest(self, own: Array, other: Array) -> tuple[float, str] | None:
        most = next(differences(own, other, self.slots), None)
        return (most.ratio, _when(most, self.slots)) if most else None


@dataclass(frozen=True)
class _InSpace:
    domain: Domain

    @property
    def shape(self) -> tuple[int, ...]:
        return (28 if self.domain.axis.length == 168 else 12, 12, 12) if self.domain.timed else (1, 24, 24)

    def shares(self, mixture: Mixture) -> Array:
        rates = np.array([in_cells(self.domain, own, self.shape, 3).ravel() for own in mixture.group_coefficients])
        return rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)

    def clauses(self, own: Array, other: Array) -> list[Clause]:
        """Where a group is says more than where it is not, so that comes first."""
        pair = own.reshape(self.shape), other.reshape(self.shape)
        found = [*itertools.islice(regions(*pair, self.domain, only_more=True), 1)]
        for region in itertools.islice(regions(*pair, self.domain), 3):
            if not found or (
                len(found) == 1 and region.gist != found[0].gist and region.score > WORTH_SAYING * 2 * found[0].score
            ):
                found.append(region)
        return [Clause(region.gist, region.detail) for region in found if region.score > SLIGHT]

    def greatest(self, own: Array, other: Array) -> tuple[float, str] | None:
        most = next(regions(own.reshape(self.shape), other.reshape(self.shape), self.domain), None)
        return (most.ratio, f"around {most.around}{most.when}" if most.around else most.where) if most else None

    def alone(self, own: Array, flat: Array) -> list[Clause]:
        most = next(regions(own.reshape(self.shape), flat.reshape(self.shape), self.domain, only_more=True), None)
        return [Clause(f"busiest {most.where}", most.detail)] if most and most.score > SLIGHT else []


def reason_in_space(counts: Array, expected: Array, domain: Domain) -> str:
    """For arrays of shape (times, y, x)."""
    most = next(regions(counts, expected, domain), None)
    return str(most) if most and most.score * counts.sum() > CLEAR else "many small departures"


def reason_for(counts: Array, expected: Array, edges: Array, slots: Slots) -> str:
    """Why one observation stands out, from its binned events and those that its group would lead one to expect."""
    found = differences(slots.shares(edges, counts), slots.shares(edges, expected), slots)
    clear = _worth_saying([d for d in itertools.islice(found, 2) if d.score * counts.sum() > CLEAR])
    words = [str(_absence(d, slots)) if d.ratio < NOTHING_BELOW else _measured(d, slots) for d in clear]
    return "; ".join(words[:1] if clear and clear[0].ratio < NOTHING_BELOW else words) or "many small departures"


def _told_apart(
    said: list[list[Clause]], shares: Array, volumes: Array, mixture: Mixture, view: _InTime | _InSpace
) -> list[str]:
    """A group that reads like earlier ones also says how it differs from the nearest of them."""
    texts: list[str] = []
    gists = [sorted(clause.gist.replace("weekday ", "") for clause in clauses) for clauses in said]
    for index, clauses in enumerate(said):
        text = _joined(clauses)
        if twins := [twin for twin in range(index) if gists[twin] == gists[index]]:
            twin = min(twins, key=lambda twin: np.abs(shares[twin] - shares[index]).sum())
            most, more = view.greatest(shares[index], shares[twin]), volumes[index] / volumes[twin]
            name = _title(mixture, twin)
            if mixture.by == "rate" and not 0.85 < more < 1.18:
                text += f"; {_times(more)} {name}'s volume"
            elif most:
                text += f"; {'more' if most[0] > 1 else 'less'} than {name} {most[1]}"
        while text in texts:
            text = f"{_joined(clauses)}; much like {_title(mixture, texts.index(text))}"
        texts.append(text)
    return texts


def _title(mixture: Mixture, index: int) -> str:
    return str(mixture.names[index]) if mixture.classifier else f"cluster {mixture.names[index]}"


def _joined(clauses: Sequence[Clause]) -> str:
    return "; ".join(map(str, clauses))


def _volume(ratio: float) -> list[Clause]:
    gist = "high volume" if ratio > 1.3 else "low volume" if ratio < 0.75 else ""
    return [Clause(gist, f", {_times(ratio)} the average")] if gist else []


def _times(ratio: float) -> str:
    return f"{ratio:,.{int(ratio < 10)}f} times" if ratio > 1 else f"{max(ratio, 0.01):.0%} of"


def _worth_saying(found: list[Difference]) -> list[Difference]:
    return [d for d in found if d.score >= WORTH_SAYING * found[0].score]


def _clauses(own: Array, other: Array, slots: Slots) -> list[Clause]:
    """Two stretches at most, and then whole days. Closed hours come first, and what a group lacks last."""
    found = _worth_saying([d for d in itertools.islice(differences(own, other, slots), 3) if d.score > SLIGHT])
    stretches, days = [d for d in found if not d.whole_days][:2], [d for d in found if d.whole_days][:1]
    if slots.clocked and stretches and all(NOTHING_BELOW <= d.ratio < 1 for d in stretches):
        rush = next(differences(own, other, slots, "rush"), None)
        stretches = [rush, stretches[0]] if rush and rush.height > RUSH_FROM and rush.ratio > 1.15 else stretches
    if slots.days > 1 and not days:
        days = [d for d in itertools.islice(differences(own, other, slots, "days"), 1) if not 0.8 < d.ratio < 1.25]
    stretches.sort(key=lambda d: (d.ratio >= NOTHING_BELOW, d.ratio < 1))
    return [_clause(d, slots) for d in stretches + days]


def _clause(d: Difference, slots: Slots) -> Clause:
    if d.ratio < NOTHING_BELOW:
        return _absence(d, slots)
    marked = not 0.7 < d.ratio < 1.4
    word = "quiet" if marked else "quieter"
    if d.ratio > 1:
        word = "busy" if marked and d.height > 0.8 else "busier"
    if d.whole_days or not slots.clocked:
        return Clause(f"{word} {_when(d, slots)}")
    hours, span = 24 / slots.per_day, f", {_span(d, slots)}"
    part = next(name for until, name in DAY_PARTS if (d.first + d.last) / 2 * hours % 24 < until)
    days = {EVERY_DAY: "", WORKDAYS: "weekday ", WEEKEND: "weekend "}.get(d.days, f"{DAY_NAMES[d.days[0]]} ")
    days, length = days if slots.days > 1 else "", (d.last - d.first) * hours
    if d.ratio > 1 and d.height > RUSH_FROM and length <= RUSH_HOURS:
        return Clause(f"{'strong ' if d.ratio > 2.2 else '' if marked else 'mild '}{days}{part} rush", span)
    if length > 6 and part != "night":
        return Clause(f"{word} {days}{'evenings' if part == 'evening' else 'daytime'}", span)
    return Clause(f"{word} {days}{part}s", span)


def _absence(d: Difference, slots: Slots) -> Clause:
    nothing = "nothing" if d.ratio < NOTHING_BELOW / 3 else "almost nothing"
    if d.from_opening == d.to_closing:
        return Clause(f"{nothing} {_when(d, slots)}")
    edge = f"before {_moment(d.last, slots)}" if d.from_opening else f"after {_moment(d.first, slots)}"
    return Clause(f"{nothing} {edge} {_days(d, slots)}".rstrip())


def _measured(d: Difference, slots: Slots) -> str:
    amount = "over 100 times" if d.ratio > 100 else _times(d.ratio)
    return f"{amount} the usual share {_when(d, slots)}"


def _when(d: Difference, slots: Slots) -> str:
    if d.whole_days:
        return _days(d, slots)
    if slots.clocked:
        return f"at {_span(d, slots)} {_days(d, slots)}".rstrip()
    return f"from {_moment(d.first, slots)} to {_moment(d.last, slots)}"


def _days(d: Difference, slots: Slots) -> str:
    named = {EVERY_DAY: "", WORKDAYS: "on weekdays", WEEKEND: "at weekends"}
    return named.get(d.days, f"on {DAY_NAMES[d.days[0]]}s") if slots.days > 1 else ""


def _span(d: Difference, slots: Slots) -> str:
    return f"{_moment(d.first, slots)}-{_moment(d.last, slots)}"


def _moment(slot: int, slots: Slots) -> str:
    domain, basis = slots.domain, slots.domain.axis
    width = basis.length / slots.days / slots.per_day
    t = basis.start + width * (slot % slots.per_day if basis.periodic else slot)
    if slots.clocked:
        return domain.describe(t)[-5:]
    if domain.calendar:
        return domain.describe(t)[:10] if domain.dated and width >= 12 else domain.describe(t)
    return f"{round(t, 1 - int(np.floor(np.log10(2 * width)))):.12g}"
