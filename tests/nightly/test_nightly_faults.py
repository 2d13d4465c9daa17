"""Real processes, killed at each stage of a night."""

import resource
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import summary, table
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days
from tests.processes import driver, dying, hooked, survives_a_worker

STAGES = {
    "reading": dying("nhpp_dask.reduction.pipeline", "shuffle_partials"),
    "before the manifest": dying("nhpp_dask.nightly.state", "State.commit"),
    "clearing old state": dying("nhpp_dask.storage", "remove", after=True),
    "fitting": dying("nhpp_dask.analysis.clustering.incumbent", "refit"),
    "writing the run": dying("os", "fsync", 8),
    "before the pointer": dying("nhpp_dask.nightly.history", "History.publish"),
    "pruning": dying("nhpp_dask.nightly.history", "History.prune"),
}


@pytest.fixture
def second_night(cli):
    """The command for it, after a good first night. The undisturbed outcome is in `expected`."""
    write_days("events", range(8), stores(0, 1, 4))
    cli(f"nightly events {NIGHTLY} -k 3 --as-of {date(7)} --out out")
    shutil.copytree("out", "expected")
    line = f"nightly events {NIGHTLY} -k 3 --as-of {date(8)} --keep 5"
    cli(line, "--out", "expected")
    return f"{line} --out out"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_recovers(cli, line):
    cli(line)
    assert summary(published())["nightly"]["as_of"] == str(date(8))
    pd.testing.assert_frame_equal(table(published()), table(published("expected")), rtol=1e-6)
    assert not list(Path("out").rglob("*.draft"))


@pytest.mark.parametrize("stage", STAGES)
def test_sigkill_leaves_the_published_run_whole(cli, cluster, second_night, tmp_path, stage):
    first, before = published(), contents(published())
    with driver(second_night, "--scheduler", cluster.address, env=hooked(tmp_path / "hook", STAGES[stage])) as run:
        run.ends_with(-signal.SIGKILL)
    assert contents(first) == before
    assert (published() == first) == (stage != "pruning")
    assert contents(published()).keys() == before.keys()
    assert_recovers(cli, second_night)


@pytest.mark.parametrize("room", [100, 20_000], ids=["for the state", "for the run"])
def test_a_disk_with_no_room_does_too(cli, cluster, second_night, room):
    """A limit on file size makes writes fail part-way, as a full disk does."""
    first, before = published(), contents(published())

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room + 2000, room + 2000))

    with driver(second_night, "--quiet", "--scheduler", cluster.address, preexec_fn=limit) as run:
        assert "Check the disk" in run.ends_with(1)
    assert (published(), contents(first)) == (first, before)
    assert_recovers(cli, second_night)


def test_a_worker_lost_in_the_fit_is_made_up_for_from_the_old_state(second_night, tmp_path):
    survives_a_worker(
        tmp_path / "hook", dying("nhpp_dask.model.likelihoods.poisson", "Poisson.statistics"), second_night
    )
    assert table(published()).cluster.equals(table(published("expected")).cluster)
    manifest = Path("out/state/manifest.json").read_text()
    assert all(part.name in manifest for part in Path("out/state/parts").iterdir())
