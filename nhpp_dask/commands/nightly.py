"""`nightly`: update the reduction, recluster, keep the numbers, check the gates, write the run, switch the pointer."""

import datetime as dt
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask import storage
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.prediction import labels_of
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.cluster import record_clustering
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.engine.cluster import DaskExecutor
from nhpp_dask.errors import HeldBack
from nhpp_dask.events import positions
from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.clock.zones import zone_info
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.holidays import read_holidays
from nhpp_dask.events.window import circle, edge, period_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import Box
from nhpp_dask.model.domain import DAY, Domain
from nhpp_dask.model.ensemble import Model
from nhpp_dask.nightly import changes, gates, lock
from nhpp_dask.nightly.alerts import KINDS, find_alerts
from nhpp_dask.nightly.days import Days
from nhpp_dask.nightly.diagnosis import newest_day
from nhpp_dask.nightly.history import History, Past
from nhpp_dask.nightly.matching import comparable, match_clusters
from nhpp_dask.nightly.silence import falling_silent
from nhpp_dask.nightly.state import State
from nhpp_dask.nightly.status import Status
from nhpp_dask.nightly.steady import add_steady
from nhpp_dask.notices import Notice
from nhpp_dask.progress import log
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import NoEvents, found_box
from nhpp_dask.report.headline import of_night
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import check_shared, check_writable
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import NightlyJob
from nhpp_dask.settings.model import Fitting
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import k_values, microseconds

MOST_DAYS_COVERED = 14  # by alerts, after held or missed nights


def run_nightly(job: NightlyJob, connect: Connect) -> Outcome:
    out = storage.absolute(job.out)
    as_of = job.as_of or dt.datetime.now(zone_info(job.timezone) if job.timezone else None).date()
    history = History(out)
    check_writable(out)
    with lock.hold(out) as confirm_lock, Status(out, as_of).recorded() as status:
        with storage.optional("What a killed run left could not be cleared away"):
            history.sweep()
        night = _Night(job, as_of, history, history.seen_from(as_of), confirm_lock, status)
        plan, domain, holidays = night.plan(), night.domain(), night.holidays()
        with open_session(job, connect) as session:
            if isinstance(session.executor, DaskExecutor):
                check_shared(f"{out}/state", session.executor)
            data, state = night.reduce(session, plan, domain)
            run = night.run(session, Days(data, state.plan, holidays[0]), state)
            run.tell(holidays[1])
            return night.publish(session, run)


