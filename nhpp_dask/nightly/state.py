"""The nightly reduction: last night's total, plus the files that are new, less those that changed or expired.

The state is a partial for each file in the window, the total of them all, and a manifest. Partials are sums of whole
numbers, so taking one away leaves exactly what a fresh reduction would give. Rows that may share an event id cannot be
taken away, so with --event-id the files' partials are merged again each night.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events.checks.duplicates import cells_to_keep
from nhpp_dask.events.clock.zones import NAIVE
from nhpp_dask.events.files.file import File
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.window import model_zone
from nhpp_dask.model.domain import Domain
from nhpp_dask.nightly import stamps
from nhpp_dask.nightly.items import ReadFile, Recall
from nhpp_dask.nightly.manifest import Entry, Manifest, Unusable, settings_of
from nhpp_dask.nightly.partial_file import StateDamaged, Stored, store
from nhpp_dask.nightly.survey import Survey, survey
from nhpp_dask.progress import log
from nhpp_dask.reduction.accumulator import Sums, merged
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.reduction.passes import Item, PassOutcome, make_request, read_items
from nhpp_dask.reduction.pipeline import assemble
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import Pass, require_events
from nhpp_dask.reduction.sources import FileSource, Source
from nhpp_dask.storage.timeouts import overlapped

KEPT_CELLS = 2**13  # of the files' checksums, which the manifest holds


class _Total(NamedTuple):
    partials: list[Partial]
    stored: Stored


def _keep_total(folder: str, target: Sums, partials: list[Partial]) -> _Total:
    """Observations whose rows have all been taken away end here."""
    total = merged(target, partials).finish()
    return _Total([total], store(folder, total))


class State:
    def __init__(self, folder: str, plan: Plan, domain: Domain) -> None:
        self.location = f"{folder}/manifest.json"
        self.parts = f"{folder}/parts"
        self.plan = plan
        self.domain = domain
        self.manifest = Manifest(settings_of(plan, domain))  # tonight's, once `reduce` has made it
        self.stale: set[str] = set()  # parts that only the last manifest needed
        self.report: dict[str, Any] = {}

    def reduce(self, executor: Executor, source: Source, rebuild: bool) -> Reduced:
        if not isinstance(source, FileSource):
            return self._of_frame(executor, source)
        reason = "--rebuild was given"
        try:
            if not rebuild:
                return self._update(executor, source, self._load(), None)
        except Unusable as error:
            reason = str(error)
        except StateDamaged as error:
            reason = f"the kept state is not whole: {error}"
        log.info("reading every file, because %s", reason)
        return self._update(executor, source, Manifest(self.manifest.settings), reason)

    def commit(self, confirm_lock: Callable[[], None]) -> None:
        """Switch to the new manifest."""
        if not self.manifest.entries:
            return
        present = set(storage.children(self.parts))
        if self.manifest.parts - present:
            raise InputError(
                f"The driver cannot see what the workers wrote to {self.parts}. Put --out on shared storage."
            )
        confirm_lock()
        storage.write_bytes(self.location, self.manifest.encode())
        self.stale = present - self.manifest.parts

    def clear_stale(self, confirm_lock: Callable[[], None]) -> None:
        """Only once the reduction is of no more use, because a lost worker's share of it is made again from these."""
        confirm_lock()
        with storage.optional("Old parts of the state are left for the next run to clear away"):
            overlapped(storage.remove, [f"{self.parts}/{name}" for name in self.stale])

    def files_by_day(self) -> Counter[int]:
        return Counter(day for entry in self.manifest.entries.values() for day in entry.tally.days)

    def _load(self) -> Manifest:
        kept = Manifest.load(self.location, self.manifest.settings)
        if lost := kept.parts - set(storage.children(self.parts)):
            raise StateDamaged(f"{min(lost)} is missing")
        return kept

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

    def _update(self, executor: Executor, source: FileSource, old: Manifest, rebuilt: str | None) -> Reduced:
        files = source.listing.files
        self.plan = replace(self.plan, cells=cells_to_keep(files, KEPT_CELLS))
        found = survey(executor, self.plan, files, old.entries)
        recalls = self._cheapest_recalls(found, old.totals)
        partials, outcome = self._read(executor, found, recalls)
        entries = found.kept | {entry.name: entry for entry in outcome.records}
        data, totals = self._assembled(executor, source, self._checked(source, partials, outcome))
        self.manifest = Manifest(old.settings, _with_digests(entries, files), totals)

        if not rebuilt:
            log.info(
                "files: %s", ", ".join(f"{count} {what}" for what, count in found.cases.items() if count) or "none"
            )
        self.report = {
            "rebuilt_because": rebuilt,
            "files": dict(found.cases),
            "files_read": len(outcome.records),
            "state_bytes_read": sum(recall.size for recall in recalls),
        }
        return data

    def _cheapest_recalls(self, found: Survey, totals: list[Stored]) -> list[Recall]:
        """The kept files' events are the sum of their parts, and also the old total less the dropped parts."""
        added = [Recall.of(entry, self.parts) for entry in found.kept.values() if entry.part]
        rolled = [Recall(total, self.parts) for total in totals]
        rolled += [Recall.of(entry, self.parts, negate=True) for entry in found.dropped]
        cheaper = sum(item.size for item in rolled) < sum(item.size for item in added)
        return rolled if totals and cheaper else added

    def _read(self, executor: Executor, found: Survey, recalls: list[Recall]) -> tuple[list[Any], PassOutcome]:
        """The outcome's records are the entries of the files that were read. Its tally is of the whole window."""
        request = make_request(executor, self.plan, Sums(self.domain))
        items: list[Item] = [*recalls, *(ReadFile(file, self.parts) for file in found.unread)]
        partials, outcome = read_items(executor, request, items)

        skipped = found.assumed_outside
        if skipped and any(entry.tally.misfiled for entry in outcome.records):
            more, extra = read_items(executor, request, [ReadFile(file, self.parts) for file in skipped])
            partials += more
            outcome.add(extra)
            skipped = []

        for entry in (*found.kept.values(), *outcome.records):
            outcome.tally.add(entry.tally)
        outcome.tally.bytes_read = sum(entry.tally.bytes_read for entry in outcome.records)
        outcome.tally.files_skipped += len(skipped)
        return partials, outcome

    def _assembled(self, executor: Executor, source: Source, done: Pass) -> tuple[Reduced, list[Stored]]:
        """The blocks, and each one's total, which is stored on the way."""
        totals: list[Any] = []

        def keep(groups: list[Any]) -> list[Any]:
            both = executor.map(partial(_keep_total, self.parts, Sums(self.domain)), groups)
            totals.extend(executor.pick(both, "stored"))
            return executor.pick(both, "partials")

        data = assemble(executor, source, done, None if self.plan.reading.event_id else keep)
        return data, executor.gather(totals)


def _with_digests(entries: dict[str, Entry], files: list[File]) -> dict[str, Entry]:
    bare = [file for file in files if file.name in entries and not entries[file.name].digest]
    digests = zip(bare, overlapped(stamps.digest, bare), strict=True)
    return entries | {file.name: replace(entries[file.name], digest=digest) for file, digest in digests}
