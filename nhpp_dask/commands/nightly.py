"""`nightly`: update the reduction, recluster, keep the numbers, check the gates, write the run, switch the pointer."""

import datetime as dt
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhpp_dask import storage
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.cluster import record_clustering
from nhpp_dask.commands.session import Session, open_session
from nhpp_dask.errors import HeldBack
from nhpp_dask.events import positions
from nhpp_dask.events.clock.zones import zone_info
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.window import circle, edge, period_length
from nhpp_dask.model.bases.place import Box
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.ensemble import Model
from nhpp_dask.nightly import changes, gates, lock
from nhpp_dask.nightly.history import History
from nhpp_dask.nightly.matching import comparable, match_clusters
from nhpp_dask.nightly.silence import falling_silent
from nhpp_dask.nightly.state import State
from nhpp_dask.progress import log
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.settling import NoEvents, found_box
from nhpp_dask.runs.folder import check_writable
from nhpp_dask.runs.run import Run
from nhpp_dask.settings.jobs import NightlyJob
from nhpp_dask.settings.model import Fitting
from nhpp_dask.settings.reading import Reading
from nhpp_dask.settings.values import k_values, microseconds


def run_nightly(job: NightlyJob, connect: Connect) -> Outcome:
    out, reading = storage.absolute(job.out), job.part(Reading)
    as_of = job.as_of or dt.datetime.now(zone_info(job.timezone) if job.timezone else None).date()
    end = edge(as_of.isoformat(), 0, True, reading)
    plan = replace(Plan.of(reading), start=end - microseconds(job.last), end=end, attendance=True)
    # Only on a circle do the sums stay valid as the window moves.
    domain = circle(period_length(reading, job) or 24.0, True, job)
    if reading.position:
        positions.check_size(job, positions.is_timed(reading, job))
    history = History(out)
    check_writable(out)
    with lock.hold(out) as confirm_lock, open_session(job, connect) as session:
        return _night(session, job, as_of, history, plan, domain, confirm_lock)


def _night(
    session: Session,
    job: NightlyJob,
    as_of: dt.date,
    history: History,
    plan: Plan,
    domain: Domain,
    confirm_lock: Callable[[], None],
) -> Outcome:
    with storage.optional("What a killed run left could not be cleared away"):
        history.sweep()
    past = history.seen_from(as_of)
    with session.stopwatch.stage("reduce"):
        try:
            if job.position:
                domain = positions.placed(
                    domain, _box(session, job, plan, past.standing), bool(job.lon), positions.is_timed(job, job), job
                )
            state = State(f"{history.out}/state", replace(plan, place=domain.place), domain)
            data = session.reading(lambda source: state.reduce(session.executor, source, job.rebuild))
        except NoEvents as error:
            raise HeldBack(f"Nothing was published. {error}") from None
        if not past.filling_in:  # an older date leaves tomorrow's state alone
            state.commit(confirm_lock)
    standing = None if past.filling_in else past.standing
    daily, silent = gates.daily_events(data.account.tally.days, as_of), falling_silent(data, state.plan)
    published = past.standing.summary["nightly"] if past.standing else {}
    verdicts = [
        gates.thin_day(daily, published["daily_events"] if standing else None, job.min_day_share),
        gates.new_gaps(data.account.gaps, daily, published.get("daily_events"), job.max_gap_days),
        gates.mass_silence(silent, published.get("daily_silent"), job.max_silent),
    ]
    if verdicts[0] and len(data) < k_values(job.k)[0]:
        raise HeldBack(f"Nothing was published, because {verdicts[0]}. Run again once the data are whole.")

    incumbent = past.standing.model if past.standing else None
    if incumbent and not (incumbent.mixture.by == job.by and comparable(incumbent.mixture.domain, domain)):
        incumbent = None
    if incumbent and not domain.basis.resembles(incumbent.mixture.domain.basis):
        incumbent = None
    with session.stopwatch.stage("fit"):
        checkpoint = session.checkpoint(data, f"{history.out}/state/checkpoint")
        result = cluster(data, k_values(job.k), job.select, job.part(Fitting), checkpoint, incumbent)
        model, next_number = _numbered(data, result.model, past.standing, history.next_number())
    run, _ = session.describe(data, model, fitted=True)
    record_clustering(run, result)
    state.clear_stale(confirm_lock)

    run.tables["changes"], totals = changes.compare(run, past.baseline)
    if standing:
        moves = (run.tables["changes"], totals) if past.baseline is standing else changes.compare(run, standing)
        verdicts.append(gates.mass_move(*moves, standing.summary["settings"]["k"] != job.k, job.max_moved))
    reasons = [reason for reason in verdicts if reason]
    held = bool(reasons) and not job.force
    run.summary["warnings"] += [f"{'Held back' if held else 'Let through by --force'}: {why}." for why in reasons]
    run.summary["nightly"] = {
        "as_of": as_of.isoformat(),
        "previous": past.baseline_name,
        "held_back": held,
        "gates": reasons,
        "daily_events": daily,
        "daily_silent": silent,
        "kept_incumbent": result.kept_incumbent,
        "changes": totals,
        "sizes": changes.sizes_over_nights(run, as_of.isoformat(), past.baseline),
        "state": state.report,
    }
    confirm_lock()
    if not held:
        history.reserve_numbers(next_number)
    name = history.new_name("held" if held else "runs", as_of)
    outcome = Outcome(session.save(run, f"{history.out}/{name}"))
    if held:
        raise HeldBack(
            f"The run was not published, because {' and '.join(reasons)}. It is in {history.out}/{name} to look at. "
            "Run again once the data are whole. If they are right as they are, --force publishes the run.",
            run,
        )
    if not past.filling_in:
        confirm_lock()
        history.publish(name)
        log.info("published %s", name)
    else:
        outcome.notes.append(f"latest.json stays at {history.latest()}, which is for a later date.")
    if job.keep:
        with storage.optional("Old runs are left for the next run to prune"):
            history.prune(job.keep, name)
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
        and place.geographic == bool(job.lon)
        and not job.rebuild
    ):
        return place.box
    return session.reading(lambda source: found_box(session.executor, source, plan))


def _numbered(data: Reduced, model: Model, latest: Run | None, next_number: int) -> tuple[Model, int]:
    """The model with the last run's numbers where clusters carry on, and the next number that has never been used."""
    mixture, numbers = model.mixture, dict[int, int]()
    if latest:
        old = latest.model.mixture
        before = changes.clusters_of(latest, data.keys)
        was_in = np.where(before >= 0, np.searchsorted(old.names, before), -1)
        is_in = posterior_of(data, model).labels
        numbers = {index: old.names[match] for index, match in match_clusters(old, mixture, was_in, is_in).items()}
        next_number = max(next_number, max(old.names) + 1)
    for index in range(len(mixture.names)):
        if index not in numbers:
            numbers[index], next_number = next_number, next_number + 1
    order = sorted(numbers, key=numbers.__getitem__)
    return model.reordered(order, [numbers[index] for index in order]), next_number
