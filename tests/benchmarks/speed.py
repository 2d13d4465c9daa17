"""Speed and memory. Each function yields rows: what was measured, the two sides and their ratio."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from nhpp_dask import NHPPMixture, fit_rate
from nhpp_dask.simulate import PAPER_END, PAPER_RATES, Chain
from tests.benchmarks import stores
from tests.benchmarks.measure import DEFAULT, STANDARD, call, command, in_turns, process, warm
from tests.helpers import COMMAND, summary, write
from tests.nightly.nights import date, published

HERE = Path(__file__).parent
HOURS = ("epoch_us(ts) // 3600000000 % 24", "hour(ts)")
COUNTS = [f"SELECT store, {hour} AS hour, count(*) AS n FROM events GROUP BY ALL" for hour in HOURS]
EACH_HOUR = ", ".join(f"count_if(hour = {hour})::INT" for hour in range(24))
WIDE = [f"SELECT store, {EACH_HOUR} FROM (SELECT store, {HOURS[0]} AS hour FROM events) GROUP BY store"]  # for many ids
RECEIPTS = [
    f"SELECT store, {HOURS[0]} AS hour, count(DISTINCT receipt) AS n FROM events GROUP BY ALL",
    COUNTS[0].replace("events", "(SELECT store, receipt, min(ts) AS ts FROM events GROUP BY ALL)"),
]
PEER = ("Store (our peak memory)", "nhpp_dask", "DuckDB and KMeans", "Ratio")
HEADER = ("Measure", "Measured", "Against", "Ratio")


def row(name, ours, theirs, unit="s", faster=False):
    ratio = theirs / ours if faster else ours / theirs
    return name, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", f"{ratio:.3g}×{' faster' * faster}"


def ours(paths, flags="", line=STANDARD, **options):
    return lambda: command("cluster", paths, f"{line} {flags}", **options)


def _against_peer(name, paths, flags="", queries=COUNTS, line=STANDARD, method=("KMeans", 8), **options):
    """The peer's time is that of its fastest query."""
    warm(paths)
    with tempfile.TemporaryDirectory() as folder:
        peer = [sys.executable, HERE / "peer.py", f"{folder}/labels.parquet", *method]
        peers = [lambda query=query: process([*peer, query, *paths]) for query in queries]
        mine, *others = in_turns(ours(paths, flags, line, watch_memory=True, **options), *peers)
    return row(f"{name} ({mine.memory:.1f} GB)", mine.seconds, min(t.seconds for t in others))


def standard():
    paths = stores.standard()[0]
    yield _against_peer("Standard store", paths)
    yield _against_peer("Standard store, the default fit", paths, "--auto", COUNTS[:1])
    yield _against_peer("Microseconds, zstd and no order", stores.fine())


def default():
    """With its report, against a peer that has to choose k too."""
    options = {"line": DEFAULT, "queries": COUNTS[:1], "report": True}
    yield _against_peer("The standard set", stores.standard()[0], method=("KMeans", "2:8"), **options)
    yield _against_peer("A million customers", stores.customers(), method=("MiniBatchKMeans", "2:8"), **options)
    if (trips := Path(os.environ.get("NHPP_DATA", ""), "hubway/trips_2016.parquet")).exists():
        options["queries"] = [
            "SELECT station AS store, hour(starttime) AS hour, count(*) AS n FROM events GROUP BY ALL"
        ]
        options["line"] = "--id station --time starttime"
        yield _against_peer("Hubway", [trips], method=("KMeans", "2:8"), **options)


def overlapping():
    yield _against_peer("A million customers whose groups overlap", stores.overlapping(), queries=COUNTS[:1])


def marks():
    by_mark = (
        f"SELECT store, h::TEXT || mark AS hour, n FROM (SELECT store, {HOURS[0]} AS h, mark, count(*) AS n FROM "
        "events GROUP BY ALL)"
    )
    yield _against_peer("Standard store with 8 marks", stores.marked(), "--mark mark", [by_mark])


def takings():
    query = COUNTS[0].replace("AS n", "AS n, sum(amount) AS takings")
    yield _against_peer("Standard store with `--value`", stores.priced(), "--value amount", [query])


def line_items():
    for kind in ("whole-number", "text"):
        paths = stores.line_items(kind == "text")
        yield _against_peer(f"Line items with {kind} ids", paths, "--event-id receipt", RECEIPTS)


def customers():
    yield _against_peer("A million customers", stores.customers(), queries=COUNTS[:1])


