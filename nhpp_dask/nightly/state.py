"""The nightly reduction: last night's total, plus the files that are new, less those that changed or expired.

The state is a partial for each file in the window, the total of them all, and a manifest. Partials are sums of whole
numbers, so taking one away leaves exactly what a fresh reduction would give. Rows that may share an event id cannot be
taken away, so with --event-id the files' partials are merged again each night.
"""

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events.checks.duplicates import cells_to_keep
from nhpp_dask.events.clock.zones import NAIVE
from nhpp_dask.events.files.file import SMALL_BYTES, File
from nhpp_dask.events.files.tables import FileTable
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.window import model_zone
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import Domain
from nhpp_dask.nightly import migration, stamps
from nhpp_dask.nightly.partial_file import StateDamaged, Stored, decode, fetch, store
from nhpp_dask.progress import log
from nhpp_dask.reduction.accumulator import Accumulator, Sums, merged
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.reduction.passes import Item, PassOutcome, Request, TableItem, make_request, read_items
from nhpp_dask.reduction.pipeline import assemble
from nhpp_dask.reduction.pruning import judge, passed_over
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import Pass, require_events
from nhpp_dask.reduction.sources import FileSource, Source
from nhpp_dask.runs import formats
from nhpp_dask.storage.timeouts import overlapped

KEPT_CELLS = 2**13  # of the files' checksums, which the manifest holds
LOOSE_ON_DISK = 4  # a stored event takes a quarter of its room in memory, so that many more are worth keeping loose


@dataclass(frozen=True)
class Entry:
    """What one file gave to the window."""

    name: str
    size: int
    stamp: str
    tally: Tally
    part: Stored | None
    digest: str = ""

    def recall(self, folder: str, negate: bool = False) -> "_Recall":
        assert self.part
        return _Recall(self.part, folder, negate, next(iter(self.tally.days), None))

    def for_window(self, plan: Plan) -> "Entry | None":
        """The entry for another window, if it can be told without reading the file."""
        tally = self.tally
        if tally.before_high >= plan.start or tally.after_low < plan.end:
            return None
        if self.part and plan.start <= tally.low and tally.high < plan.end:
            return self
        if self.part and tally.high >= plan.start:
            return None
        before = max(tally.before_high, tally.high)
        skipped = Tally(files_skipped=1, misfiled=tally.misfiled, before_high=before, after_low=tally.after_low)
        return replace(self, part=None, tally=skipped)


@dataclass(frozen=True)
class _ReadFile:
    file: File
    folder: str

    @property
    def size(self) -> int:
        return self.file.size

    @property
    def is_small_and_far(self) -> bool:
        return self.file.is_small_and_far

    def fetched(self) -> "_ReadFile":
        return replace(self, file=self.file.fetched())

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        assert accumulator and request.target
        own, alone = request.target.accumulator(), PassOutcome()
        own.dense_from *= LOOSE_ON_DISK
        TableItem(FileTable(self.file, request.plan.text)).feed(request, own, alone)
        result = own.finish()
        accumulator.add_partial(result)
        part = store(self.folder, result) if len(result.keys) else None
        stamp = self.file.version(request.plan.wanted)
        outcome.records.append(Entry(self.file.name, self.file.size, stamp, alone.tally, part))


@dataclass(frozen=True)
class _Recall:
    stored: Stored
    folder: str
    negate: bool = False
    day: int | None = None  # of all its events, for a part of format 1, which kept no days
    content: bytes | None = None

    @property
    def size(self) -> int:
        return self.stored.size

    @property
    def is_small_and_far(self) -> bool:
        return storage.is_url(self.folder) and self.size < SMALL_BYTES

    def fetched(self) -> "_Recall":
        return replace(self, content=fetch(self.folder, self.stored))

    def feed(self, request: Request, accumulator: Accumulator | None, outcome: PassOutcome) -> None:
        assert accumulator
        result = decode(self.content or fetch(self.folder, self.stored), accumulator.width)
        if not result.days and self.day is not None:
            result = migration.dated(result, self.day)
        outcome.subtracted |= self.negate
        accumulator.add_partial(result.negated() if self.negate else result)


class _Total(NamedTuple):
    partials: list[Partial]
    stored: Stored


def _keep_total(folder: str, target: Sums, recent: int, partials: list[Partial]) -> _Total:
    """Observations whose rows have all been taken away end here, and so do the hours before the day `recent`."""
    total = merged(target, partials).finish().from_hour(24 * recent)
    return _Total([total], store(folder, total))


def _digest(names: Any, *numbers: Array) -> str:
    return hashlib.sha256(repr(names).encode() + np.concatenate(numbers).tobytes()).hexdigest()


