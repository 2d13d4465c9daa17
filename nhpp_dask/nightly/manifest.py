"""The manifest of the nightly state: the settings that its sums depend on, what each file gave, and the totals."""

import hashlib
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.nightly import migration
from nhpp_dask.nightly.event_list import EventList
from nhpp_dask.nightly.stored import Stored
from nhpp_dask.runs import formats


class Unusable(Exception):
    """The kept state cannot be carried on from. The message says why, to follow "because"."""


@dataclass(frozen=True)
class Entry:
    """What one file gave to the window. Parts of formats before 4 do not have the events `by_hour`."""

    name: str
    size: int
    stamp: str
    tally: Tally
    part: Stored | EventList | None
    digest: str = ""
    by_hour: bool = False

    @property
    def files(self) -> list[Stored]:
        if isinstance(self.part, EventList):
            return [*self.part.pieces, *filter(None, [self.part.sketch])]
        return [self.part] if self.part else []

    @property
    def in_pieces(self) -> EventList | None:
        """Its part, if blocks can read their own shares of that."""
        return self.part if isinstance(self.part, EventList) and self.part.bits else None

    def has_recent_days(self, plan: Plan) -> bool:
        return any(day >= (plan.recent or 0) for day in self.tally.days)

    def lacks_hours(self, plan: Plan) -> bool:
        """Whether tonight's alerts need hours that its part does not have. Rows with event ids keep their times."""
        return self.has_recent_days(plan) and not (self.by_hour or plan.reading.event_id)

    def for_window(self, plan: Plan) -> "Entry | None":
        """The entry for another window, if it can be told without reading the file."""
        tally = self.tally
        if tally.before_high >= plan.start or tally.after_low < plan.end:
            return None
        if tally.left_out["duplicate_file"]:
            return None  # whether it is still a copy, and still within the window, shows only when it is read
        if not self.part and tally.rows and not tally.left_out["outside_window"]:
            return self  # its rows were left out for what they lack, which still has to be told
        if self.part and plan.start <= tally.low and tally.high < plan.end:
            return self
        if self.part and tally.high >= plan.start:
            return None
        before = max(tally.before_high, tally.high)
        skipped = Tally(files_skipped=1, misfiled=tally.misfiled, before_high=before, after_low=tally.after_low)
        return replace(self, part=None, tally=skipped)

    def to_json(self) -> dict[str, Any]:
        part = self.part.to_json() if isinstance(self.part, EventList) else self.part and astuple(self.part)
        saved = {"size": self.size, "stamp": self.stamp, "tally": self.tally.to_json(), "part": part}
        return saved | {"digest": self.digest, "by_hour": self.by_hour}

    @classmethod
    def from_json(cls, name: str, saved: dict[str, Any]) -> "Entry":
        own = saved["part"]
        part = EventList.from_json(own) if isinstance(own, dict) else own and Stored(*own)
        tally = Tally.from_json(saved["tally"])
        optional = {key: saved[key] for key in ("digest", "by_hour") if key in saved}
        return cls(name, saved["size"], saved["stamp"], tally, part, **optional)


@dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    entries: dict[str, Entry] = field(default_factory=dict)
    totals: list[Stored] = field(default_factory=list)

    @property
    def parts(self) -> set[str]:
        """The names of the files that it needs."""
        own = (stored for entry in self.entries.values() for stored in entry.files)
        return {stored.name for stored in (*self.totals, *own)}

    def encode(self) -> bytes:
        files = {name: entry.to_json() for name, entry in self.entries.items()}
        totals = [astuple(total) for total in self.totals]
        return formats.encode("state", {"settings": self.settings, "totals": totals, "files": files})

    @staticmethod
    def has_daily_event_ids(location: str) -> bool:
        with suppress(InputError, KeyError, TypeError):
            return storage.exists(location) and "daily_event_ids" in formats.load("state", location)["settings"]
        return False

    @classmethod
    def load(cls, location: str, settings: dict[str, Any]) -> "Manifest":
        if not storage.exists(location):
            raise Unusable("there is no kept state")
        try:
            saved = formats.load("state", location)
            _check_settings(saved, settings)
            if saved["format_version"] == 1:
                saved = migration.from_format_1(saved)
            if saved["format_version"] <= 4:
                saved = migration.from_format_4(saved)
            entries = {name: Entry.from_json(name, file) for name, file in saved["files"].items()}
            return cls(settings, entries, [Stored(*total) for total in saved["totals"]])
        except (InputError, KeyError, TypeError, AttributeError):
            raise Unusable("the kept state's manifest cannot be read by this version") from None


def _check_settings(saved: dict[str, Any], settings: dict[str, Any]) -> None:
    before = saved["settings"]
    if changed := [key for key in {*settings, *before} if settings.get(key) != before.get(key)]:
        raise Unusable(f"settings have changed: {', '.join(sorted(changed))}")
    later_lines = (file["tally"].get("continued") for file in saved["files"].values())
    if saved["format_version"] <= 4 and "event_id" in settings and any(later_lines):
        raise Unusable("its events' later lines did not get the values of their first")
    if saved["format_version"] == 2 and "count" in settings and "event_id" not in settings:
        raise Unusable("release 0.2 kept each day's rows, and alerts need the events that they stand for")


def settings_of(plan: Plan, domain: Domain) -> dict[str, Any]:
    """All that the stored sums depend on."""
    applied_later = {"min_events", "resolution", "empty_days", "accept"}
    settings = plan.reading.model_dump(exclude=applied_later, exclude_defaults=True)
    if unmended := sorted({"duplicate_files", "first_line_only"} & set(plan.reading.accept)):
        settings["accept"] = unmended
    if plan.daily_event_ids:
        settings["daily_event_ids"] = True
    if roster := plan.roster:
        settings["roster"] = _digest((roster.keys.to_pylist(), roster.zones), roster.start, roster.end, roster.zone)
    if unwatched := plan.unwatched:
        settings["unwatched"] = _digest(unwatched.keys.to_pylist(), unwatched.start, unwatched.end, unwatched.owner)
    settings["basis"] = asdict(domain.axis)
    if domain.place:
        settings["place"] = formats.plain(asdict(domain.place))
    return settings


def _digest(names: Any, *numbers: Array) -> str:
    return hashlib.sha256(repr(names).encode() + np.concatenate(numbers).tobytes()).hexdigest()
