"""A night keeps the previous night's recipe, k, numbers and names, unless a person decides otherwise."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import HeldBack, InputError, load_model, load_run, run_job
from tests.analysis import populations
from tests.helpers import write
from tests.nightly.nights import date, day_of_events, stores, write_days
from tests.nightly.shops import codes

pytestmark = pytest.mark.usefixtures("scratch")
KINDS = Path(__file__).parent.parent / "runs/examples/4/kinds"


def night(day, events="events", **options):
    options = {"id": "store", "time": "ts", "last": "7d", "no_report": True} | options
    return run_job("nightly", events, as_of=date(day), out="out", **options)


def recipe(run):
    return run.model.model_.recipe


def moved(run):
    changes = run.summary["nightly"]["changes"]
    return changes["moved"] / changes["shared"]


def names(run):
    return {group["name"]: group["short_name"] for group in run.summary["groups"]}


def test_customers_with_habits_do_not_flip():
    """Simulated. They have no groups, so many cuts are about as good, and each night has a thirtieth of new events."""
    rng = np.random.default_rng(0)
    rates = populations.with_habits(rng, np.tile(populations.DAYTIME, (900, 1)), 0.4)
    counts = rng.multinomial(populations.volumes(rng, 900, 18), rates / rates.sum(axis=1, keepdims=True)).ravel()
    store, cell = np.divmod(np.repeat(np.arange(len(counts)), counts), populations.CELLS)
    minutes = 1440 * rng.integers(35, size=len(cell)) + 10 * (cell + rng.random(len(cell)))
    write("events/all.parquet", store=store, ts=pd.Timestamp(date(0)) + pd.to_timedelta(minutes, "min"))
    first, *later = (night(day, last="30d", k=3, basis=24) for day in range(30, 35))
    assert {recipe(run) for run in later} == {recipe(first)}
    assert max(map(moved, later)) < 0.06
    assert all(names(run) == names(first) for run in later)


def test_a_new_group_is_told_of_and_taken_up_only_by_refit():
    write_days("events", range(7), stores(0, 4))
    first = night(7)
    write_days("events", range(9), stores(0, 4, 5))
    kept = night(8, force=True)
    assert (first.summary["k"], kept.summary["k"], kept.summary["selection"]["k"]) == (2, 2, 2)
    assert "refit_due" in codes(kept) and "refit_due" not in codes(first)

    refitted = night(8, refit=True)
    assert refitted.summary["k"] == 3 and "refit_due" not in codes(refitted)
    before, after = (run.assignments.set_index("store").cluster for run in (first, refitted))
    assert after[before.index].equals(before) and names(first).items() <= names(refitted).items()
    assert (night(9).summary["k"], codes(load_run("out")).count("refit_due")) == (3, 0)


def test_a_changed_setting_is_a_decision_and_is_remembered():
    write_days("events", range(9), stores(0, 4, 5))
    night(7, k=2)
    changed = night(8, k=3)
    assert (changed.summary["k"], "fitted_afresh" in codes(changed)) == (3, True)
    assert night(9).summary["settings"]["k"] == "3"


def test_a_night_that_is_held_for_moves_does_not_blame_the_data():
    write_days("events", range(7), stores(0, 4))
    night(7, k=2, last="1d")
    swapped = dict(zip(stores(0, 4), [0, 4] * 8, strict=True))
    write("events/day-007.parquet", day_of_events(7, swapped))
    with pytest.raises(HeldBack, match="moved to another cluster") as held:
        night(8, last="1d", min_day_share=0, max_silent=1)
    assert "whole" not in str(held.value) and "--force" in str(held.value)
    assert "moved to another cluster" in held.value.run.report()


@pytest.mark.parametrize(
    ("old", "kind", "is_auto"),
    [
        ("paper", "groups", False),
        ("groups", "groups", True),
        ("segments", "segments", True),
        ("mix", "mix", True),
        ("joined", "groups", True),
        ("clumps", "groups", True),
    ],
)
def test_a_folder_of_version_4_carries_on_with_its_own_settings(old, kind, is_auto):
    shutil.copytree(KINDS / old, "out")
    before = load_run("out")
    given = {name: before.summary["settings"][name] for name in ("k", "mark", "basis", "refine")}
    run = night(8, KINDS / old / "events.parquet", **given, max_silent=1)
    assert (recipe(run).kind, recipe(run).validated, recipe(run).by) == (
        kind,
        is_auto,
        before.summary["settings"]["by"],
    )
    if old in ("joined", "clumps"):
        assert "fitted_afresh" in codes(run)
        before, run = run, night(9, KINDS / old / "events.parquet", **given, max_silent=1, force=True)
    assert "fitted_afresh" not in codes(run) and names(run) == names(before)
    assert moved(run) < 0.1


def test_an_approved_model_places_members_and_is_never_fitted(monkeypatch):
    write_days("events", range(9), stores(0, 4, 5))
    Path("names.csv").write_text("cluster,name\n0,Approved\n")
    job = {"id": "store", "time": "ts", "k": 3, "end": str(date(5)), "names": "names.csv"}
    approved = run_job("cluster", "events", out="approved", **job)
    night(7, k=2)
    monkeypatch.setattr("nhpp_dask.model.em._round", None)

    for day in (8, 9):
        run = run_job("nightly", "events", model="approved", last="7d", as_of=date(day), out="out")
        assert run.assignments.cluster.equals(approved.assignments.cluster)
        assert run.assignments.steady_cluster.equals(approved.assignments.cluster)
        assert names(run) == names(approved) and names(run)[0] == "Approved"
    assert (run.summary["nightly"]["state"]["files_read"], moved(run)) == (1, 0)
    np.testing.assert_array_equal(load_model("out").rate([9, 18]), approved.model.rate([9, 18]))
    with pytest.raises(HeldBack, match="cut short"):
        run_job("nightly", "events", model="approved", last="7d", as_of=date(10), out="out")
    assert json.loads(Path("out/status.json").read_text())["state"] == "held"


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [({}, {"k": 2}, "leave -k out"), ({}, {"refit": True}, "leave --refit out"), ({"period": "none"}, {}, "a period")],
)
def test_an_approved_model_refuses_what_it_would_ignore(fitted, given, message):
    write_days("events", range(7), stores(0, 4))
    run_job("cluster", "events", id="store", time="ts", k=2, out="approved", no_report=True, **fitted)
    with pytest.raises(InputError, match=message):
        night(7, model="approved", **given)
