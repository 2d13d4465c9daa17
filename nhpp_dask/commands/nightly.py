"""`nightly`: update the reduction, recluster, keep the numbers, check the gates, write the run, switch the pointer."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from nhpp_dask import storage
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.profiles.learning import days_held_out
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.output import is_read_by
from nhpp_dask.commands.predict import model_at, reading_for
from nhpp_dask.commands.publishing import date_of_night, publish_night, recording_failure
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import HeldBack, InputError, Stopped
from nhpp_dask.events import positions
from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.side.holidays import read_holidays
from nhpp_dask.events.window import circle, describe_moment, edge, period_length
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.place import Box
from nhpp_dask.model.domain import DAY, Domain
from nhpp_dask.nightly import changes, gates, lock
from nhpp_dask.nightly.alerts import KINDS, Alerts, find_alerts
from nhpp_dask.nightly.carrying import has_retired_kind, incumbent_of, is_same_model, with_inherited_settings
from nhpp_dask.nightly.days import Days
from nhpp_dask.nightly.diagnosis import newest_day
from nhpp_dask.nightly.earlier import Earlier
from nhpp_dask.nightly.history import History, Past
from nhpp_dask.nightly.incidents import Incidents, find_incidents
from nhpp_dask.nightly.numbering import number_clusters
from nhpp_dask.nightly.state import State
from nhpp_dask.nightly.status import Status
from nhpp_dask.nightly.steady import steady_clusters
from nhpp_dask.nightly.watch import Watch
from nhpp_dask.notices import Notice, stop_unless_accepted
from nhpp_dask.progress import log
from nhpp_dask.reduction.diary import Weeks
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import NoEvents, found_box
from nhpp_dask.report.headline import held_back, of_night
from nhpp_dask.report.incidents import NAMED, told, with_gaps
from nhpp_dask.report.words import Words
from nhpp_dask.results.fits import clustering_section
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.run import Run
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Night, plain
from nhpp_dask.runs.folder import LEAST_BYTES, check_room, check_shared, check_writable
from nhpp_dask.runs.suiting import suited
from nhpp_dask.settings.jobs import NightlyJob
from nhpp_dask.settings.model import Choosing, Fitting
from nhpp_dask.settings.reading import Reading, Window
from nhpp_dask.settings.values import Fitted, microseconds

MOST_DAYS_COVERED = 14  # by alerts, after held or missed nights


def run_nightly(job: NightlyJob, connect: Connect) -> Outcome:
    out = storage.absolute(job.out)
    model = _approved_model(job.model) if job.model else None
    if model:
        job = job.model_copy(update=reading_for(job, model).model_dump())
    as_of = date_of_night(job)
    history = History(out)
    check_writable(out)
    with lock.hold(out) as confirm_lock, Status(out, as_of, alone=job.keep == 1).recorded() as status:
        with recording_failure(job, status):
            outcome = _run_night(job, model, connect, history, confirm_lock, status)
        assert outcome.run
        publish_night(job, outcome.run, status)
        return outcome


def _approved_model(location: str | Fitted) -> SavedModel:
    model = model_at(location)
    domain = model.mixture.domain
    if model.mixture.classifier or not (domain.calendar and domain.axis.periodic):
        raise InputError(
            f"nightly needs clusters that were fitted on dates, with a period, and {location} does not have such a "
            "model. Fit one with cluster, or apply this one with predict."
        )
    return model


def _run_night(
    job: NightlyJob,
    model: SavedModel | None,
    connect: Connect,
    history: History,
    confirm_lock: Callable[[], None],
    status: Status,
) -> Outcome:
    with storage.optional("What a killed run left could not be cleared away"):
        history.sweep()
    past = history.seen_from(status.as_of)
    status.filling_in = past.filling_in
    check_room(history.out, LEAST_BYTES)
    previous = history.read(past.previous) if past.previous else None
    job = with_inherited_settings(job, previous)
    night = _Night(job, model, status.as_of, history, past, previous, confirm_lock, status)
    with ExitStack() as session:  # which stays open for the pruning
        try:
            outcome = night.attempt(connect, session)
        except Stopped as stop:
            if not previous:
                raise
            night.prune()
            raise HeldBack(
                f"Nothing was published, so the run of {previous.summary['nightly']['as_of']} stands. {stop}"
            ) from None
        except HeldBack:
            night.prune()
            raise
        night.prune()
        return outcome


@dataclass
class _Night:
    job: NightlyJob
    model: SavedModel | None  # of --model
    as_of: dt.date
    history: History
    past: Past
    previous: Run | None
    confirm_lock: Callable[[], None]
    status: Status
    next_number: int = 0
    executor: Executor = field(default_factory=Executor)  # the session's, once that is open

    def attempt(self, connect: Connect, stack: ExitStack) -> Outcome:
        plan = self._plan()
        domain = self._domain()
        holidays, notices = self._holidays()
        stop_unless_accepted(notices, self.job.accept)
        session = stack.enter_context(open_session(self.job, connect))
        self.executor = session.executor
        if session.executor.has_workers:
            check_shared(f"{self.history.out}/state", session.executor)
        session.blend_weights = self._carried_weights(domain)
        data, state = self._reduce(session, plan, domain)
        run = self._build(session, Days(data, state.plan, holidays), state, [*notices, *self._out_of_reach(plan)])
        return self._publish(session, run, state)

    def prune(self) -> None:
        if self.job.keep:
            self.confirm_lock()
            with storage.optional("Old runs are left for the next run to prune"):
                self.history.prune(
                    self.job.keep, self.as_of, self.status.run, partial(is_read_by, self.job), self.executor
                )

    @property
    def _nights_since_previous(self) -> int:
        if not self.previous:
            return 1
        return max((self.as_of - dt.date.fromisoformat(self.previous.summary["nightly"]["as_of"])).days, 1)

    def _plan(self) -> Plan:
        """Alerts cover the days since the previous run's."""
        reading = self.job.part(Reading)
        end = edge(self.as_of.isoformat(), 0, True, reading)
        start = end - microseconds(self.job.last)
        recent = max(end // DAY - min(self._nights_since_previous, MOST_DAYS_COVERED), start // DAY)
        return replace(Plan.of(reading), start=start, end=end, recent=int(recent))

    def _out_of_reach(self, plan: Plan) -> Iterator[Notice]:
        covered = int(plan.end // DAY) - (plan.recent or 0)
        if covered < self._nights_since_previous:
            yield Notice(
                "not_checked",
                f"The previous run is {self._nights_since_previous} days old, and alerts cover only the last "
                f"{covered}. Fill in the dates between to see theirs.",
            )
        if self.past.lost:
            yield Notice(
                "previous_lost",
                f"This date was first built on {self.past.lost}, which has been deleted. So it is built on its own "
                f"earlier try, {self.past.previous}, and its changes and alerts may differ from that one's.",
            )

    def _domain(self) -> Domain:
        """Only on a circle do the sums stay valid as the window moves."""
        job = self.job
        if self.model:
            return self.model.mixture.domain
        if job.position:
            positions.check_size(job, positions.is_timed(job, job))
        return circle(period_length(job, job) or 24.0, True, job)

    def _carried_weights(self, domain: Domain) -> Array | None:
        """Return the weights of the profiles of the approved model or the previous run, if they still serve."""
        for model in (self.model, None if self.job.refit or not self.previous else self.previous.model):
            if model and model.blend and model.mixture.domain.clock_days == domain.clock_days:
                return model.blend.weights
        return None

    def _holidays(self) -> tuple[Array, list[Notice]]:
        given = self.job.holidays
        return read_holidays(given, self.job.part(Reading)) if given else (np.zeros(0, np.int64), [])

    @cached_property
    def _sibling(self) -> Run | None:
        is_another = self.past.sibling != self.past.previous
        return self.history.read(self.past.sibling) if self.past.sibling and is_another else None

    def _earlier_nights(self, previous: Earlier | None, data: Reduced) -> Iterator[Earlier]:
        """Yield the previous one, and then the sibling, which is read only if it is asked for."""
        if previous:
            yield previous
        if self._sibling:
            yield Earlier(self._sibling, data)

    def _reduce(self, session: Session, plan: Plan, domain: Domain) -> tuple[Reduced, State]:
        job = self.job
        needs_weeks = bool(session.diary) and session.blend_weights is None
        with session.stopwatch.stage("reduce"):
            try:
                if job.position and not self.model:
                    box = _box(session, job, plan, self.previous or self._sibling)
                    domain = positions.placed(domain, box, job.geographic, positions.is_timed(job, job), job)
                box_is_found = not (job.box or self.model)
                state = State(f"{self.history.out}/state", replace(plan, place=domain.place), domain, box_is_found)
                data = session.read(lambda source: state.reduce(session.executor, source, job.rebuild), needs_weeks)
            except NoEvents as error:
                hint = "" if job.as_of else " The window ends today, unless you give --as-of."
                raise HeldBack(f"Nothing was published. {error}{hint}") from None
            if not self.past.filling_in:  # an older date leaves tomorrow's state alone
                state.commit(self.confirm_lock)
            if needs_weeks and days_held_out(data):
                data = replace(data, account=replace(data.account, weeks=_read_weeks(session, state.plan, data.domain)))
        return data, state

    def _build(self, session: Session, days: Days, state: State, notices: list[Notice]) -> Run:
        """Return tonight's run, with its gates' verdicts and these further notices."""
        job, data, previous = self.job, days.data, self.previous
        judged = gates.judge_days(days, previous, job)
        alerts, incidents = self._watch(session, days)
        if judged.thin and len(data) < job.ks[0]:
            looks = newest_day(days, alerts, state.files_by_day)
            named = [] if job.no_ids else with_gaps(incidents.table, alerts.table, alerts.drawn, NAMED)
            raise HeldBack(
                f"Nothing was published, because {judged.reasons[0]}. {looks} Run again once the data are whole. "
                f"{told(named, ' / '.join(job.id), incidents.counts, True, Words.of_nouns(job.nouns))}"
            )
        before = Earlier(previous, data) if previous else None
        if self.model:
            placement, fit, kept_incumbent = self._apply_model(session, data, self.model), Section(), False
        else:
            placement, fit, kept_incumbent = self._fit_clusters(session, data, before)

        changed = changes.find_changes(placement, before)
        steady_columns, steady = steady_clusters(placement, None if self._takes_other_model else before)
        strangers = gates.other_members(days, self._earlier_nights(before, data))
        reasons = [*judged.reasons, *filter(None, (self._mass_move(changed), strangers))]
        night = Night(
            as_of=self.as_of.isoformat(),
            previous=self.past.previous,
            filled_in=self.past.filling_in,
            held_back=bool(reasons) and not job.force,
            gates=reasons,
            daily_events=judged.daily,
            daily_silent=judged.silent,
            kept_incumbent=kept_incumbent,
            changes=changed.totals,
            steady=steady,
            alerts=dict.fromkeys(KINDS, 0) | Counter(alerts.table["kind"].to_pylist()),
            incidents=incidents.counts,
            covers=iso_dates(days.numbers[days.recent[[0, -1]]]),
            sizes=changes.sizes_over_nights(placement, self.as_of.isoformat(), steady["sizes"], previous),
            state=state.report,
        )
        if judged.reasons:
            night["newest_day"] = newest_day(days, alerts, state.files_by_day)
        fate = "Held back" if night["held_back"] else "Let through by --force"
        section = Section(
            summary={"nightly": night},
            notices=[*judged.notices, *notices, *(Notice("gate", f"{fate}: {why}.") for why in reasons)],
            diagnostics={"alerts": plain(alerts.drawn)},
            tables={"alerts": alerts.table, "incidents": incidents.table},
            columns=[steady_columns],
            rows={"changes": changed.rows},
        )
        return session.build(placement, [fit, section], previous.summary["groups"] if previous else ())

    def _mass_move(self, changed: changes.Changes) -> str | None:
        k_changed = bool(self.previous and self.previous.summary["settings"]["k"] != self.job.k)
        return gates.mass_move(changed, k_changed, 1 if self._expects_moves else self.job.max_moved)

    @property
    def _expects_moves(self) -> bool:
        """Whether a person has asked for other clusters, or the previous run's cannot be fitted any more."""
        if self.model:
            return self._takes_other_model
        return self.job.refit or bool(self.previous and has_retired_kind(self.previous))

    @property
    def _takes_other_model(self) -> bool:
        """Whether --model brings groups that are not the previous run's, so that moves mean nothing."""
        return bool(self.model and self.previous and not is_same_model(self.previous, self.model))

    def _apply_model(self, session: Session, data: Reduced, model: SavedModel) -> Placement:
        self.next_number = max(self.history.next_number(), max(model.mixture.names) + 1)
        return session.apply_model(suited(model, data, self.job.part(Reading)), model)

    def _watch(self, session: Session, days: Days) -> tuple[Alerts, Incidents]:
        with session.stopwatch.stage("alerts"):
            watch = Watch(days)
            alerts = find_alerts(watch, self.previous)
            incidents = find_incidents(watch, alerts.cases, self.previous)
        self.status.alerts = len(alerts.table)
        self.status.incidents = incidents.counts
        return alerts, incidents

    def _fit_clusters(self, session: Session, data: Reduced, before: Earlier | None) -> tuple[Placement, Section, bool]:
        """Fit and number the clusters. Also return how the fit went, and whether it carried the previous one on."""
        job = self.job
        incumbent, notices = incumbent_of(self.previous, job, data.domain)
        with session.stopwatch.stage("fit"):
            checkpoint = session.checkpoint(data, f"{self.history.out}/state/checkpoint")
            settings = job.part(Choosing), job.part(Fitting)
            result = cluster(data, *settings, checkpoint, incumbent, will_be_carried_on=True)
            earlier = self._earlier_nights(before, data)
            model, self.next_number = number_clusters(result.model, earlier, self.history.next_number())
        placement = session.apply_model(data, model)
        return placement, clustering_section(placement, result) + Section(notices=notices), result.kept_incumbent

    def _publish(self, session: Session, run: Run, state: State) -> Outcome:
        history, night = self.history, run.summary["nightly"]
        held = night["held_back"]
        self.confirm_lock()
        if not held:
            history.reserve_numbers(self.next_number)
        name = history.new_name("held" if held else "runs", self.as_of)
        run = session.save(run, f"{history.out}/{name}")
        outcome = Outcome(run)
        self.status.run = name
        state.clear_stale(self.confirm_lock)
        if held:
            raise HeldBack(
                f"{held_back(night)} {next(of_night(run))} The run is in {history.out}/{name} to look at.",
                run,
            )
        if self.past.filling_in:
            outcome.notes.append(f"latest.json stays at {history.published()}, which is for a later date.")
        else:
            self.confirm_lock()
            history.publish(name)
            log.info("published %s", name, extra={"run": name})
        self.status.message = " ".join(of_night(run))
        return outcome


def _read_weeks(session: Session, plan: Plan, domain: Domain) -> Weeks | None:
    """Read the window once more for a sample's odd and even weeks, which the state does not keep apart."""
    window = Window(start=describe_moment(plan.start, True), end=describe_moment(plan.end, True))
    return reduce_source(session.executor, session.source, plan.reading, window, domain, session.diary).account.weeks


def _box(session: Session, job: NightlyJob, plan: Plan, earlier: Run | None) -> Box:
    """The first night's box is kept, or no sum could be. --rebuild takes a new one from the data."""
    if job.box:
        return job.box
    if earlier and not job.rebuild and earlier.model.reading.position == job.position:
        place = earlier.model.mixture.domain.place
        if place and place.geographic == job.geographic:
            return place.box
    return session.retry_if_files_change(lambda source: found_box(session.executor, source, plan))
