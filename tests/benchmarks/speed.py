"""Speed and memory. Each function yields rows: what was measured, the two sides and their ratio."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from nhpp_dask import NHPPMixture, fit_rate
from nhpp_dask.simulate import PAPER_END, PAPER_RATES, Chain
from tests.benchmarks import stores
from tests.benchmarks.measure import DEFAULT, STANDARD, call, command, in_turns, process, warm
from tests.helpers import COMMAND, summary
from tests.nightly.nights import date, published

HERE = Path(__file__).parent
HOUR = "epoch_us(ts) // 3600000000 % 24"  # quicker than hour(ts)
COUNTS = f"SELECT store, {HOUR} AS hour, count(*) AS n FROM events GROUP BY ALL"
EACH_HOUR = ", ".join(f"count_if(hour = {hour})::INT" for hour in range(24))
WIDE = f"SELECT store, {EACH_HOUR} FROM (SELECT store, {HOUR} AS hour FROM events) GROUP BY store"  # for many ids
RECEIPTS = COUNTS.replace("count(*)", "count(DISTINCT receipt)")
BY_MARK = (
    "SELECT store, h::TEXT || mark AS hour, n "
    f"FROM (SELECT store, {HOUR} AS h, mark, count(*) AS n FROM events GROUP BY ALL)"
)
CELL = "least(floor(24 * ({0} - {0}0) / ({0}1 - {0}0)), 23)::INT"
EDGES = "SELECT min(lon) AS lon0, max(lon) AS lon1, min(lat) AS lat0, max(lat) AS lat1 FROM events"
BY_CELL = (
    f"SELECT driver AS store, {CELL.format('lon')} * 24 + {CELL.format('lat')} AS hour, count(*) AS n "
    f"FROM events, ({EDGES}) GROUP BY ALL"
)
PEER = ("Store (our peak memory)", "nhpp_dask", "DuckDB and KMeans", "Ratio")
HEADER = ("Measure", "Measured", "Against", "Ratio")


def row(name, ours, theirs, unit="s", faster=False):
    ratio = theirs / ours if faster else ours / theirs
    return name, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", f"{ratio:.3g}×{' faster' * faster}"


def ours(paths, flags="", line=STANDARD, **options):
    return lambda: command("cluster", paths, f"{line} {flags}", **options)


def _against_peer(name, paths, line, query, library="sklearn", ks=8):
    warm(paths)
    with tempfile.TemporaryDirectory() as folder:
        peer = [sys.executable, HERE / "peer.py", f"{folder}/labels.parquet", library, ks, query, *paths]
        watched = ours(paths, line=line, report=True, watch_memory=True)()  # apart, since watching takes CPU
        mine, theirs = in_turns(ours(paths, line=line, report=True), lambda: process(peer))
    return row(f"{name} ({watched.memory:.1f} GB)", mine.seconds, theirs.seconds)


def default():
    """With its report, against a peer that has to choose k too."""
    yield _against_peer("The standard set", stores.standard()[0], DEFAULT, COUNTS, ks="2:8")
    yield _against_peer("A million customers", stores.customers(), DEFAULT, WIDE, "faiss", "2:8")
    if (trips := Path(os.environ.get("NHPP_DATA", ""), "hubway/trips_2016.parquet")).exists():
        query = "SELECT station AS store, hour(starttime) AS hour, count(*) AS n FROM events GROUP BY ALL"
        yield _against_peer("Hubway", [trips], "--id station --time starttime", query, ks="2:8")


def given_k():
    with_takings = COUNTS.replace("AS n", "AS n, sum(amount) AS takings")
    yield _against_peer("The standard set", stores.standard()[0], STANDARD, COUNTS)
    yield _against_peer("A quarter of it, with `--value`", stores.priced(), f"{STANDARD} --value amount", with_takings)
    yield _against_peer("A quarter of it, with 8 marks", stores.marked(), f"{STANDARD} --mark mark", BY_MARK)
    yield _against_peer("Lines of receipts", stores.line_items(), f"{STANDARD} --event-id receipt", RECEIPTS)
    yield _against_peer("One CSV", stores.one_csv(), STANDARD, COUNTS)
    yield _against_peer("Points", stores.points(), "--id driver --lon lon --lat lat -k 8", BY_CELL)


def reduction():
    paths, _ = stores.standard()

    def read(path):
        for _ in pq.ParquetFile(path, read_dictionary=["store"]).iter_batches(2**20, use_threads=False):
            pass

    def arrow():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(read, paths))

    warm(paths)
    plain, reading = in_turns(ours(paths), lambda: call(arrow))
    yield row("The reduction against Arrow only reading", plain.stage("reduce"), reading.seconds)


def memory():
    paths, _ = stores.standard()
    warm(paths)
    sides = (ours(some, "--memory-limit 2GB", watch_memory=True) for some in (paths, paths[:10]))
    large, small = in_turns(*sides, turns=1)
    yield row("Peak memory for 400 million events against 40 million", large.memory, small.memory, "GB")


def first_run():
    line = [*COMMAND, "cluster", *stores.small(), *DEFAULT.split(), "--overwrite", "--out"]
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/kernels"):
        first, second = (process([*line, f"{folder}/run"]) for _ in range(2))
    yield row("The first run after installing against the second", first.seconds, second.seconds)


def convex():
    from nhpp_dask.model.rate import thin
    from tests.model.test_rate import convex_optimum

    times = thin(PAPER_RATES["lambda2"], 100, 0, PAPER_END, np.random.default_rng(0), 20_000 / (50 * PAPER_END))
    with warnings.catch_warnings(action="ignore"):
        sides = lambda: fit_rate(times, (0, PAPER_END), auto=False), lambda: convex_optimum(times, PAPER_END)
        mine, theirs = in_turns(*(lambda side=side: call(side) for side in sides), turns=4)
    yield row("One convex fit against CVXPY with Clarabel", mine.seconds, theirs.seconds, faster=True)


def flexmix():
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(flexmix)"], capture_output=True).returncode
    ):
        yield "NHPPMixture.fit against R's flexmix", "skipped: R or flexmix is absent", "", ""
        return
    X = Chain(1000, 600, 4, volume_spread=0).arrays()
    counts = [(store, hour, n) for store, x in enumerate(X) for hour, n in enumerate(np.histogram(x, 24, (0, 24))[0])]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.DataFrame(counts, columns=["store", "hour", "n"]).to_csv(file.name, index=False)
        theirs = min(float(subprocess.check_output(["Rscript", HERE / "flexmix.R", file.name])) for _ in range(3))
    (mine,) = in_turns(lambda: call(lambda: NHPPMixture(4, window=(0, 24), restarts=3, auto=False).fit(X)), turns=5)
    yield row("NHPPMixture.fit against R's flexmix", mine.seconds, theirs, faster=True)


def nightly():
    paths, _ = stores.standard()
    warm(paths)
    with tempfile.TemporaryDirectory() as out:
        nights = []
        for day in (90, 91, 92):
            flags = f"{STANDARD} --last 90d --as-of {date(day)} --no-report --out {out}"
            timed = process([*COMMAND, "nightly", *paths[:day], *flags.split()])
            nights.append((timed.seconds, summary(published(out))))
        kept = sum(file.stat().st_size for file in Path(out, "state").rglob("*.*"))
    full = command("cluster", paths[2:92], STANDARD)
    seconds, night = min(nights[1:], key=lambda pair: pair[0])
    yield row("An ordinary night against `cluster` on its 90 days", seconds, full.seconds)
    yield row("The same, bytes of events read", night["bytes_read"] / 1e6, full.summary["bytes_read"] / 1e6, "MB")
    recalled = night["bytes_read"] + night["nightly"]["state"]["state_bytes_read"]
    yield row("The same, with the kept state that was read", recalled / 1e6, full.summary["bytes_read"] / 1e6, "MB")
    yield row("The first night against `cluster`", nights[0][0], full.seconds)
    yield row("Kept state against the events", kept / 1e6, full.summary["bytes_read"] / 1e6, "MB")
