"""The examples in jobs/, at small size."""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from nhpp_dask.simulate import Chain
from tests.helpers import ROOT, summary, write
from tests.nightly.nights import published
from tests.processes import Process


@pytest.fixture
def jobs(cli):
    shutil.copytree(ROOT / "jobs", "jobs")
    cli("simulate retail --out out/simulated --observations 60 --events 120000")


def test_laptop(cli, jobs):
    cli("run jobs/laptop.toml -k 5:7")
    assert summary("out/laptop")["selection"]["k"] == 6


def test_drivers(cli, jobs):
    cli("simulate drivers --out out/city --observations 80 --events 16000")
    cli("run jobs/drivers.toml --labels out/city/labels.csv -k 3:5")
    assert (summary("out/drivers")["k"], summary("out/drivers")["accuracy"]) == (4, 1)


def test_marks(cli, jobs):
    """Stores vary in their mix far more than in their hours, and the kinds are still found whole."""
    cli("simulate till --out out/shop")
    cli("run jobs/marks.toml -k 2:5 --no-report")
    found = summary("out/marks")
    assert [group["size"] for group in found["groups"]] == [30] * 4
    assert sorted(found["marks"]) == ["counter", "delivery", "kiosk"] and "sees" not in found["chosen"]


def test_compare(cli, jobs):
    cli("simulate till --out out/shop")
    assert "whose Setting is" in cli("run jobs/compare.toml").out
    assert summary("out/compare")["value"]["total"] == pytest.approx(pd.read_csv("out/shop/till.csv").Price.sum())
    periods = "--before 2025-01-06/2025-01-20 --after 2025-01-20/2025-02-03"
    cli(f"compare out/shop/till.csv --model out/compare {periods} --out b")
    assert summary("b")["comparison"]["flows"] == summary("out/compare")["comparison"]["flows"]


def test_nightly(cli, jobs):
    cli("run jobs/nightly.toml --as-of 2025-02-03")
    assert summary(published("out/nightly"))["observations"] == 60


def test_cross_validation(cli, jobs):
    cli("run jobs/cross-validation.toml --repeats 2")
    assert summary("out/cross-validation")["accuracy"] > 0.95


def test_nationwide(cli, jobs):
    rows = pd.read_parquet("out/simulated/events", columns=["store", "ts"])
    write("tills/a.parquet", rows.assign(basket=rows.index))
    pd.DataFrame({"store": rows.store.unique(), "timezone": "America/Chicago"}).to_csv("stores.csv", index=False)
    cli("run jobs/nationwide.toml tills --roster stores.csv --out run -k 6 --no-report")
    assert (summary("run")["rows_read"], summary("run")["k"]) == (len(rows), 6)


def test_the_papers_experiments(tmp_path):
    """With simulated stations in Hubway's layout."""
    chain = Chain(44, 6000, kinds=3, volume_spread=0)
    trips = next(chain.day(0, 1)).to_pandas().rename(columns={"store": "station", "ts": "starttime"})
    casual = dict(zip(chain.names.to_pylist(), 0.1 + 0.3 * (chain.kind == 1) + 0.1 * (chain.kind == 2), strict=True))
    trips["usertype"] = (trips.index % 10 < 10 * trips.station.map(casual)).map({True: "Customer", False: "Subscriber"})
    script = [sys.executable, ROOT / "jobs/paper/reproduce.py", "--out", tmp_path, "--repeats", 1]
    with Process([*script, "--trips", write(tmp_path / "trips.parquet", trips)]) as run:
        run.ends_with(0)
    results = Path(tmp_path, "results.md").read_text()
    assert "| paper3 | 1.000 | 1.000 |" in results
    assert "Hubway trips, 44 stations" in results
    assert len(list(tmp_path.glob("*.png"))) == 10


def test_the_examples_use_only_the_public_names():
    for path in (ROOT / "jobs").rglob("*.py"):
        assert not re.search(r"nhpp_dask\.", path.read_text()), path
