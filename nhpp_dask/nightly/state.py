"""The nightly reduction: what the window's files gave, of which only the new and the changed ones are read.

The state is a manifest and a *part* for each file in the window: the file's partial, or a list of its events. Where
that pays, it has each block's *total* too, and a night is last night's totals plus the new parts, less those that
changed or expired. Partials are sums of whole numbers, so taking one away leaves exactly what a fresh reduction would
give. Rows that may share an event id cannot be taken away, so with --event-id there are no totals.

In a database, a day's rows take the place of a file.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.zones import NAIVE
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.window import model_zone
from nhpp_dask.model.domain import Domain
from nhpp_dask.nightly.event_list import read_sketch
from nhpp_dask.nightly.items import Recall
from nhpp_dask.nightly.manifest import Entry, Manifest, Unusable, settings_of
from nhpp_dask.nightly.stored import StateDamaged, Stored, is_part_name
from nhpp_dask.nightly.survey import Survey
from nhpp_dask.nightly.totals import Keeper, cost_of_reading, totals_pay
from nhpp_dask.nightly.units import NoUnits, Units, units_of
from nhpp_dask.progress import log
from nhpp_dask.reduction.accumulator import Sums
from nhpp_dask.reduction.books import Unbalanced
from nhpp_dask.reduction.passes import Item, PassOutcome, check_observations, make_request, read_items
from nhpp_dask.reduction.pipeline import assemble, retry_if_event_ids_are_reused
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import Pass, require_events
from nhpp_dask.reduction.sources import Source
from nhpp_dask.storage.timeouts import overlapped


class State:
    def __init__(self, folder: str, plan: Plan, domain: Domain, box_is_found: bool = False) -> None:
        self.location = f"{folder}/manifest.json"
        self.parts = f"{folder}/parts"
        self.plan = plan
        self.domain = domain
        self.box_is_found = box_is_found
        self.manifest = Manifest(settings_of(plan, domain))  # tonight's, once `reduce` has made it
        self.stale: set[str] = set()  # parts that only the last manifest needed
        self.report: dict[str, Any] = {}
        self.files_by_day = Counter[int]()  # how many have events of each day

    def reduce(self, executor: Executor, source: Source, rebuild: bool) -> Reduced:
        """Event ids that were found to start again are taken so until the state is rebuilt."""
        reading = self.plan.reading
        may_be_daily = reading.event_id and reading.mends("reused_event_ids") and not rebuild
        were_daily = bool(may_be_daily and Manifest.has_daily_event_ids(self.location))

        def attempt(daily_event_ids: bool) -> Reduced:
            self.plan = replace(self.plan, daily_event_ids=daily_event_ids or were_daily)
            self.manifest = Manifest(settings_of(self.plan, self.domain))
            return self._reduce(executor, source, rebuild)

        return retry_if_event_ids_are_reused(attempt)

    def _reduce(self, executor: Executor, source: Source, rebuild: bool) -> Reduced:
        try:
            units = units_of(source, self.plan)
        except NoUnits as cause:
            return self._without_state(executor, source, str(cause))
        self.plan = units.plan
        reason = "--rebuild was given"
        try:
            if not rebuild:
                return self._update(executor, source, units, self._load(), None)
        except Unusable as error:
            reason = str(error)
        except StateDamaged as error:
            reason = f"the kept state is not whole: {error}"
        except Unbalanced as error:
            reason = f"the kept state's books do not balance: {error.args[0]}"
        log.info("reading every %s, because %s", units.noun, reason)
        return self._update(executor, source, units, Manifest(self.manifest.settings), reason)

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
        self.stale = {name for name in present if is_part_name(name) or storage.is_litter(name)} - self.manifest.parts

    def clear_stale(self, confirm_lock: Callable[[], None]) -> None:
        """Only once the reduction is of no more use, because a lost worker's share of it is made again from these."""
        confirm_lock()
        with storage.optional("Old parts of the state are left for the next run to clear away"):
            overlapped(storage.remove, [f"{self.parts}/{name}" for name in self.stale])

    def _load(self) -> Manifest:
        kept = Manifest.load(self.location, self.manifest.settings)
        if lost := kept.parts - set(storage.children(self.parts)):
            raise StateDamaged(f"{min(lost)} is missing")
        return kept

    def _without_state(self, executor: Executor, source: Source, reason: str) -> Reduced:
        """For events with no parts that can be known again. The window is read whole, and the state is left alone."""
        log.info("reading the whole window, because %s", reason)
        partials, outcome = source.read(executor, make_request(executor, self.plan, Sums(self.domain)))
        self.report = {
            "rebuilt_because": reason,
            "files": {},
            "files_read": 0,
            "rows_fetched": outcome.tally.rows,
            "state_bytes_read": 0,
        }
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
        window = plan.start, plan.end
        return Pass(plan, self.domain, *window, partials, outcome, [], stated=False, box_is_found=self.box_is_found)

    def _update(self, executor: Executor, source: Source, units: Units, old: Manifest, rebuilt: str | None) -> Reduced:
        found = units.survey(executor, old.entries, self.parts)
        recalls, unrecalled = self._cheapest_recalls(found, old.totals)
        partials, outcome = self._read(executor, found, recalls)
        units.note_nearest(outcome.tally)
        entries = found.kept | {entry.name: entry for entry in outcome.records}
        subtracts = any(recall.use == "subtract" for recall in recalls)
        keeper = self._keeper(executor, outcome, [*unrecalled, *outcome.records], entries, subtracts)
        data = assemble(executor, source, self._checked(source, partials, outcome), keeper)
        self.manifest = Manifest(old.settings, entries, executor.gather(keeper.stored))
        self.files_by_day = units.files_by_day(entries.values())

        if not rebuilt:
            cases = ", ".join(f"{count} {what}" for what, count in found.cases.items() if count)
            log.info("%ss: %s", units.noun, cases or "none")
        self.report = {
            "rebuilt_because": rebuilt,
            "files": dict(found.cases),
            "files_read": len(outcome.records),
            "rows_fetched": sum(entry.tally.rows for entry in outcome.records),
            "state_bytes_read": sum(recall.size for recall in recalls)
            + sum(file.size for entry in unrecalled for file in entry.files),
        }
        return data

    def _cheapest_recalls(self, found: Survey, totals: list[Stored]) -> tuple[list[Recall], list[Entry]]:
        """The kept files' events are the sum of their parts, and also the old totals less the dropped parts.

        Also returns the entries that are left for the blocks to read.
        """
        kept = list(found.kept.values())
        rolled = [Recall(total, self.parts) for total in totals]
        rolled += [recall for entry in found.dropped for recall in Recall.of(entry, self.parts, "subtract")]
        recent = [entry for entry in kept if entry.has_recent_days(self.plan)]
        rolled += [recall for entry in recent for recall in Recall.of(entry, self.parts, "hours")]
        parts = [file for entry in kept for file in entry.files]
        if totals and cost_of_reading([recall.stored for recall in rolled]) < cost_of_reading(parts):
            return rolled, []
        added = [recall for entry in kept if not entry.in_pieces for recall in Recall.of(entry, self.parts)]
        return added, [entry for entry in kept if entry.in_pieces]

    def _read(self, executor: Executor, found: Survey, recalls: list[Recall]) -> tuple[list[Any], PassOutcome]:
        """The outcome's records are the entries of the files that were read. Its tally is of the whole window."""
        request = make_request(executor, self.plan, Sums(self.domain))
        items: list[Item] = [*recalls, *found.unread]
        partials, outcome = read_items(executor, request, items)

        skipped = found.assumed_outside
        if skipped and any(entry.tally.misfiled for entry in outcome.records):
            more, extra = read_items(executor, request, skipped)
            partials += more
            outcome.add(extra)
            skipped = []

        for entry in (*found.kept.values(), *outcome.records):
            outcome.tally.add(entry.tally)
        outcome.tally.bytes_read = sum(entry.tally.bytes_read for entry in outcome.records)
        outcome.tally.files_skipped += len(skipped)
        return partials, outcome

    def _keeper(
        self,
        executor: Executor,
        outcome: PassOutcome,
        unrecalled: list[Entry],
        entries: dict[str, Entry],
        subtracts: bool,
    ) -> Keeper:
        """Count into the outcome the lists that the pass left for the blocks, and decide whether totals are kept.

        A night that `subtracts` always makes totals, because that is the step in which what was taken away cancels.
        """
        lists = [own for entry in unrecalled if (own := entry.in_pieces)]
        sketches = overlapped(partial(read_sketch, self.parts), [own.sketch for own in lists if own.sketch])
        for own, sketch in zip(lists, sketches, strict=True):
            outcome.add(PassOutcome(sketch=sketch, rows=own.rows))
        check_observations(outcome.observations, make_request(executor, self.plan, None).most_observations)

        parts = [file for entry in entries.values() for file in entry.files]
        pays = not self.plan.reading.event_id and totals_pay(outcome, self.domain.basis.fine_size, parts)
        return Keeper(self.parts, Sums(self.domain), lists, self.plan.recent or 0, pays or subtracts)
