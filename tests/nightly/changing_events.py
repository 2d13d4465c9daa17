"""A state machine that changes the events between nights, and compares each night's sums with a fresh reading."""

import os
import tempfile
from contextlib import chdir
from pathlib import Path

import dask.config
import numpy as np
import pandas as pd
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from nhpp_dask import run_job
from nhpp_dask.nightly import event_list, totals
from nhpp_dask.nightly.state import State
from tests.helpers import assert_same, reduced
from tests.nightly.nights import date

DAYS = 5
MEMBERS = 12
# With this basis a member gets a dense row from nine events, so the members of "mixed" days lie on both sides of that.
BASIS = {"basis": 8, "refine": 2}
EVENTS_A_DAY = {
    "timetable": lambda rng: np.full(MEMBERS, 2),
    "mixed": lambda rng: rng.poisson(np.arange(MEMBERS) / 3),
    "busy": lambda rng: np.full(MEMBERS, 60),
    "few members": lambda rng: np.r_[rng.integers(1, 200), 1, np.zeros(MEMBERS - 2, int)],
}
KINDS_OF_DAY = st.sampled_from(list(EVENTS_A_DAY))
DAYS_BACK = st.integers(1, DAYS + 1)


def simulated_day(day, kind, version=0):
    rng = np.random.default_rng([day, version])
    store = np.repeat(np.arange(MEMBERS), EVENTS_A_DAY[kind](rng))
    seconds = day * 86400 + rng.integers(86400, size=len(store))
    columns = {
        "store": store + 10,
        "ts": (pd.Timestamp(date(0)) + pd.to_timedelta(seconds, "s")).as_unit("us"),
        "channel": np.where(np.arange(len(store)) % 2, "web", "app"),
        "amount": rng.integers(10, 100, len(store)),
        "n": rng.integers(1, 4, len(store)),
    }
    return pd.DataFrame(columns)


class Files:
    """A CSV file for each day. One that is replaced keeps its modification time."""

    def __init__(self):
        self.options = {"events": "events"}
        Path("events").mkdir()

    def put(self, day, events):
        path = Path(f"events/{day:02}.csv")
        events.to_csv(path, index=False)
        os.utime(path, (10**9, 10**9))

    def touch(self, day):
        Path(f"events/{day:02}.csv").touch()


class Table:
    """The table `sales` of a `tests.databases.stores.Store`."""

    def __init__(self, store):
        self.store, self.options = store, {"events": store.url, "table": "sales"}
        store.execute("DROP TABLE IF EXISTS sales")
        store.load(simulated_day(0, "timetable"))

    def put(self, day, events):
        self.store.execute(f"DELETE FROM sales WHERE ts >= '{date(day)}' AND ts < '{date(day + 1)}'")
        if len(events):
            self.store.load(events)

    def touch(self, day):
        self.store.execute(f"UPDATE sales SET n = n WHERE ts >= '{date(day)}' AND ts < '{date(day + 1)}'")


def check_nights_in_any_order(monkeypatch, make_source, reading, stories):
    reductions, reduce = [], State.reduce
    monkeypatch.setattr(State, "reduce", lambda *arguments: reductions.append(reduce(*arguments)) or reductions[-1])
    monkeypatch.setattr(event_list, "LEAST_IN_PIECE", 8)

    class Nights(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.folder = chdir(tempfile.mkdtemp(dir="."))
            self.folder.__enter__()
            self.source = make_source()
            self.days, self.versions, self.nights, self.today = {}, 0, 0, DAYS + 1
            self.block_bytes = 2**25

        def teardown(self):
            self.folder.__exit__()

        @initialize(kind=KINDS_OF_DAY)
        def first_nights(self, kind):
            monkeypatch.setattr(totals, "OPENING_BYTES", 2**16)
            self.kind = kind
            for day in range(self.today):
                self.put(day, simulated_day(day, kind))
            self.check_night()
            self.next_night(None)

        @rule(kind=st.none() | KINDS_OF_DAY)
        def next_night(self, kind):
            self.put(self.today, simulated_day(self.today, kind or self.kind))
            self.today += 1
            self.check_night()

        @rule(back=DAYS_BACK)
        def touch(self, back):
            self.source.touch(self.today - back)
            self.check_night()

        @rule(back=DAYS_BACK, kind=st.none() | KINDS_OF_DAY)
        def replace_a_day(self, back, kind):
            self.versions += 1
            self.put(self.today - back, simulated_day(self.today - back, kind or self.kind, self.versions))
            self.check_night()

        @rule(back=DAYS_BACK)
        def correct_in_place(self, back):
            """The same rows and bytes, with other owners and amounts."""
            events = self.days[self.today - back]
            self.put(self.today - back, events.assign(store=np.roll(events.store, 3), amount=109 - events.amount))
            self.check_night()

        @rule(member=st.integers(11, 9 + MEMBERS))
        def erase_a_member(self, member):
            for day, events in self.days.items():
                self.put(day, events[events.store != member])
            self.check_night()

        @rule(opening=st.sampled_from([0, 2**8, 2**16]), block_bytes=st.sampled_from([2**9, 2**25]))
        def change_what_pays(self, opening, block_bytes):
            """This decides whether totals are kept and used, and whether lists are stored in pieces."""
            monkeypatch.setattr(totals, "OPENING_BYTES", opening)
            self.block_bytes = block_bytes
            self.next_night(None)

        def put(self, day, events):
            self.days[day] = events
            self.source.put(day, events)

        def check_night(self):
            options = dict(self.source.options)
            options |= {"id": "store", "time": "ts", "k": 1, "last": f"{DAYS}d", "force": True, "no_report": True}
            with dask.config.set({"nhpp.block-bytes": self.block_bytes}):
                events = options.pop("events")
                run = run_job("nightly", events, as_of=date(self.today), out="out", **options, **BASIS, **reading)
            self.nights += 1
            # A rebuild would give the right sums, and so hide a fault.
            assert self.nights == 1 or not run.summary["nightly"]["state"]["rebuilt_because"]

            window = pd.concat([self.days[day] for day in range(self.today - DAYS, self.today)])
            weights = window.n if "count" in reading else pd.Series(1, window.index)
            found = run.assignments.set_index("store")
            assert found.events.to_dict() == weights.groupby(window.store).sum().to_dict()
            if "value" in reading:
                assert found.value.to_dict() == window.groupby("store").amount.sum().to_dict()
            fresh = {name: column for name, column in reading.items() if name != "value"}
            fresh |= {"n_basis": BASIS["basis"], "refine": BASIS["refine"]}
            assert_same(reductions[-1], reduced(window, start=date(self.today - DAYS), end=date(self.today), **fresh))

    unshrunk = [Phase.generate]  # shrinking a story takes minutes
    run_state_machine_as_test(Nights, settings=settings(max_examples=stories, stateful_step_count=8, phases=unshrunk))
