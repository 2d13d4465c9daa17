"""A nightly folder: its runs, which of them is published, and the cluster numbers that have been given out.

A run's *name* is its path within the folder, such as runs/2025-02-03.2. Three kinds of earlier run matter:

- The *published* run is the one that latest.json points at.
- A night's *previous* run is the one that it builds on. Its result depends on that and on the window's events.
- Its *sibling* may have given numbers to clusters that the previous run lacks. That is an earlier try of the same date,
  or for a date that is being filled in for the first time, the published run.
"""

import datetime as dt
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.nightly import handover
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Night
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import LAST, resolve
from nhpp_dask.runs.written import Written

_RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)(?:\.(\d+))?")
SHELVES = ("runs", "held", "pruned")
_DOCUMENTS = ("history.json", "status.json", "state/manifest.json")  # which each night replaces


@dataclass(frozen=True)
class Past:
    """The names of a night's earlier runs. `lost` is that of a previous run which is no longer there."""

    previous: str | None = None
    sibling: str | None = None
    filling_in: bool = False  # whether a later date is published
    lost: str | None = None


class History:
    def __init__(self, out: str) -> None:
        self.out = out
        if storage.exists(f"{out}/{LAST}"):
            raise InputError(f"{out} holds a single run. Give nightly a folder of its own with --out.")
        _check_documents_are_ours(out)

    def published(self) -> str | None:
        run = resolve(self.out)
        return None if run == self.out else run.removeprefix(f"{self.out}/")

    def names(self, shelf: str = "runs") -> list[str]:
        """Oldest first."""
        found = filter(_RUN_NAME.fullmatch, storage.children(f"{self.out}/{shelf}"))
        return sorted((f"{shelf}/{name}" for name in found), key=_rank)

    def folder(self, name: str) -> str | None:
        """Where a run is: in its own place, or if it has been pruned, what was kept of it."""
        places = (f"{self.out}/{name}", f"{self.out}/{as_pruned(name)}")
        return next((place for place in places if storage.exists(f"{place}/{LAST}")), None)

    def read(self, name: str) -> Run:
        """As much of it as another night needs."""
        return handover.read(self.folder(name) or f"{self.out}/{name}")

    def night(self, name: str) -> Night:
        """What its summary says of the night, or nothing if the run is gone."""
        folder = self.folder(name)
        return cast(Night, formats.load("summary", f"{folder}/{LAST}")["nightly"]) if folder else {}

    def seen_from(self, as_of: dt.date) -> Past:
        date = as_of.isoformat()
        published = self.published()
        if not published:
            return Past(sibling=self._last_try(date))
        published_date = self.night(published)["as_of"]
        if published_date < date:
            return Past(published, self._last_try(date))

        filling_in = published_date > date
        tried = self._last_try(date) if filling_in else published
        if not tried:
            return Past(self._last_before(date, published), published, filling_in)
        previous = self.night(tried)["previous"]
        if previous and not self.folder(previous):
            return Past(tried, tried, filling_in, lost=previous)
        return Past(previous, tried, filling_in)

    def _last_try(self, date: str) -> str | None:
        tries = {name for name in self._readable() if date_of(name) == date}
        return next(filter(self.folder, sorted(tries, key=_rank, reverse=True)), None)

    def _last_before(self, date: str, published: str) -> str | None:
        """The newest run before a date, other than those that a rollback went back past."""
        ancestor: str | None = published
        while ancestor and date_of(ancestor) >= date:
            ancestor = self.night(ancestor).get("previous")
        earlier = sorted((name for name in self._readable() if date_of(name) < date), key=_rank, reverse=True)
        for name in filter(self.folder, earlier):
            if not ancestor or _rank(name) <= _rank(ancestor) or self.night(name).get("filled_in"):
                return name
        return None

    def _readable(self) -> list[str]:
        return [*self.names(), *(name.replace("pruned/", "runs/") for name in self.names("pruned"))]

    def new_name(self, shelf: str, as_of: dt.date) -> str:
        """A run is never replaced. The same date again gets a suffix."""
        names = self._readable() if shelf == "runs" else self.names(shelf)
        tries = [_rank(name)[1] for name in names if date_of(name) == as_of.isoformat()]
        return f"{shelf}/{as_of}.{max(tries) + 1}" if tries else f"{shelf}/{as_of}"

    def next_number(self) -> int:
        """Kept apart from the runs, so that rolling back or pruning cannot bring a retired number back."""
        path = f"{self.out}/history.json"
        return int(formats.load("history", path)["next_number"]) if storage.exists(path) else 0

    def reserve_numbers(self, next_number: int) -> None:
        storage.write_bytes(f"{self.out}/history.json", formats.encode("history", {"next_number": next_number}))

    def publish(self, name: str) -> None:
        storage.write_bytes(f"{self.out}/latest.json", json.dumps({"run": name}).encode() + b"\n")

    def prune(
        self, keep: int, as_of: dt.date, tonight: str | None, is_read: Callable[[Written], bool], executor: Executor
    ) -> None:
        """Keep so many dates. Of a run that goes, enough is set aside to run again the kept ones that built on it.

        `is_read` says whether a run's files are among tonight's inputs, in which case it stays too.
        """
        runs, held = (list(filter(self._is_whole, self.names(shelf))) for shelf in ("runs", "held"))
        published = self.published()
        published_date = date_of(published or "")
        kept = _of_kept_dates(runs, runs, keep, published_date)
        kept |= _of_kept_dates(held, runs + held, keep, max(published_date, as_of.isoformat()))
        kept |= set(filter(None, (published, tonight)))
        needed = {previous for name in kept if (previous := self.night(name).get("previous"))} - kept
        for name in needed:
            if self.folder(name) == f"{self.out}/{name}":
                handover.write(self.read(name), f"{self.out}/{as_pruned(name)}", executor)

        kept |= set(map(as_pruned, needed))
        for name in (name for shelf in SHELVES for name in self.names(shelf) if name not in kept):
            written = Written.read(f"{self.out}/{name}")
            if not is_read(written):
                written.delete()

    def _is_whole(self, name: str) -> bool:
        return storage.exists(f"{self.out}/{name}/{LAST}")

    def sweep(self) -> None:
        """Delete what a killed run left half written. Only the holder of the lock may."""
        for folder in (self.out, *(f"{self.out}/{name}" for name in (*SHELVES, "state"))):
            for name in storage.children(folder):
                if storage.is_litter(name):
                    storage.remove(f"{folder}/{name}")


