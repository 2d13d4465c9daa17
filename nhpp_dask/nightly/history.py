"""A nightly folder: its runs, which of them is published, and the cluster numbers that have been given out."""

import datetime as dt
import json
import re
from dataclasses import dataclass
from functools import cache

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import LAST, resolve
from nhpp_dask.runs.run import Run

_RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)(?:\.(\d+))?")


@dataclass(frozen=True)
class Past:
    """The runs that a date's run builds on."""

    standing: Run | None = None  # whose model and numbers it takes over
    baseline: Run | None = None  # against which its changes are told: the night before, also when a date is run again
    baseline_name: str | None = None
    filling_in: bool = False  # whether a later date is published


class History:
    def __init__(self, out: str) -> None:
        self.out = out
        if storage.exists(f"{out}/{LAST}"):
            raise InputError(f"{out} holds a single run. Give nightly a folder of its own with --out.")

    def latest(self) -> str | None:
        """The published run, as a path within the folder."""
        run = resolve(self.out)
        return None if run == self.out else run.removeprefix(f"{self.out}/")

    def runs(self, shelf: str = "runs") -> list[str]:
        """Oldest first."""
        matches = filter(None, map(_RUN_NAME.fullmatch, storage.children(f"{self.out}/{shelf}")))
        return [f"{shelf}/{match[0]}" for match in sorted(matches, key=lambda match: (match[1], int(match[2] or 1)))]

    def is_whole(self, run: str) -> bool:
        return storage.exists(f"{self.out}/{run}/{LAST}")

    def seen_from(self, date: dt.date) -> Past:
        @cache
        def read(name: str | None) -> Run | None:
            return Run.read(f"{self.out}/{name}", briefly=True) if name else None

        latest = read(name := self.latest())
        if latest is None or date.isoformat() > (published := latest.summary["nightly"]["as_of"]):
            return Past(latest, latest, name)
        earlier = self.before(date)
        if date.isoformat() < published:
            return Past(read(self.before(date + dt.timedelta(1))) or latest, read(earlier), earlier, filling_in=True)
        if earlier is None and latest.summary["nightly"]["previous"]:  # the night before has been pruned
            return Past(latest, latest, name)
        return Past(latest, read(earlier), earlier)

    def before(self, date: dt.date) -> str | None:
        earlier = (run for run in reversed(self.runs()) if run.split("/")[1] < date.isoformat())
        return next(filter(self.is_whole, earlier), None)

    def new_name(self, shelf: str, date: dt.date) -> str:
        """A run is never replaced. The same date again gets a suffix."""
        taken = [run for run in self.runs(shelf) if run.startswith(f"{shelf}/{date}")]
        return f"{shelf}/{date}.{int(taken[-1].partition('.')[2] or 1) + 1}" if taken else f"{shelf}/{date}"

    def next_number(self) -> int:
        """Kept apart from the runs, so that rolling back or pruning cannot bring a retired number back."""
        path = f"{self.out}/history.json"
        return int(formats.load("history", path)["next_number"]) if storage.exists(path) else 0

    def reserve_numbers(self, next_number: int) -> None:
        storage.write_bytes(f"{self.out}/history.json", formats.encode("history", {"next_number": next_number}))

    def publish(self, run: str) -> None:
        storage.write_bytes(f"{self.out}/latest.json", json.dumps({"run": run}).encode() + b"\n")

    def prune(self, keep: int, spared: str) -> None:
        """The summary goes first, so that a run which is half deleted does not pass for a whole one."""
        latest = self.latest()
        for run in self.runs()[:-keep] + self.runs("held")[:-keep]:
            if run not in (latest, spared):
                storage.remove(f"{self.out}/{run}/{LAST}")
                storage.remove(f"{self.out}/{run}")

    def sweep(self) -> None:
        """Delete what a killed run left half written. Only the holder of the lock may."""
        for folder in (self.out, *(f"{self.out}/{name}" for name in ("runs", "held", "state"))):
            for name in storage.children(folder):
                if name.startswith(".") and name.endswith((".draft", ".probe")):
                    storage.remove(f"{folder}/{name}")
