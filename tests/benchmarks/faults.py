"""A slow store, and a month of nights on which something always goes wrong."""

import os
import random
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from nhpp_dask import load_run, reduce_events
from nhpp_dask.runs.tables import parquet_bytes
from nhpp_dask.simulate import Chain
from nhpp_dask.storage.timeouts import overlapped
from tests.benchmarks.measure import DEFAULT, STANDARD, command, in_turns
from tests.benchmarks.speed import row
from tests.faulty_store import FAULTS, KINDS, FaultyStore
from tests.nightly.nights import date
from tests.processes import ON_WORKERS, Cluster, driver

HEADER = ("Fault", "Nights", "Published at the first try", "Published at the second")
NIGHTS, WORKERS, WINDOW = 30, 8, 10
TROUBLES = (
    "killed worker",
    "killed driver",
    "passing store error",
    "lasting store error",
    "late file",
    "rewritten file",
)


def latency():
    chain = Chain.totalling(200, 2e6, kinds=8)
    with FaultyStore() as store:
        overlapped(
            lambda n: store.direct.pipe(f"data/small/{n:04d}.parquet", parquet_bytes(next(chain.day(n, 1000)))),
            range(1000),
        )

        def reading(delay):
            store.delay = delay
            return command("cluster", ["s3://data/small"], STANDARD)

        slow, quick = (
            timed.stage("connect", "reduce") for timed in in_turns(lambda: reading(0.05), lambda: reading(0))
        )
    yield row("Reading 1,000 small files with 50 ms added to each request, against none", slow, quick)


def soak():
    chance, chain = random.Random(int(os.environ.get("NHPP_BENCH_SEED", "0"))), Chain(200, 8000, kinds=4)
    tries, numbers = {trouble: Counter() for trouble in TROUBLES}, None
    with FaultyStore() as store, Cluster() as cluster, tempfile.TemporaryDirectory() as mirror:
        workers = cluster.add_workers(WORKERS)

        def put(name, table):
            Path(mirror, name).write_bytes(content := parquet_bytes(table))
            store.direct.pipe(f"data/events/{name}", content)

        def day(number):
            return next(chain.day(number, NIGHTS + WINDOW))

        for number in range(WINDOW - 1):
            put(f"{number:03d}.parquet", day(number))
        troubles = chance.sample(TROUBLES * (NIGHTS // len(TROUBLES)), NIGHTS)
        for night, trouble in enumerate(troubles, WINDOW):
            earlier = night - chance.randint(2, WINDOW)
            put(f"{night - 1:03d}.parquet", day(night - 1))
            if trouble == "late file":
                put(f"{earlier:03d}-late-{night}.parquet", day(earlier)[::7])
            elif trouble == "rewritten file":
                put(f"{earlier:03d}.parquet", day(earlier)[chance.randint(100, 3000) :])
            elif trouble.endswith("store error"):
                times = 4 if trouble.startswith("passing") else float("inf")
                store.spoil(chance.choice(FAULTS), chance.choice(KINDS), first=chance.randint(0, 3), times=times)
            line = f"nightly s3://data/events {DEFAULT} -k 4 --no-auto --by shape --last {WINDOW}d"
            line += f" --as-of {date(night)} --keep 5"
            line += f" --out s3://data/out --scheduler {cluster.address} --min-workers {WORKERS} --connect-timeout 15"
            with driver(line, env=ON_WORKERS) as run:
                if trouble.startswith("killed"):
                    run.until(f"{chance.choice(['reduce', 'fit', 'diagnose', 'report'])}: started")
                    time.sleep(chance.random() / 5)
                    victim = run if trouble == "killed driver" else workers.pop(chance.randrange(WORKERS))
                    victim.child.send_signal(signal.SIGKILL)
                code = run.child.wait(200)
                assert code in (0, -signal.SIGKILL) or (code == 1 and "Gave up on s3://" in run.log), run.log
            store.spoil(None)
            workers += cluster.add_workers(WORKERS - len(workers))
            if code:
                assert night == WINDOW or len(load_run("s3://data/out").assignments) == chain.stores
                with driver(line, env=ON_WORKERS) as run:
                    run.ends_with(0)
            tries[trouble][2 if code else 1] += 1
            numbers = _checked(load_run("s3://data/out"), mirror, night, chain, numbers)
            print(f"{date(night)}: {trouble}, published at try {2 if code else 1}", file=sys.stderr, flush=True)
    for trouble, count in tries.items():
        yield trouble.capitalize(), count.total(), count[1], count[2]


def _checked(run, mirror, night, chain, numbers):
    """The night equals a reduction from scratch, and each kind of store has the number that it had before."""
    assert run.summary["nightly"]["as_of"] == str(date(night))
    with warnings.catch_warnings(action="ignore"):
        fresh = reduce_events(mirror, like=run.model, start=date(night - WINDOW), end=date(night))
    np.testing.assert_array_equal(run.assignments.events, fresh.events[fresh.order])
    np.testing.assert_allclose(run.assignments.log_likelihood, run.model.score_samples(fresh), rtol=1e-12)
    now = pd.crosstab(chain.kind, run.assignments.cluster).idxmax(axis=1).tolist()
    assert len(set(now)) == chain.kinds and numbers in (None, now)
    return now
