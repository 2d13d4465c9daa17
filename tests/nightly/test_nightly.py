import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask.nightly import lock
from nhpp_dask.nightly.state import State
from tests.helpers import assert_same, exposures, reduced, summary, table, write
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores, write_days


@pytest.fixture
def night(cli, monkeypatch):
    """Runs a night, checks its reduction against one from scratch, and returns its summary and clusters."""
    seen, real = [], State.reduce
    monkeypatch.setattr(State, "reduce", lambda *arguments: seen.append(real(*arguments)) or seen[-1])

    def run(day, *flags, k=3, code=0, **reading):
        more = [word for name, value in reading.items() for word in (f"--{name.replace('_', '-')}", value)]
        result = cli(f"nightly events {NIGHTLY} -k {k} --as-of {date(day)} --out out", *flags, *more, code=code)
        if code:
            return result.err
        scratch = reduced("events", start=date(day - 7), end=date(day), **{"basis": 24, **reading})
        assert_same(seen[-1], scratch)
        np.testing.assert_array_equal(exposures(seen[-1]), exposures(scratch))
        return summary(published()), table(published()).set_index("store").cluster

    return run


def state_bytes():
    return sum(path.stat().st_size for path in Path("out/state").rglob("*.*"))


def test_thirty_nights(night):
    open_stores, sizes, moves, numbers = stores(0, 1, 4), [], [], {}
    write_days("events", range(6), open_stores)
    for day in range(7, 37):
        if day == 10:
            open_stores["opened"] = 1
        if day == 12:
            del open_stores["k0-0"]
        if day == 15:
            open_stores["k1-1"] = 4
        write_days("events", [day - 1], open_stores)
        if day == 18:
            write("events/late.parquet", day_of_events(14, stores(0, each=3))[30:])
        if day == 22:
            write_days("events", [18], open_stores, events=45)
        if day == 26:
            os.remove("events/day-021.parquet")
            assert f"no events at all on {date(21)}" in night(day, code=3)
        if day >= 28:
            Path(f"events/day-{day - 8:03d}.parquet").unlink(missing_ok=True)
        found, clusters = night(day, *(["--force"] if day == 26 else []))
        for store, cluster in clusters.drop("k1-1").items():
            assert numbers.setdefault(open_stores.get(store, 0), cluster) == cluster
        state = found["nightly"]["state"]
        assert state["files_read"] == {7: 7, 18: 2, 22: 2, 26: 0}.get(day, 1)
        assert bool(state["rebuilt_because"]) == (day == 7)
        assert found["rows_read"] == found["rows_used"] + sum(found["rows_left_out"].values())
        changes = table(published(), "changes").astype(object).replace({np.nan: None})
        moves += changes.to_numpy().tolist() if day > 7 else []
        sizes.append(state_bytes())
    assert sorted(moves) == [
        ["k0-0", numbers[0], None, "gone"],
        ["k1-1", numbers[1], numbers[4], "moved"],
        ["opened", None, numbers[1], "new"],
    ]
    assert max(sizes) < 1.4 * sizes[0]
    assert found["nightly"]["kept_incumbent"]


@pytest.mark.parametrize(
    "reading",
    [
        {"event_id": "basket"},
        {"source_timezone": "UTC", "timezone": "Asia/Tokyo"},
        {"per": "day", "min_events": 11},
        {"count": "n"},
        {"empty_days": "unwatched", "count": "n"},
    ],
    ids=str,
)
def test_reading_options_roll_exactly(night, reading):
    for day in range(11):
        write(f"events/{day}.parquet", day_of_events(day, stores(0, 1, 4)).assign(n=lambda frame: frame.index % 3))
    write("events/again.parquet", day_of_events(2, stores(0)).assign(n=1)[::2])
    assert [bool(night(day, **reading)[0]["nightly"]["state"]["rebuilt_because"]) for day in (8, 9, 10)] == [
        True,
        False,
        False,
    ]


def test_an_ordinary_night_reads_a_small_share_of_the_bytes(cli):
    write_days("events", range(92), stores(0, 1, each=2))
    read = []
    for day in (90, 91):
        cli(f"nightly events {NIGHTLY} --last 90d -k 2 --as-of {date(day)} --out out")
        read.append(summary(published())["bytes_read"])
    assert read[1] < 0.05 * read[0]


def test_changed_settings_and_damaged_state_lead_to_a_rebuild(night):
    def reason(day, *flags, **reading):
        return night(day, *flags, **reading)[0]["nightly"]["state"]["rebuilt_because"]

    write_days("events", range(13), stores(0, 1, 4))
    first = night(7)[1]
    assert "basis" in reason(8, basis=30)
    assert night(8)[1].equals(first)
    for part in Path("out/state/parts").iterdir():
        part.write_bytes(b"damaged")
    assert "damaged" in reason(9)
    next(Path("out/state/parts").iterdir()).unlink()
    assert "missing" in reason(10)
    Path("out/state/manifest.json").write_text("{")
    assert "manifest" in reason(11)
    assert "--rebuild" in reason(12, "--rebuild")