@dataclass
class _Night:
    job: NightlyJob
    as_of: dt.date
    history: History
    past: Past
    confirm_lock: Callable[[], None]
    status: Status
    next_number: int = 0

    def plan(self) -> Plan:
        """Alerts cover the days since the last published run's."""
        reading, baseline = self.job.part(Reading), self.past.baseline
        end = edge(self.as_of.isoformat(), 0, True, reading)
        start = end - microseconds(self.job.last)
        nights = (self.as_of - dt.date.fromisoformat(baseline.summary["nightly"]["as_of"])).days if baseline else 1
        recent = max(end // DAY - min(max(nights, 1), MOST_DAYS_COVERED), start // DAY)
        return replace(Plan.of(reading), start=start, end=end, recent=int(recent))

    def domain(self) -> Domain:
        """Only on a circle do the sums stay valid as the window moves."""
        job = self.job
        if job.position:
            positions.check_size(job, positions.is_timed(job, job))
        return circle(period_length(job, job) or 24.0, True, job)

    def holidays(self) -> tuple[Array, list[Notice]]:
        given = self.job.holidays
        return read_holidays(given, self.job.part(Reading)) if given else (np.zeros(0, np.int64), [])

    def reduce(self, session: Session, plan: Plan, domain: Domain) -> tuple[Reduced, State]:
        job = self.job
        with session.stopwatch.stage("reduce"):
            try:
                if job.position:
                    box = _box(session, job, plan, self.past.standing)
                    domain = positions.placed(domain, box, job.geographic, positions.is_timed(job, job), job)
                state = State(f"{self.history.out}/state", replace(plan, place=domain.place), domain)
                data = session.reading(lambda source: state.reduce(session.executor, source, job.rebuild))
            except NoEvents as error:
                hint = "" if job.as_of else " The window ends today, unless you give --as-of."
                raise HeldBack(f"Nothing was published. {error}{hint}") from None
            if not self.past.filling_in:  # an older date leaves tomorrow's state alone
                state.commit(self.confirm_lock)
        return data, state

    def run(self, session: Session, days: Days, state: State) -> Run:
        """Tonight's, with its gates' verdicts."""
        job, past, data = self.job, self.past, days.data
        standing = None if past.filling_in else past.standing
        daily, silent = gates.daily_events(data.account.tally.days, self.as_of), falling_silent(days)
        published, holidays = past.standing.summary["nightly"] if past.standing else {}, set(iso_dates(days.holidays))
        verdicts = [
            gates.thin_day(daily, published["daily_events"] if standing else None, job.min_day_share, holidays),
            gates.new_gaps(data.account.gaps, daily, published.get("daily_events"), job.max_gap_days, holidays),
            gates.mass_silence(silent, published.get("daily_silent"), job.max_silent),
        ]
        with session.stopwatch.stage("alerts"):
            alerts = find_alerts(days, past.baseline)
        self.status.alerts = len(alerts.table)
        if verdicts[0] and len(data) < k_values(job.k)[0]:
            looks = newest_day(days, alerts, state.files_by_day())
            raise HeldBack(f"Nothing was published, because {verdicts[0]}. {looks} Run again once the data are whole.")
        run, kept_incumbent = self._clustered(session, data)
        state.clear_stale(self.confirm_lock)

        run.tables["changes"], totals = changes.compare(run, past.baseline)
        if standing:
            moves = (run.tables["changes"], totals) if past.baseline is standing else changes.compare(run, standing)
            verdicts.append(gates.mass_move(*moves, standing.summary["settings"]["k"] != job.k, job.max_moved))
        reasons = [reason for reason in verdicts if reason]
        run.attach("alerts", alerts.table)
        run.diagnostics["alerts"] = formats.plain(alerts.drawn)
        run.summary["nightly"] = {
            "as_of": self.as_of.isoformat(),
            "previous": past.baseline_name,
            "held_back": bool(reasons) and not job.force,
            "gates": reasons,
            "daily_events": daily,
            "daily_silent": silent,
            "kept_incumbent": kept_incumbent,
            "changes": totals,
            "steady": add_steady(run, past.baseline),
            "alerts": dict.fromkeys(KINDS, 0) | Counter(alerts.table["kind"].to_pylist()),
            "covers": iso_dates(days.numbers[days.recent[[0, -1]]]),
            "sizes": changes.sizes_over_nights(run, self.as_of.isoformat(), past.baseline),
            "state": state.report,
        }
        if reasons:
            run.summary["nightly"]["newest_day"] = newest_day(days, alerts, state.files_by_day())
        return run

    def _clustered(self, session: Session, data: Reduced) -> tuple[Run, bool]:
        job, standing = self.job, self.past.standing
        incumbent = standing.model if standing else None
        if incumbent and not (incumbent.mixture.by == job.by and comparable(incumbent.mixture.domain, data.domain)):
            incumbent = None
        before = incumbent.mixture.domain if incumbent else data.domain
        if before.marks != data.domain.marks or not data.domain.basis.resembles(before.basis):
            incumbent = None
        with session.stopwatch.stage("fit"):
            checkpoint = session.checkpoint(data, f"{self.history.out}/state/checkpoint")
            result = cluster(data, k_values(job.k), job.select, job.part(Fitting), checkpoint, incumbent)
            model, self.next_number = _numbered(data, result.model, standing, self.history.next_number())
        run, _ = session.describe(data, model, fitted=True)
        record_clustering(run, result)
        run.tell(changes.of_marks(before.marks, data.domain.marks))
        return run, result.kept_incumbent

    def publish(self, session: Session, run: Run) -> Outcome:
        history, night = self.history, run.summary["nightly"]
        held, reasons = night["held_back"], night["gates"]
        fate = "Held back" if held else "Let through by --force"
        run.tell(Notice("gate", f"{fate}: {why}.") for why in reasons)
        self.confirm_lock()
        if not held:
            history.reserve_numbers(self.next_number)
        name = history.new_name("held" if held else "runs", self.as_of)
        outcome = Outcome(session.save(run, f"{history.out}/{name}"))
        self.status.run = name
        if held:
            raise HeldBack(
                f"The run was not published, because {' and '.join(reasons)}. {night['newest_day']} The run is in "
                f"{history.out}/{name} to look at. Run again once the data are whole. If they are right as they are, "
                "--force publishes the run.",
                run,
            )
        if self.past.filling_in:
            outcome.notes.append(f"latest.json stays at {history.latest()}, which is for a later date.")
        else:
            self.confirm_lock()
            history.publish(name)
            log.info("published %s", name)
        self.status.message = " ".join([*of_night(run), *outcome.notes])
        if self.job.keep:
            with storage.optional("Old runs are left for the next run to prune"):
                history.prune(self.job.keep, name)
        return outcome


def _box(session: Session, job: NightlyJob, plan: Plan, standing: Run | None) -> Box:
    """The first night's box is kept, or no sum could be. --rebuild takes a new one from the data."""
    if job.box:
        return job.box
    place = standing and standing.model.mixture.domain.place
    if (
        place
        and standing
        and standing.model.reading.position == job.position
        and place.geographic == job.geographic
        and not job.rebuild
    ):
        return place.box
    return session.steadily(lambda source: found_box(session.executor, source, plan))


def _numbered(data: Reduced, model: Model, latest: Run | None, next_number: int) -> tuple[Model, int]:
    """The model with the last run's numbers where clusters carry on, and the next number that has never been used."""
    mixture, numbers = model.mixture, dict[int, int]()
    if latest:
        old = latest.model.mixture
        before = changes.clusters_of(latest, data.keys)
        was_in = np.where(before >= 0, np.searchsorted(old.names, before), -1)
        is_in = labels_of(data, model)
        numbers = {index: old.names[match] for index, match in match_clusters(old, mixture, was_in, is_in).items()}
        next_number = max(next_number, max(old.names) + 1)
    for index in range(len(mixture.names)):
        if index not in numbers:
            numbers[index], next_number = next_number, next_number + 1
    order = sorted(numbers, key=numbers.__getitem__)
    return model.reordered(order, [numbers[index] for index in order]), next_number
