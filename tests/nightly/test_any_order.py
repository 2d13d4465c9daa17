"""Deliveries, nights, rollbacks and pruning in any order. Each night is checked against one made from scratch."""

import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.nightly.nights import date
from tests.nightly.shops import (
    SHOPS,
    assert_same_night,
    deliver,
    deliver_until,
    is_held,
    night,
    point_at,
    previous,
    shut,
    status,
    trade,
)

FIRST_NIGHT = 8
OPTIONS = {"last": "7d", "event_id": "receipt", "restarts": 1}
KEEP = st.sampled_from([None, None, 1, 2])
DAYS_BACK = st.integers(0, 3)


def published():
    return json.loads(Path("out/latest.json").read_text())["run"]


def from_scratch(day, name):
    """That night in a folder which has no state, and no run but the named one."""
    shutil.rmtree("fresh", ignore_errors=True)
    if name:
        kept = Path("out", name)
        shutil.copytree(kept if kept.exists() else Path("out/pruned", kept.name), Path("fresh", name))
        point_at(name, "fresh")
    return night(day, "fresh", **OPTIONS)


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = chdir(tempfile.mkdtemp(dir="."))
        self.folder.__enter__()
        self.today = FIRST_NIGHT
        self.built_on = {}  # for each run that was written, its previous one
        self.thin_weekdays = set()  # a later night may have published such a day, and then it is the measure
        self.newest = None  # the newest date that was tried, and how it ended

    def teardown(self):
        self.folder.__exit__()

    @initialize()
    def first_night(self):
        deliver_until(FIRST_NIGHT)
        self.run(FIRST_NIGHT, None)

    @rule(trouble=st.sampled_from(["none", "stop", "silence", "thin"]), shop=st.integers(0, SHOPS - 1), keep=KEEP)
    def next_night(self, trouble, shop, keep):
        day = self.today
        events = {"none": trade(day), "stop": shut(day, shop, 11), "silence": shut(day, shop), "thin": trade(day)[::4]}
        deliver(day, events[trouble])
        self.today += 1
        run = self.run(self.today, keep)
        if trouble == "thin":
            assert is_held(run) or day % 7 in self.thin_weekdays
            self.thin_weekdays.add(day % 7)

    @rule()
    def missed_night(self):
        deliver(self.today)
        self.today += 1

    @rule(back=DAYS_BACK)
    def deliver_whole(self, back):
        deliver(self.today - 1 - back)

    @rule(back=DAYS_BACK)
    def deliver_twice(self, back):
        name = f"events/{self.today - 1 - back:02d}"
        shutil.copy(f"{name}.parquet", f"{name}-again.parquet")

    @rule(back=DAYS_BACK, keep=KEEP)
    def retry_or_fill_in(self, back, keep):
        self.run(self.today - back, keep)

    @rule(data=st.data())
    def roll_back(self, data):
        point_at(f"runs/{data.draw(st.sampled_from(sorted(path.name for path in Path('out/runs').iterdir())))}")

    def run(self, day, keep):
        before = published() if self.built_on else None
        tries = sorted(f"runs/{path.name}" for path in Path("out/runs").glob(f"{date(day)}*"))
        run = night(day, keep=keep, **OPTIONS)
        name = "/".join(Path(run.folder).parts[-2:])
        self.built_on[name] = previous(run)

        before_date = before and before.removeprefix("runs/")[:10]
        filling_in = bool(before) and before_date > str(date(day))
        if before_date == str(date(day)):
            assert previous(run) == self.built_on[before]
        elif not filling_in:
            assert previous(run) == before
        elif tries:
            assert previous(run) == self.built_on[tries[-1]]
        assert published() == (before if filling_in or is_held(run) else name)
        assert_same_night(run, from_scratch(day, previous(run)))
        if keep:
            assert len({path.name[:10] for path in Path("out/runs").iterdir()}) <= keep + 2  # the published, and this

        if not filling_in and (not self.newest or str(date(day)) >= self.newest["as_of"]):
            self.newest = {"as_of": str(date(day)), "state": "held" if is_held(run) else "published", "run": name}
        return run

    @invariant()
    def the_status_is_true(self):
        assert {key: status()[key] for key in self.newest} == self.newest
        assert Path("out", published(), "summary.json").exists()


@pytest.mark.usefixtures("scratch")
def test_a_night_depends_on_its_window_and_its_previous_run_alone():
    unshrunk = [Phase.generate]  # shrinking a story takes five minutes
    run_state_machine_as_test(Nights, settings=settings(max_examples=5, stateful_step_count=16, phases=unshrunk))