def csv():
    yield _against_peer("One CSV", stores.one_csv(), queries=COUNTS[:1])


def small():
    yield _against_peer("A small log", stores.small())


def space():
    """The peer has to find the range of the coordinates too."""
    paths, cell = stores.points(), "least(floor(24 * ({0} - {0}0) / ({0}1 - {0}0)), 23)::INT"
    edges = "SELECT min(lon) AS lon0, max(lon) AS lon1, min(lat) AS lat0, max(lat) AS lat1 FROM events"
    query = f"SELECT driver AS store, {cell.format('lon')} * 24 + {cell.format('lat')} AS hour, count(*) AS n "
    query += f"FROM events, ({edges}) GROUP BY ALL"
    flags = "--id driver --lon lon --lat lat --by shape -k 8 --no-auto"
    yield _against_peer("50 million points", paths, queries=[query], line=flags)
    yield _against_peer("The same with time", paths, queries=[query], line=f"{flags} --time ts --period day")


def choosing():
    paths = stores.standard()[0]
    several, one = in_turns(ours(paths, "-k 2:12"), ours(paths))
    yield row("`-k 2:12` against `-k 8`", several.seconds, one.seconds)


def reduction():
    paths, _ = stores.standard()

    def read(path):
        for _ in pq.ParquetFile(path, read_dictionary=["store"]).iter_batches(2**20, use_threads=False):
            pass

    def arrow():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(read, paths))

    warm(paths)
    sides = (
        ours(paths),
        ours(paths, "--source-timezone UTC --timezone America/New_York"),
    )
    plain, zoned, reading = in_turns(*sides, lambda: call(arrow))
    yield row("Reduction against Arrow only reading", plain.stage("reduce"), reading.seconds)
    speeds = [plain.summary["events"] / 2e6 / seconds for seconds in (plain.stage("reduce"), reading.seconds)]
    yield row("The same, in events a second per core", *speeds, "million")
    yield row("Reduction with a time zone against without", zoned.stage("reduce"), plain.stage("reduce"))
    both = [timed.stage("reduce", "fit") for timed in in_turns(*(ours(paths, f"--workers {n}") for n in (2, 1)))]
    yield row("Two workers against one, reduction and rounds", *both, faster=True)


def by_id():
    daily, folders = stores.standard()[0], stores.by_id()
    warm(daily + folders)
    times = [timed.seconds for timed in in_turns(ours(folders), ours(daily))]
    yield row("Partitioned by id against by day", *times)


def billion():
    paths, _ = stores.standard(stores.LONGEST)
    warm(paths)
    large, small = in_turns(*(ours(some, "--memory-limit 2GB", watch_memory=True) for some in (paths, paths[:25])))
    yield row("1 billion events against 100 million", large.seconds, small.seconds)
    yield row("The same, peak memory", large.memory, small.memory, "GB")


def tenfold():
    for name, store, flags in (
        ("Line items under `--memory-limit 2GB`", stores.line_items, "--event-id receipt --memory-limit 2GB"),
        ("Customers", stores.customers, ""),
        ("One CSV", stores.one_csv, ""),
    ):
        large, tenth = in_turns(*(ours(store(share=share), flags) for share in (1.0, 0.1)), turns=1)
        yield row(f"{name}, against a tenth", large.seconds, tenth.seconds)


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


def commands():
    usage, python = in_turns(
        lambda: process([*COMMAND, "--help"]), lambda: process([sys.executable, "-c", ""]), turns=5
    )
    yield row("`--help` against Python doing nothing", usage.seconds, python.seconds)
    with tempfile.TemporaryDirectory() as folder:
        chain = Chain(74, 10_000, 2, volume_spread=0)
        paths = [write(f"{folder}/a.parquet", next(chain.day(0, 1)))]
        pd.DataFrame({"store": chain.names.to_pylist(), "label": chain.kind}).to_csv(
            f"{folder}/labels.csv", index=False
        )
        flags = f"--id store --time ts --no-auto --labels {folder}/labels.csv"
        cv, train = in_turns(
            lambda: command("cv", paths, f"{flags} --repeats 100", report=True),
            lambda: command("train", paths, flags, report=True),
        )
    yield row("`cv` with 500 fits against `train`", cv.seconds, train.seconds)
    paths = stores.standard()[0][:10]
    full, bare = in_turns(ours(paths, report=True), ours(paths), turns=3)
    without = bare.seconds - bare.stage("diagnose")
    yield row("With report and diagnostics against without, 40 million events", full.seconds, without)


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
