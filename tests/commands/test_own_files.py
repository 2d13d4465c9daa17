"""A run deletes or replaces only what a run recorded writing."""

import os
import shutil
import stat
import uuid
from pathlib import Path

import pytest

from nhpp_dask import InputError, load_run, storage
from nhpp_dask.runs import folder
from tests.helpers import ROOT, summary
from tests.nightly.nights import date
from tests.nightly.shops import deliver_until, night

LINE = "cluster events --id shop --time ts --period day --basis 12 -k 1 --out"
SIMULATE = "simulate retail --observations 6 --events 900 --out"


@pytest.fixture(autouse=True)
def events(in_scratch_folder):
    deliver_until(3)


@pytest.fixture(params=["disk", "store"])
def out(request):
    return storage.absolute("out") if request.param == "disk" else f"memory://bucket/{uuid.uuid4().hex}/out"


def plant(out, *names):
    """Returns a function that says whether these files of a user's are still as they were."""
    for name in names:
        storage.write_bytes(f"{out}/{name}", b"mine")
    return lambda: all(storage.read_bytes(f"{out}/{name}") == b"mine" for name in names)


def test_overwrite_deletes_what_the_last_run_wrote_and_nothing_else(cli, out):
    cli(LINE, out, "--profiles")
    spared = plant(out, "values.parquet", "folds.parquet/part-0", "notes.txt")
    cli(LINE, out, "--overwrite", "--no-report")
    assert not {"profiles.parquet", "report.html"} & set(storage.children(out))
    also_spared = plant(out, "profiles.parquet")
    cli(LINE, out, "--overwrite")
    assert spared() and also_spared()


@pytest.mark.parametrize("name", ["summary.json", "report.html", "rates.parquet/part-0", "member_counts.parquet"])
def test_a_file_in_the_way_is_refused_with_or_without_overwrite(cli, out, name):
    spared = plant(out, name)
    assert "is not empty" in cli(LINE, out, code=2).err
    assert f"{name} is in the way" in cli(LINE, out, "--overwrite", code=2).err
    assert spared() and storage.children(out) == [name.partition("/")[0]]


@pytest.mark.parametrize(
    "line",
    [
        "predict events --model out",
        "predict events --model link/model.json",
        "cluster events --id shop --time ts -k 1 --names out/groups.parquet",
        "cluster out/a*.parquet --id shop --time events -k 1",
    ],
)
def test_a_run_does_not_replace_its_own_input(cli, line):
    cli(LINE, "out")
    Path("link").symlink_to("out")
    before = summary("out")
    assert "which this run reads as" in cli(line, "--out", "out", "--overwrite", code=2).err
    assert summary("out") == before


def test_a_run_may_be_saved_beside_its_events(cli):
    cli(SIMULATE, "both")
    for _ in range(2):
        cli("cluster both/events --id store --time ts -k 1 --labels both/labels.csv --out both --overwrite")
    cli(SIMULATE, "both", "--overwrite")
    assert len(os.listdir("both/events")) == 28 and summary("both")["observations"] == 6


def test_a_folder_and_its_files_keep_their_permissions(cli):
    Path("out").mkdir()
    os.chmod("out", 0o2750)
    inode = os.stat("out").st_ino
    cli(LINE, "out")
    for name in ("assignments.csv", "report.html"):
        os.chmod(f"out/{name}", 0o600)
    cli(LINE, "out", "--overwrite")
    cli("report out")
    modes = [stat.S_IMODE(os.stat(f"out/{name}").st_mode) for name in ("", "assignments.csv", "report.html")]
    assert (modes, os.stat("out").st_ino) == ([0o2750, 0o600, 0o600], inode)


@pytest.mark.parametrize(
    ("line", "failing"), [(f"{LINE} URL --profiles", "model.json"), (f"{SIMULATE} URL", "labels.csv")]
)
def test_an_upload_that_never_finished_does_not_block_the_next(cli, monkeypatch, line, failing):
    def write(location, content, real=folder._write):
        if location.endswith(failing):
            raise OSError("cut off")
        real(location, content)

    out = f"memory://bucket/{uuid.uuid4().hex}"
    line = line.replace("URL", out)
    with monkeypatch.context() as patch:
        patch.setattr(folder, "_write", write)
        cli(line, code=1)
    assert len(storage.children(out)) > 1
    cli(line.removesuffix(" --profiles"))
    assert "profiles.parquet" not in storage.children(out)
    cli(line, code=2)


