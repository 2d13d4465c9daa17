"""Many customers with few events each, whose files the state keeps as lists in pieces."""

import json
import os
from pathlib import Path

import dask.config
import numpy as np
import pandas as pd
import pytest
from distributed import Client

from nhpp_dask import run_job
from nhpp_dask.nightly import event_list, totals
from nhpp_dask.nightly.state import State
from tests.helpers import assert_same, reduced, write
from tests.nightly.nights import date

pytestmark = pytest.mark.usefixtures("scratch")
DAYS = 5
OPTIONS = {"id": "store", "time": "ts", "by": "shape", "k": 2, "last": f"{DAYS}d", "force": True, "no_report": True}


def deliver(day, rows=6000, unit="s", name=""):
    rng = np.random.default_rng([day, rows])
    customer = rng.integers(0, 4000, rows)
    hours = rng.normal(9 + 8 * (customer % 2), 1.5).clip(0, 23.9)
    ts = pd.Timestamp(date(day)) + pd.to_timedelta(hours, "h").floor(unit)
    more = {"n": rng.integers(0, 3, rows), "kind": rng.choice(["a", "b"], rows)}
    more |= {"x": rng.random(rows), "y": rng.random(rows)}
    write(f"events/{day}{name}.parquet", pd.DataFrame({"store": customer, "ts": ts, **more}))


def manifest():
    return json.loads(Path("out/state/manifest.json").read_text())


@pytest.fixture
def night(monkeypatch):
    """Runs one, and checks its reduction against one from scratch."""
    monkeypatch.setattr(event_list, "LEAST_IN_PIECE", 512)
    monkeypatch.setattr(totals, "OPENING_BYTES", 0)
    seen, real = [], State.reduce
    monkeypatch.setattr(State, "reduce", lambda *arguments: seen.append(real(*arguments)) or seen[-1])

    def run(day, block_bytes=2**17, **reading):
        with dask.config.set({"nhpp.block-bytes": block_bytes}):
            made = run_job("nightly", "events", as_of=date(day), out="out", **OPTIONS | reading)
        assert_same(seen[-1], reduced("events", start=date(day - DAYS), end=date(day), **reading))
        return made.summary["nightly"]

    return run


@pytest.mark.parametrize(
    "reading",
    [
        {},
        {"count": "n"},
        {"mark": "kind"},
        {"x": "x", "y": "y", "box": (0, 0, 1, 1), "basis": 4, "space_basis": 4, "refine": 1},
    ],
    ids=lambda reading: next(iter(reading), "plain"),
)
def test_lists_give_the_reduction_from_scratch_with_any_number_of_blocks(night, reading):
    for day in range(DAYS):
        deliver(day, unit=("s", "ms", "us")[day % 3])
    night(DAYS, **reading)
    assert {len(file["part"]["pieces"]) for file in manifest()["files"].values()} <= {4, 8}

    deliver(DAYS)
    deliver(3, rows=200, name="-late")
    assert night(DAYS + 1, block_bytes=2**15, **reading)["state"]["files_read"] == 2
    deliver(4, rows=5000)
    os.remove("events/2.parquet")
    assert night(DAYS + 1, block_bytes=2**25, **reading)["state"]["files_read"] == 1


def test_lists_are_taken_out_of_totals_exactly(night, monkeypatch):
    monkeypatch.setattr(totals, "OPENING_BYTES", 2**20)
    for day in range(DAYS + 1):
        deliver(day)
    night(DAYS)
    assert manifest()["totals"]
    first, again = night(DAYS + 1), night(DAYS + 1)
    assert first["daily_events"] == again["daily_events"] == {str(date(day + 1)): 6000 for day in range(DAYS)}


def test_the_days_are_counted_from_the_lists(night):
    for day in range(DAYS):
        deliver(day, rows=6000 + day)
    assert list(night(DAYS)["daily_events"].values()) == [6000 + day for day in range(DAYS)]


def test_a_damaged_piece_leads_to_a_rebuild(night):
    for day in range(DAYS + 1):
        deliver(day)
    night(DAYS)
    (name, *_), *_ = manifest()["files"][os.path.abspath("events/3.parquet")]["part"]["pieces"]
    Path("out/state/parts", name).write_bytes(b"damaged")
    assert "damaged" in night(DAYS + 1)["state"]["rebuilt_because"]


def test_sparse_events_are_kept_once_and_a_cluster_gives_the_same_nights(cluster):
    for day in range(DAYS + 1):
        deliver(day, rows=60_000)
        pd.read_parquet(f"events/{day}.parquet", columns=["store", "ts"]).to_parquet(f"events/{day}.parquet")
    with Client(cluster.address, set_as_default=False) as client, dask.config.set({"nhpp.block-bytes": 2**20}):
        for day in (DAYS, DAYS + 1):
            here = run_job("nightly", "events", as_of=date(day), out="here", **OPTIONS)
            there = run_job("nightly", "events", as_of=date(day), out="out", client=client, **OPTIONS)
            pd.testing.assert_frame_equal(there.assignments, here.assignments)

    def size(paths):
        return sum(path.stat().st_size for path in paths)

    assert not manifest()["totals"]
    assert size(Path("out/state/parts").iterdir()) < size(sorted(Path("events").iterdir())[1:])