def _check_documents_are_ours(out: str) -> None:
    """Raise InputError if a night would replace another program's files. One sound document vouches for the rest."""
    present = [f"{out}/{name}" for name in _DOCUMENTS if storage.exists(f"{out}/{name}")]
    for location in present:
        with suppress(ValueError, TypeError, IsADirectoryError):
            if "format_version" in json.loads(storage.read_bytes(location)):
                return
    if present:
        raise InputError(
            f"{present[0]} was not written by nightly, which would replace it. Move it, or give nightly a "
            "folder of its own with --out."
        )


def date_of(name: str) -> str:
    return _rank(name)[0]


def as_pruned(name: str) -> str:
    return f"pruned/{name.rpartition('/')[2]}"


def _rank(name: str) -> tuple[str, int]:
    """The date, and which try of it this is. A run that was renamed by hand comes before all others."""
    match = _RUN_NAME.fullmatch(name.rpartition("/")[2])
    return (match[1], int(match[2] or 1)) if match else ("", 0)


def _of_kept_dates(names: list[str], among: list[str], count: int, current: str) -> set[str]:
    """Return the last try of each of `count` dates `among` these, and all the tries of the `current` and the newest.

    The current date is chosen first, and then the newest others. So a date that was tried too early, or rolled back,
    cannot keep its runs and the members that they name from a count of 1.
    """
    dates = sorted(set(map(date_of, among)), key=lambda date: (date == current, date))[-count:]
    last_tries = {date_of(name): name for name in names if date_of(name) in dates}
    return {*last_tries.values(), *(name for name in names if date_of(name) in (current, max(dates)))}