@pytest.mark.parametrize("example", ["1/nightly/runs/2025-01-09", "2/run", "4/nightly/runs/2025-01-09"])
def test_a_folder_of_an_earlier_release_takes_overwrite(cli, example):
    shutil.copytree(ROOT / "tests/runs/examples" / example, "out")
    cli("report out")
    spared = plant("out", "profiles.parquet")
    cli(LINE, "out", "--overwrite", "--no-report")
    cli(LINE, "fresh", "--no-report")
    assert spared() and set(os.listdir("out")) == {*os.listdir("fresh"), "profiles.parquet"}


@pytest.mark.parametrize("record", ["{", '{"format_version": 1, "finished": true, "files": ["../events/00.parquet"]}'])
def test_a_damaged_record_deletes_nothing(cli, record):
    cli(LINE, "out")
    Path("out/.nhpp-run.json").write_text(record)
    assert "is damaged" in cli(LINE, "out", "--overwrite", code=2).err
    assert Path("events/00.parquet").exists()


def test_report_leaves_a_page_that_is_not_a_report(cli):
    cli(LINE, "out", "--no-report")
    spared = plant("out", "report.html")
    assert "not a report" in cli("report out", code=2).err
    assert spared()


def test_simulate_replaces_only_simulated_files(cli, out):
    cli(SIMULATE, out)
    cli("simulate paper1 --overwrite --out", out)
    assert storage.children(f"{out}/events") == [f"quarter={number}" for number in range(1, 5)]
    spared = plant(out, "events/sales.csv")
    assert "events/sales.csv is in the way" in cli(SIMULATE, out, "--overwrite", code=2).err
    assert spared()


def test_simulated_data_without_a_record_are_known_by_their_labels(cli):
    cli(SIMULATE, "out")
    os.remove("out/.nhpp-data.json")
    cli("simulate paper1 --overwrite --out out", code=2)
    cli(SIMULATE, "out", "--overwrite")


def test_the_demo_runs_twice_beside_a_users_data(cli, monkeypatch):
    from nhpp_dask import simulate

    monkeypatch.setattr(simulate, "Chain", lambda *_, real=simulate.Chain: real(20, 100, kinds=2))
    spared = plant("out", "data/sales.csv")
    for _ in range(2):
        cli("demo --out out --overwrite --no-report")
    assert spared() and len(os.listdir("out/data/events")) == 28


def test_checkpoints_go_and_leave_what_was_put_beside_them(cli, out, monkeypatch):
    monkeypatch.setattr("nhpp_dask.runs.checkpoint.tuning", lambda _: 0)
    checkpoints = f"{out.removesuffix('out')}.out.checkpoint"
    plant(checkpoints, "notes.txt")
    cli(LINE, out)
    assert storage.children(checkpoints) == ["notes.txt"]


def test_a_night_sweeps_and_prunes_only_its_own(out):
    options = {"out": out, "last": "1d", "keep": 1}
    night(1, **options)
    litter = f"runs/.{date(1)}.0123abcd.draft/model.json"
    plant(out, litter, f"runs/{date(1)}/.report.html.0123abcd.draft")
    spared = plant(out, ".env.old", "runs/2020-01-01/assignments.csv", "held/2030-01-01/a", f"runs/{date(1)}/notes.txt")
    night(2, names=f"{out}/runs/{date(1)}/groups.parquet", **options)
    assert load_run(f"{out}/runs/{date(1)}") and not storage.exists(f"{out}/{litter}")
    night(3, **options)
    assert spared() and storage.children(f"{out}/runs/{date(1)}") == ["notes.txt"]
    assert storage.children(f"{out}/runs") == ["2020-01-01", str(date(1)), str(date(3))]


@pytest.mark.parametrize("name", ["status.json", "history.json", "state/manifest.json"])
def test_a_night_does_not_take_over_another_programs_file(out, name):
    spared = plant(out, name)
    with pytest.raises(InputError, match=f"{name} was not written by nightly"):
        night(1, out=out, last="1d")
    assert spared()
