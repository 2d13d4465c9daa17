"""What a released version stored must open in every later one. The examples are never written again: add new ones."""

import shutil
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import InputError, load_model, load_run, reduce_events, storage
from nhpp_dask.events.files.file import File
from nhpp_dask.events.fingerprints import fingerprints
from nhpp_dask.nightly import lock
from nhpp_dask.reduction.id_table import stable_hashes
from nhpp_dask.runs import formats
from nhpp_dask.runs.tables import parquet_bytes
from tests.helpers import reduced, summary, table, write
from tests.nightly.nights import published

EXAMPLES = Path(__file__).parent / "examples" / "1"
CLASSES = (
    [np.linspace(0.01, 0.99, 50 + n) ** power for power in (2, 0.5) for n in range(4)],
    ["early"] * 4 + ["late"] * 4,
)


def example_day(day):
    """The simulated events behind the nightly example, of which the first three days are in its state."""
    hours = {
        "a": 7 + np.arange(30) / 10,
        "b": np.array([8.0, 9.0]),
        "c": 17 + np.arange(20) / 10,
        "d": np.array([18.0]),
    }
    midnight = pd.Timestamp("2025-01-06") + pd.Timedelta(days=day)
    parts = (
        pd.DataFrame({"store": name, "ts": midnight + pd.to_timedelta(h, "h").round("s")}) for name, h in hours.items()
    )
    return pd.concat(parts, ignore_index=True)


def test_models_predict_what_they_did():
    assert load_model(EXAMPLES / "classifier.json").predict(CLASSES[0]).tolist() == CLASSES[1]
    model, saved = load_model(EXAMPLES / "nightly"), table(published(EXAMPLES / "nightly"))
    data = reduced(pd.concat(map(example_day, range(3))), n_basis=8, refine=2)
    np.testing.assert_array_equal(model.predict(data), saved.cluster)
    np.testing.assert_allclose(model.score_samples(data), saved.log_likelihood)
    np.testing.assert_allclose(model.outlier_scores(data), saved.outlier_score)


def only_the_new_day_is_readable(monkeypatch, folder, events_of):
    """So the sums of the old days must come from the state."""
    files = formats.load("state", "out/state/manifest.json")["files"]
    for day in range(4):
        content = parquet_bytes(pa.table(events_of(day)))
        storage.write_bytes(f"{folder}/{day}.parquet", content if day == 3 else b"unreadable")

    def as_stored(path, size, stamp, store):
        known = files.get(f"memory://{path}", {"size": size, "stamp": stamp})
        return File(path, known["size"], known["stamp"], store)

    monkeypatch.setattr("nhpp_dask.events.files.listing.File", as_stored)


def carries_on_from_the_new_day(cli, monkeypatch, location, events_of_day, flags):
    only_the_new_day_is_readable(monkeypatch, location, events_of_day)
    cli(f"nightly {location} {flags} --as-of 2025-01-10 --out out")
    assert summary(published())["nightly"]["state"]["files_read"] == 1


def test_a_nightly_folder_is_reported_on_and_carried_forward(cli, monkeypatch):
    shutil.copytree(EXAMPLES / "nightly", "out")
    cli("report out")
    assert "<h2>2 groups</h2>" in (published() / "report.html").read_text()
    before = table(published())
    only_the_new_day_is_readable(monkeypatch, "memory://events", example_day)
    flags = "--id store --time ts --by shape -k 2 --basis 8 --refine 2 --last 3d --no-report"
    cli(f"nightly memory://events {flags} --as-of 2025-01-10 --out out")
    assert summary(published())["nightly"]["state"]["files_read"] == 1
    assert table(published()).steady_cluster.tolist() == before.cluster.tolist()
    pd.testing.assert_frame_equal(table(published())[list(before)], before, rtol=1e-3, atol=1e-3)


def test_a_lease_opens(tmp_path):
    storage.write_bytes(f"{tmp_path}/.leases/0000000000", (EXAMPLES / "lease.json").read_bytes())
    assert lock._Lease(str(tmp_path))._alive("0000000000")


