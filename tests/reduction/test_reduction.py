import errno
import tempfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from nhpp_dask import InputError, load_model
from nhpp_dask.errors import RunError
from nhpp_dask.events.files import tables
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.reduction import passes
from tests.helpers import DAILY, assert_same, reduced, summary, sums, table, write


def events(seed, volumes):
    rng = np.random.default_rng(seed)
    store = np.repeat(np.arange(len(volumes)), volumes)
    return pd.DataFrame({"store": store, "ts": rng.uniform(-5, 19, len(store))})


@pytest.mark.parametrize("period", [None, 7])
@pytest.mark.parametrize(
    "volumes", [[1, 3, 2] * 30, [1] * 40 + [5000], [700, 150_000]], ids=["sparse", "mixed", "dense"]
)
def test_sums_match_a_naive_evaluation_of_the_fine_basis(period, volumes):
    frame = events(0, volumes)
    frame.loc[:1, "ts"] = [-5, 18.9999]
    data = reduced(frame, period=period, window=(-5, 19), n_basis=20, refine=4)
    basis = data.domain.axis
    fine = Axis(basis.start, basis.end, basis.fine_size, 1, basis.periodic)
    naive = np.array([fine.evaluate(part.ts).matrix.sum(axis=0) for _, part in frame.groupby("store")])
    assert (np.abs(sums(data) - naive).max(axis=1) < 0.007 * np.sqrt(volumes)).all()
    np.testing.assert_allclose(sums(data).sum(axis=1), volumes, rtol=1e-6)


@given(
    volumes=st.lists(st.sampled_from([1, 2, 9, 60, 400]), min_size=1, max_size=40),
    files=st.integers(1, 20),
    block_bytes=st.sampled_from([50, 2000, 2**25]),
    task_memory=st.sampled_from([1, 2**29]),
    baskets=st.booleans(),
)
def test_no_way_of_cutting_up_the_work_changes_a_bit(volumes, files, block_bytes, task_memory, baskets):
    frame = events(1, volumes).assign(basket=lambda f: f.index // 3)
    options = {"period": 24, "n_basis": 10, "event_id": "basket" if baskets else None}
    expected = reduced(frame, **options)
    tuned = dask.config.set(nhpp={"block-bytes": block_bytes, "task-memory": task_memory, "gather-limit": 0})
    with tempfile.TemporaryDirectory() as folder, tuned, pytest.MonkeyPatch.context() as patch:
        patch.setattr("nhpp_dask.engine.shuffle.PIECES_IN_ONE_STAGE", 8)
        shuffled = frame.sample(frac=1, random_state=0)
        for number in range(files):
            write(Path(folder) / f"{number}.parquet", shuffled[number::files])
        assert_same(reduced(folder, **options), expected)


def test_small_files_of_text_ids_after_a_large_one_are_added_to_their_own_observations(tmp_path):
    frame = events(4, [3] * 3000).sample(frac=1, random_state=0).assign(store=lambda f: "s" + f.store.astype(str))
    for number, rows in enumerate(np.split(np.arange(len(frame)), range(8000, 9000, 50))):
        write(tmp_path / f"{number:02d}.parquet", frame.iloc[rows], options={"use_dictionary": False})
    assert_same(reduced(tmp_path, period=24), reduced(frame.astype({"store": "category"}), period=24))


def test_a_large_file_is_shared_out_by_row_group(tmp_path):
    frame = events(2, [300_000, 200_000])
    write(tmp_path / "a.parquet", frame, options={"row_group_size": 70_000})
    data = reduced(tmp_path, period=24)
    assert_same(data, reduced(frame, period=24))
    assert (data.account.tally.files, data.account.tally.rows) == (1, 500_000)


@pytest.mark.parametrize("flags", ["", "--event-id basket", "--count n --resolution 0.5"])
def test_exact_gives_the_per_event_likelihood(cli, flags):
    frame = events(3, [300, 500, 40]).assign(basket=lambda f: f.index // 2, n=2)
    write("a.parquet", frame)
    flags += " --no-auto --exact"
    cli(f"cluster a.parquet --id store --time ts --start -5 --end 20 --basis 12 -k 2 --out run {flags}")
    model, t = load_model("run"), np.linspace(-5, 20, 100_001)
    if "basket" in flags:
        frame = frame.groupby(["store", "basket"], as_index=False).ts.min()
    shifts, weight = ((np.arange(16) + 0.5) / 32, 2 / 16) if "count" in flags else ([0], 1)
    terms = [
        sum(np.log(model.rate(part.ts + s)).sum(axis=1) for s in shifts) * weight for _, part in frame.groupby("store")
    ]
    naive = logsumexp(terms - np.trapezoid(model.rate(t), t) + np.log(model.weights_), axis=1)
    np.testing.assert_allclose(table("run").log_likelihood, naive, atol=1e-5)
    assert summary("run")["log_likelihood"] == pytest.approx(naive.sum())


def test_passing_read_errors_are_retried_without_counting_twice(retail, monkeypatch):
    expected, real, failures = reduced(retail / "events"), tables.read_parquet, [2]

    def flaky(file, *arguments):
        yield from real(file, *arguments)
        if "day-03" in file.path and failures[0]:
            failures[0] -= 1
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(tables, "read_parquet", flaky)
    monkeypatch.setattr(passes, "RETRY_AFTER", (0, 0, 0))
    assert_same(reduced(retail / "events"), expected)
    assert failures == [0]
    failures[0] = 9
    with pytest.raises(RunError, match=r"Gave up on .*day-03"):
        reduced(retail / "events")


@pytest.mark.parametrize(("ids", "lines"), [(80_000, 1), (2000, 5)])
def test_a_transaction_id_is_not_taken_for_an_observation(cli, ids, lines):
    times = pd.date_range("2024-01-01", periods=ids, freq="7s")
    write("a.parquet", store=np.repeat(np.arange(ids), lines), ts=times.repeat(lines))
    assert "--event-id" in cli(f"cluster a.parquet {DAILY} -k 2 --out run", code=2).err


def test_more_observations_than_memory_allows_are_refused(retail, monkeypatch):
    monkeypatch.setattr("nhpp_dask.engine.executor.Executor.memory", lambda _: 500_000)
    with pytest.raises(InputError, match="60% of the workers' memory"):
        reduced(retail / "events")
    monkeypatch.setattr(passes, "WORKER_BYTES_PER_OBSERVATION", 25_000)
    with pytest.raises(InputError, match="over 20 observations"):
        reduced(retail / "events")