class State:
    def __init__(self, folder: str, plan: Plan, domain: Domain) -> None:
        self.manifest, self.parts, self.plan, self.domain = f"{folder}/manifest.json", f"{folder}/parts", plan, domain
        self.entries: dict[str, Entry] = {}
        self.totals: list[Stored] = []
        self.stale: set[str] = set()  # parts that only the last manifest needed
        self.report: dict[str, Any] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """All that the stored sums depend on."""
        roster, unwatched, place = self.plan.roster, self.plan.unwatched, self.domain.place
        settings = self.plan.reading.model_dump(
            exclude={"min_events", "resolution", "empty_days"}, exclude_defaults=True
        )
        if roster:
            settings["roster"] = _digest((roster.keys.to_pylist(), roster.zones), roster.start, roster.end, roster.zone)
        if unwatched:
            settings["unwatched"] = _digest(unwatched.keys.to_pylist(), unwatched.start, unwatched.end, unwatched.owner)
        return {
            **settings,
            "basis": asdict(self.domain.axis),
            **formats.plain({"place": asdict(place)} if place else {}),
        }

    def reduce(self, executor: Executor, source: Source, rebuild: bool) -> Reduced:
        if not isinstance(source, FileSource):
            return self._of_frame(executor, source)
        reason = "--rebuild was given" if rebuild else self._load()
        if not reason:
            try:
                return self._update(executor, source, None)
            except StateDamaged as error:
                reason = f"the kept state is not whole: {error}"
        log.info("reading every file, because %s", reason)
        self.entries, self.totals = {}, []
        return self._update(executor, source, reason)

    def commit(self, confirm_lock: Callable[[], None]) -> None:
        """Switch to the new manifest."""
        if not self.entries:
            return
        files = {
            name: {"size": e.size, "stamp": e.stamp, "tally": e.tally.to_json(), "part": e.part and astuple(e.part)}
            | ({"digest": e.digest} if e.digest else {})
            for name, e in self.entries.items()
        }
        needed = {stored.name for stored in [*self.totals, *(e.part for e in self.entries.values())] if stored}
        present = set(storage.children(self.parts))
        if needed - present:
            raise InputError(
                f"The driver cannot see what the workers wrote to {self.parts}. Put --out on shared storage."
            )
        confirm_lock()
        content = {"settings": self.settings, "totals": [astuple(total) for total in self.totals], "files": files}
        storage.write_bytes(self.manifest, formats.encode("state", content))
        self.stale = present - needed

    def clear_stale(self, confirm_lock: Callable[[], None]) -> None:
        """Only once the reduction is of no more use, because a lost worker's share of it is made again from these."""
        confirm_lock()
        with storage.optional("Old parts of the state are left for the next run to clear away"):
            overlapped(storage.remove, [f"{self.parts}/{name}" for name in self.stale])

    def _load(self) -> str | None:
        """Take up the kept state, or say why not."""
        if not storage.exists(self.manifest):
            return "there is no kept state"
        try:
            saved, settings = formats.load("state", self.manifest), self.settings
            if changed := [
                key for key in {*settings, *saved["settings"]} if settings.get(key) != saved["settings"].get(key)
            ]:
                return f"settings have changed: {', '.join(sorted(changed))}"
            if saved["format_version"] == 2 and "count" in settings and "event_id" not in settings:
                return "release 0.2 kept each day's rows, and alerts need the events that they stand for"
            if saved["format_version"] == 1:
                saved = migration.from_format_1(saved)
            self.totals = [Stored(*total) for total in saved["totals"]]
            self.entries = {
                name: Entry(
                    name,
                    f["size"],
                    f["stamp"],
                    Tally.from_json(f["tally"]),
                    f["part"] and Stored(*f["part"]),
                    f.get("digest", ""),
                )
                for name, f in saved["files"].items()
            }
        except (InputError, KeyError, TypeError, AttributeError):
            return "the kept state's manifest cannot be read by this version"
        stored = [*self.totals, *(entry.part for entry in self.entries.values())]
        lost = {part.name for part in stored if part} - set(storage.children(self.parts))
        return f"the kept state is not whole: {min(lost)} is missing" if lost else None

    def _of_frame(self, executor: Executor, source: Source) -> Reduced:
        """A frame has no parts that can be known again, so it is read whole and the kept state is left alone."""
        partials, outcome = source.read(executor, make_request(executor, self.plan, Sums(self.domain)))
        self.report = {"rebuilt_because": "the events are a frame", "files": {}, "files_read": 0, "state_bytes_read": 0}
        return assemble(executor, source, self._checked(source, partials, outcome))

    def _checked(self, source: Source, partials: list[Any], outcome: PassOutcome) -> Pass:
        plan, tally = self.plan, outcome.tally
        zone = model_zone(plan.reading, plan.roster, tally)
        if NAIVE in tally.zones and not plan.reading.timezone and zone not in (None, plan.reading.source_timezone):
            raise InputError(
                "Some files state a time zone and some do not. "
                "Give the latter's as --source-timezone, and the model's clock as --timezone."
            )
        require_events(source, outcome, plan)
        return Pass(plan, self.domain, plan.start, plan.end, partials, outcome, [], stated=False)

    def _update(self, executor: Executor, source: FileSource, rebuilt: str | None) -> Reduced:
        self.plan = replace(self.plan, cells=cells_to_keep(source.listing.files, KEPT_CELLS))
        plan, target, old = self.plan, Sums(self.domain), self.entries
        for file in stamps.only_touched(source.listing.files, {n: (e.size, e.stamp, e.digest) for n, e in old.items()}):
            old[file.name] = replace(old[file.name], stamp=file.stamp)
        request = make_request(executor, plan, target)
        distrusted = any(entry.tally.misfiled for entry in old.values())
        strangers = [file for file in source.listing.files if not self._known(file)]
        verdict = judge(executor, plan, strangers, sampled=len(strangers) < len(source.listing.files))
        unasked = {*verdict.outside, *([] if distrusted else verdict.assumed)}
        files = [file for file in source.listing.files if file not in unasked]
        entries, unread, counts = self._compare(files, {file.name for file in source.listing.files})
        for file, span in verdict.outside.items():
            entries[file.name] = Entry(file.name, file.size, file.version(plan.wanted), passed_over(plan, span), None)
        recalls = [entry.recall(self.parts) for entry in entries.values() if entry.part]
        dropped = [e for name, e in old.items() if e.part and not (name in entries and entries[name].part)]
        rolled = [
            *(_Recall(total, self.parts) for total in self.totals),
            *(e.recall(self.parts, True) for e in dropped),
        ]
        if self.totals and sum(item.size for item in rolled) < sum(item.size for item in recalls):
            recalls = rolled
        items: list[Item] = [*recalls, *(_ReadFile(file, self.parts) for file in unread)]
        partials, outcome = read_items(executor, request, items)
        skipped = [] if distrusted else verdict.assumed
        if skipped and any(entry.tally.misfiled for entry in outcome.records):
            more, extra = read_items(executor, request, [_ReadFile(file, self.parts) for file in skipped])
            partials, skipped = partials + more, []
            outcome.add(extra)
        fresh: list[Entry] = outcome.records
        entries |= {entry.name: entry for entry in fresh}
        for entry in entries.values():
            outcome.tally.add(entry.tally)
        tally = outcome.tally
        tally.bytes_read = sum(entry.tally.bytes_read for entry in fresh)
        tally.files_skipped += len(skipped)
        done = self._checked(source, partials, outcome)
        totals: list[Any] = []

        def keep(groups: list[Any]) -> list[Any]:
            both = executor.map(partial(_keep_total, self.parts, target, plan.recent or 0), groups)
            totals.extend(executor.pick(both, "stored"))
            return executor.pick(both, "partials")

        data = assemble(executor, source, done, None if plan.reading.event_id else keep)
        bare = [file for file in source.listing.files if file.name in entries and not entries[file.name].digest]
        for file, digest in zip(bare, overlapped(stamps.digest, bare), strict=True):
            entries[file.name] = replace(entries[file.name], digest=digest)
        self.entries, self.totals = entries, executor.gather(totals)
        if not rebuilt:
            log.info("files: %s", ", ".join(f"{count} {what}" for what, count in counts.items() if count) or "none")
        self.report = {
            "rebuilt_because": rebuilt,
            "files": dict(counts),
            "files_read": len(fresh),
            "state_bytes_read": sum(recall.size for recall in recalls),
        }
        return data

    def files_by_day(self) -> Counter[int]:
        return Counter(day for entry in self.entries.values() for day in entry.tally.days)

    def _known(self, file: File) -> bool:
        old = self.entries.get(file.name)
        return bool(old and file.stamp and (old.size, old.stamp) == (file.size, file.version(self.plan.wanted)))

    def _compare(self, files: list[File], listed: set[str]) -> tuple[dict[str, Entry], list[File], Counter[str]]:
        """The entries that still hold, the files to read, and how many files are in each case."""
        entries, unread = {}, []
        counts = Counter({"deleted": sum(name not in listed and bool(e.part) for name, e in self.entries.items())})
        for file in files:
            old = self.entries.get(file.name)
            if old is None or not self._known(file):
                case = "rewritten" if old else "new"
            elif entry := old.for_window(self.plan):
                entries[file.name] = entry
                counts["expired" if old.part and not entry.part else "unchanged"] += 1
                continue
            else:
                case = "at the window's edge"
            counts[case] += 1
            unread.append(file)
            if case == "rewritten":
                log.info("%s has changed, and is read again", file.name)
        return entries, unread, counts
