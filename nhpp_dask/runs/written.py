"""The record of which files in a folder this product wrote. Nothing else there is ever deleted or replaced."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.runs import formats

LAST = "summary.json"  # where a folder cannot be renamed into place, this file's arrival completes it
PAGE = "report.html"
# Each kind has a record of its own, so that a run can be saved beside the simulated data that it read.
Kind = Literal["run", "data"]


@dataclass(frozen=True)
class Written:
    """The `names` are paths within the folder. Some may be missing, most of all if the writing never `finished`."""

    folder: str
    kind: Kind
    names: frozenset[str] = frozenset()
    finished: bool = False

    @property
    def record_name(self) -> str:
        return f".nhpp-{self.kind}.json"

    @classmethod
    def read(cls, folder: str, kind: Kind = "run") -> "Written":
        """Return what the folder's record lists, or for a run of a release before 0.5, what its summary implies."""
        written, present = cls(folder, kind), storage.children(folder)
        if written.record_name in present:
            written = written._as_recorded()
        elif kind == "run" and LAST in present:
            written = cls(folder, kind, frozenset(_implied_by_summary(folder)), finished=True)
        # A report can be added to a run at any later time, by `report` or from Python.
        if LAST in written.names and PAGE in set(present) - written.names and _is_report(f"{folder}/{PAGE}"):
            written = replace(written, names=written.names | {PAGE})
        return written

    def _as_recorded(self) -> "Written":
        location = f"{self.folder}/{self.record_name}"
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            record = json.loads(storage.read_bytes(location))
            if record["format_version"] <= formats.VERSIONS["record"] and all(map(_stays_inside, record["files"])):
                return replace(self, names=frozenset(record["files"]), finished=bool(record["finished"]))
        raise InputError(
            f"{location}, which lists the files that a run wrote there, is damaged or comes from a newer nhpp-dask. "
            "Upgrade, restore it from a copy, or delete the run's files yourself."
        )

    def save(self) -> None:
        """Write the record."""
        record = {"format_version": formats.VERSIONS["record"], "finished": self.finished, "files": sorted(self.names)}
        storage.write_bytes(f"{self.folder}/{self.record_name}", json.dumps(record, indent=2).encode() + b"\n")

    def check_replaceable(self, wanted: Iterable[str]) -> None:
        """Raise InputError if a file that is not recorded lies at one of these names, or below it."""
        present = set(storage.children(self.folder))
        for name in wanted:
            if name in self.names or name.partition("/")[0] not in present:
                continue
            found = (f"{name}/{below}".rstrip("/") for below in storage.modified_below(f"{self.folder}/{name}"))
            if foreign := sorted(path for path in found if path not in self.names and "/." not in path):
                raise InputError(
                    f"{self.folder}/{foreign[0]} is in the way, and there is no record that nhpp-dask wrote it, so it "
                    "is not replaced. Move it, or choose another --out."
                )

    def claim(self, names: Iterable[str]) -> "Written":
        """Record names before their files are written, so that whatever a failure leaves is known to be ours."""
        claimed = replace(self, names=self.names.union(names), finished=False)
        claimed.save()
        if LAST in self.names:  # half a run must not pass for a whole one
            storage.remove_files(self.folder, [LAST])
        return claimed

    def without_others(self, names: Iterable[str]) -> "Written":
        """Delete the recorded files other than these, which may stand in their way or pass for parts of them."""
        kept = replace(self, names=frozenset(names))
        storage.remove_files(self.folder, self.names - kept.names)
        return kept

    def finish(self, names: Iterable[str]) -> None:
        """Delete the recorded files other than these, and record the writing as finished."""
        replace(self.without_others(names), finished=True).save()

    def delete(self) -> None:
        """Delete the recorded files and any drafts, then the record, and the folder if that leaves it empty."""
        if not self.names:
            return
        with suppress(storage.NoRoom):  # this may be what makes room
            self.claim(())
        storage.remove_files(self.folder, self.names)
        for name in filter(storage.is_litter, storage.children(self.folder)):
            storage.remove(f"{self.folder}/{name}")
        storage.remove_files(self.folder, [self.record_name])
        storage.remove_if_empty(self.folder)


def files_for(settings: Mapping[str, Any]) -> set[str]:
    """Return the files that a run's settings call for. Its data may call for further tables."""
    names = {"assignments.parquet", "assignments.csv", "groups.parquet", "rates.parquet"}
    names |= {"model.json", "diagnostics.json", LAST}
    if not settings.get("no_report"):
        names.add(PAGE)
    tables = {"profiles": "profiles.parquet", "folds": "folds.parquet", "last": "changes.parquet"}
    return names | {name for setting, name in tables.items() if settings.get(setting)}


def _implied_by_summary(folder: str) -> set[str]:
    """Return the files of a run that has no record, or none if its summary.json is some other program's."""
    try:
        summary = formats.load("summary", f"{folder}/{LAST}")
        release, names = summary["versions"]["nhpp_dask"], files_for(summary["settings"])
    except (InputError, KeyError, TypeError):
        return set()
    if release.startswith(("0.1.", "0.2.", "0.3.")):
        names.remove("groups.parquet")
    if release.startswith("0.1."):
        names.remove("assignments.csv")
    with suppress(InputError):
        tables = formats.load("diagnostics", f"{folder}/diagnostics.json").get("tables", [])
        names |= {f"{table}.parquet" for table in tables}
    return set(filter(_stays_inside, names))


def _is_report(location: str) -> bool:
    """Return whether a page has the last line of every release's report."""
    return b'<p class="note">nhpp-dask ' in storage.read_bytes(location)


def _stays_inside(name: str) -> bool:
    return not {"", ".", ".."} & set(name.replace("\\", "/").split("/"))