def test_numbers_survive_changes_of_k_and_are_never_reused(night):
    write_days("events", range(7), stores(0, 1, 4))
    first = night(7)[1]
    write_days("events", range(8), stores(0, 4))
    assert night(8, "--min-day-share", 0, k=2)[1].equals(first[~first.index.str.startswith("k1")])
    write_days("events", range(9), {**stores(0, 4), **stores(5, each=20)})
    found, clusters = night(9)
    assert clusters[["k0-0", "k4-0", "k5-0"]].tolist() == [first["k0-0"], first["k4-0"], 3]
    assert found["nightly"]["changes"]["new_clusters"] == [3]
    assert [name for name in table(published()) if name.startswith("p_")] == sorted(f"p_{n}" for n in set(clusters))


def test_gates_hold_a_bad_night_back(night, cli):
    write_days("events", range(7), stores(0, 1, 4))
    night(7)
    good = published()
    assert "has no events" in night(8, code=3)
    write_days("events", [7], stores(0, each=2))
    assert "has only" in night(8, code=3)
    assert "no events in the window" in night(99, code=3)
    write_days("events", range(8), {name: [0, 1, 4][n % 3] for n, name in enumerate(stores(0, 1, 4))})
    assert "moved to another cluster" in night(8, code=3)
    assert (published(), len(os.listdir("out/runs")), len(os.listdir("out/held"))) == (good, 1, 3)
    assert "--force" in night(8, "--force")[0]["warnings"][0]
    cli("report out")
    assert "<h3>Borderline: 16</h3>" in (published() / "report.html").read_text()


def test_repeats_backfills_rollbacks_and_pruning(night, cli):
    write_days("events", range(12), stores(0, 1, 4))
    write_days("events", [8], {**stores(0, 1, 4), "new": 0})
    night(8)
    night(9)
    changes = table(published(), "changes")
    night(9)
    pd.testing.assert_frame_equal(table(published(), "changes"), changes)
    latest, manifest = published(), Path("out/state/manifest.json").read_text()
    night(7)
    assert (published(), Path("out/state/manifest.json").read_text()) == (latest, manifest)
    assert sorted(os.listdir("out/runs")) == [str(date(7)), str(date(8)), str(date(9)), f"{date(9)}.2"]
    cli("predict events --model out --no-report --out predicted")
    assert table("predicted").cluster.equals(table(latest).cluster)
    Path("out/latest.json").write_text(json.dumps({"run": f"runs/{date(8)}"}))
    assert night(10, "--keep", 2)[0]["nightly"]["previous"] == f"runs/{date(8)}"
    assert sorted(os.listdir("out/runs")) == [f"{date(9)}.2", str(date(10))]


def test_a_second_run_is_turned_away(night):
    write_days("events", range(7), stores(0, 1, 4))
    with lock.hold(os.path.abspath("out")):
        assert "Another nightly run" in night(7, code=4) and not Path("out/status.json").exists()
    night(7)


def test_a_long_outage_never_comes_to_look_usual(night):
    write_days("events", range(7), stores(0, 1, 4))
    night(7)
    for day in range(8, 17):
        write(f"events/trickle-{day}.parquet", day_of_events(day - 1, stores(0, each=2)))
        assert "newest day" in night(day, code=3)


def test_an_older_date_keeps_its_own_numbers_and_is_not_pruned_at_once(night):
    write_days("events", range(9), stores(0, 1, 4))
    first = night(7)[1]
    night(8, k=2)
    night(7, "--keep", 1)
    assert table(f"out/runs/{date(7)}.2").set_index("store").cluster.equals(first)
    night(9, "--keep", 1, k=2)
    assert night(9, "--keep", 1, k=2)[0]["nightly"]["changes"]["new"] == 0


def test_folders_are_not_mixed_up(cli):
    write_days("events", range(8), stores(0, 1))
    for day in (7, 8):
        cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(day)} --out events/out")
    single = "cluster events/*.parquet --id store --time ts -k 2 --no-report --overwrite --out"
    assert "nightly folder" in cli(single, "events/out", code=2).err
    cli(single, "run")
    assert "single run" in cli(f"nightly events {NIGHTLY} -k 2 --out run", code=2).err


def test_people_are_shown_one_size_for_a_cluster(cli):
    kinds = stores(0, 1, 4)
    write_days("events", range(7), kinds)
    line = f"nightly events {NIGHTLY.replace('--no-report', '')} -k 3 --out out --as-of"
    cli(line, date(7))
    write_days("events", range(8), kinds | {"k0-1": 1})
    said = cli(line, date(8)).out
    assert sorted(table(published()).cluster.value_counts()) == [7, 8, 9]
    assert "steady members" in said
    assert [row.split()[1] for row in said.splitlines() if row[:2] in ("0 ", "1 ", "2 ")] == ["8"] * 3
    page = (published() / "report.html").read_text()
    assert page.count("8 stores, 33% of all") == page.count("8 steady stores") == 3 and "sizes are steady" in page