def test_the_hashes_that_stored_state_rests_on_are_unchanged():
    assert fingerprints(pa.array(["7", "007", "東京", "R-100000007"])).tolist() == [
        15772674590947786541,
        3965345569893547935,
        3526778482142030805,
        8163817530744717951,
    ]
    assert stable_hashes(pa.array(["", "007", "東京"], pa.large_string())).tolist() == [
        2414115369415646415,
        9593910744559966275,
        10006383830603676243,
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"), [(": 1,", ": 99,", "newer"), ('"priors"', '"x"', "not a whole"), ("{", "", "damaged")]
)
def test_a_model_that_cannot_be_opened_says_why(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text((EXAMPLES / "classifier.json").read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path)


def weekly_events(days, more_of=()):
    """The simulated events behind the weekly example. Its ids are UUIDs, which 0.1 spelt without hyphens."""
    rows = pd.concat(map(example_day, range(days)))
    rows = pd.concat([rows, *(rows[rows.store == "c"].assign(store=name) for name in more_of)])
    ids = pa.array([uuid.uuid5(uuid.NAMESPACE_OID, name).bytes for name in rows.store], pa.uuid())
    return pa.table({"store": ids, "ts": rows.ts})


def test_a_week_model_of_100_functions_predicts_on_the_default_basis():
    model, saved = load_model(EXAMPLES / "weekly"), table(published(EXAMPLES / "weekly"))
    data = reduced(weekly_events(7), period="week")
    assert (data.domain.basis.size, model.n_basis) == (112, 100)
    np.testing.assert_array_equal(model.predict(data), saved.cluster)
    np.testing.assert_allclose(model.score_samples(data), saved.log_likelihood, rtol=0.01, atol=0.5)
    np.testing.assert_allclose(model.score_samples(reduce_events(weekly_events(7), like=model)), saved.log_likelihood)


def test_a_weekly_folder_keeps_its_numbers_and_follows_its_ids(cli):
    shutil.copytree(EXAMPLES / "weekly", "out")
    before = table(published())
    write("events/all.parquet", weekly_events(8, more_of="xy"))
    cli("nightly events --id store --time ts --by shape --period week --last 7d -k 2 --as-of 2025-01-14 --out out")
    after, changes = table(published()).set_index("store").cluster, summary(published())["nightly"]["changes"]
    assert after[[str(uuid.UUID(key)) for key in before.store]].tolist() == before.cluster.tolist()
    assert (changes["moved"], changes["new"], changes["gone"], changes["new_clusters"]) == (0, 2, 0, [])


SECOND = EXAMPLES.with_name("2")
AUTO = "--id store --time ts --by shape -k 2 --basis 8 --refine 2 --last 3d --no-report --auto"


def varied_day(day):
    """The simulated events behind the examples of version 2: 16 stores of two kinds, each with a peak of its own."""
    rng = np.random.default_rng(0)
    peaks = np.repeat([9, 16], 8) + rng.normal(0, 0.8, 16)
    hours = (peaks[:, None] + rng.normal(0, 1.5, (16, 60))).clip(0, 23.9).ravel()
    midnight = pd.Timestamp("2025-01-06") + pd.Timedelta(days=day)
    return pd.DataFrame({"store": np.repeat(range(16), 60), "ts": midnight + pd.to_timedelta(hours, "h").round("s")})


def test_models_with_variation_and_committees_predict_what_they_did():
    data = reduced(pd.concat(map(varied_day, range(3))), n_basis=8, refine=2)
    model, saved = load_model(SECOND / "nightly"), table(published(SECOND / "nightly"))
    assert model.chosen_["variation"]
    np.testing.assert_array_equal(model.predict(data), saved.cluster)
    np.testing.assert_allclose(model.score_samples(data), saved.log_likelihood)
    probabilities = load_model(SECOND / "classifier.json").predict_proba(data)
    np.testing.assert_allclose(probabilities, np.loadtxt(SECOND / "probabilities.txt"), atol=1e-9)


def test_state_of_version_2_carries_on(cli, monkeypatch):
    shutil.copytree(SECOND / "nightly", "out")
    before = table(published())
    carries_on_from_the_new_day(cli, monkeypatch, "memory://varied", varied_day, AUTO)
    pd.testing.assert_frame_equal(table(published())[["store", "cluster"]], before[["store", "cluster"]])


SPATIAL = "--id store --time ts --lon lon --lat lat -k 2 --basis 4 --space-basis 4 --refine 1 --last 3d --no-report"


def located_day(day):
    """The simulated events behind the spatial example."""
    rows = example_day(day)
    return rows.assign(lon=rows.ts.dt.hour / 10, lat=50 + rows.index % 7 / 10)


def test_a_spatial_folder_predicts_and_carries_on(cli, monkeypatch):
    shutil.copytree(SECOND / "spatial", "out")
    model, before = load_model("out"), table(published())
    data = reduce_events(pd.concat(map(located_day, range(3))), like=model)
    np.testing.assert_allclose(model.score_samples(data), before.log_likelihood)
    carries_on_from_the_new_day(cli, monkeypatch, "memory://located", located_day, SPATIAL)
    pd.testing.assert_frame_equal(table(published())[list(before)], before, rtol=1e-2, atol=1e-2)


THIRD = EXAMPLES.with_name("3")


def weekly_classes():
    """The simulated events behind the example of version 3."""
    steps = np.arange(30)
    return [24 * (steps * (n + 2) % 7) + 8 + 3 * (n % 2) + steps * (n + 3) % 11 / 2 for n in range(12)], [0, 1] * 6


def test_a_stack_with_daily_learners_predicts_what_it_did():
    model = load_model(THIRD / "classifier.json")
    assert any(learner.get("daily") for learner in model.chosen_["models"])
    saved = np.loadtxt(THIRD / "probabilities.txt")
    np.testing.assert_allclose(model.predict_proba(weekly_classes()[0]), saved, atol=1e-9)


FOURTH = EXAMPLES.with_name("4")


def fresh_members():
    """The simulated events that the examples of version 4 are asked about."""
    return [(np.arange(20) * (n + 3) % 7 / 2 + 5 + n) % 24 for n in range(16)]


@pytest.mark.parametrize("name", ["clumps", "joined"])
def test_clusters_by_clumps_and_of_several_components_predict_what_they_did(name):
    model = load_model(FOURTH / f"{name}.json")
    assert model.chosen_.get("clumps") if name == "clumps" else len(model.model_.mixture.groups) > model.n_components_
    np.testing.assert_allclose(model.predict_proba(fresh_members()), np.loadtxt(FOURTH / f"{name}.txt"), atol=1e-9)


def test_state_of_version_3_carries_on_with_its_hours(cli, monkeypatch):
    shutil.copytree(THIRD / "nightly", "out")
    assert formats.load("status", "out/status.json")["state"] == "published"
    before = table(published())
    carries_on_from_the_new_day(cli, monkeypatch, "memory://third", example_day, AUTO)
    assert table(published()).steady_cluster.equals(before.steady_cluster)


def test_state_of_version_4_carries_on_with_its_text_ids(cli, monkeypatch):
    shutil.copytree(FOURTH / "nightly", "out")
    before = table(published())
    carries_on_from_the_new_day(cli, monkeypatch, "memory://fourth", example_day, AUTO)
    pd.testing.assert_frame_equal(table(published())[["store", "cluster"]], before[["store", "cluster"]])


def test_a_folder_of_version_5_predicts_what_it_did_and_carries_on(cli, monkeypatch):
    shutil.copytree(EXAMPLES.with_name("5") / "nightly", "out")
    model, before = load_model("out"), table(published())
    data = reduce_events(pd.concat(map(varied_day, range(3))), like=model)
    np.testing.assert_allclose(model.score_samples(data), before.log_likelihood)

    carries_on_from_the_new_day(cli, monkeypatch, "memory://fifth", varied_day, f"{AUTO} --keep 1")
    assert load_model("out").model_.recipe == model.model_.recipe
    assert table(published()).cluster.equals(before.cluster)
    assert not Path("out/runs/2025-01-09").exists()


KINDS = ["paper", "groups", "segments", "joined", "clumps", "mix"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_cluster_of_version_4_predicts_what_it_did(cli, kind):
    folder = FOURTH / "kinds" / kind
    model = load_model(folder)
    data = reduce_events(folder / "events.parquet", like=model)
    found = [model.predict(data), model.score_samples(data), model.outlier_scores(data), model.predict_proba(data)]
    np.testing.assert_allclose(np.column_stack(found)[:40], np.loadtxt(folder / "predictions.txt"), atol=1e-7)

    cli(f"predict {folder}/events.parquet --model {folder} --end 2025-01-13 --out again --no-report")
    columns = ["store", "cluster", "events", "probability"]
    pd.testing.assert_frame_equal(table("again")[columns], table(published(folder))[columns])


@pytest.mark.parametrize("folder", ["runs/cluster", "runs/train", "runs/compare", *(f"kinds/{kind}" for kind in KINDS)])
def test_runs_of_version_4_open_whole(cli, folder):
    shutil.copytree(FOURTH / folder, "out")
    cli("report out")
    run = load_run("out")
    assert f"{run.summary['k']} " in Path(run.folder, "report.html").read_text()
    pd.testing.assert_frame_equal(run.assignments, table(run.folder))


def bus_day(day):
    """The simulated events behind the folder that had lost a day: 40 buses with ten trips each."""
    trip = np.arange(400)
    seconds = (trip * 1237 + day * 389) % 14400 + 3600 * (7 + 7 * (trip // 10 % 2))
    times = pd.Timestamp("2025-01-06") + pd.to_timedelta(day * 86400 + seconds, "s")
    return pd.DataFrame({"store": trip // 10, "ts": times})


def test_a_state_of_version_4_that_lost_a_day_heals(cli, monkeypatch):
    shutil.copytree(FOURTH / "damaged", "out")
    assert summary(published())["events"] == 8000
    files = formats.load("state", "out/state/manifest.json")["files"]
    for day in range(23):
        storage.write_bytes(f"memory://buses/{day:02}.parquet", parquet_bytes(pa.table(bus_day(day))))

    def version_as_stored(file, plan):
        return files[file.name]["size"], files[file.name]["stamp"]

    monkeypatch.setattr("nhpp_dask.nightly.survey._version", version_as_stored)
    cli("nightly memory://buses --id store --time ts -k 1 --last 21d --as-of 2025-01-29 --out out --no-report")
    assert table(published()).events.tolist() == [210] * 40
    assert "do not balance" in summary(published())["nightly"]["state"]["rebuilt_because"]
