import json
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from nhpp_dask import reduce_events
from nhpp_dask.notices import OUTCOMES

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "nhpp_dask"]
STOPS = [code for code, outcome in OUTCOMES.items() if outcome == "stop"]
DAILY = "--id store --time ts --period day --by shape --no-report"


def write(path, table=None, /, options=None, **columns):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns if table is None else table), path, **(options or {}))
    return path


def write_chain(folder, chain, days):
    for day in range(days):
        write(folder / "events" / f"day-{day:02d}.parquet", next(chain.day(day, days)))
    pd.DataFrame({"store": chain.names.to_pylist(), "label": chain.kind}).to_csv(folder / "labels.csv", index=False)


def reduced(events, **options):
    """By default a reduction of `store` and `ts` by day. No notice stops it: all are left in its `account`.

    Its errors name flags, as the command's do.
    """
    options = {"id": "store", "time": "ts", "period": "day", **options, "accept": [*STOPS, *options.get("accept", ())]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return reduce_events.__wrapped__(events, **options)


def block_of(data):
    return data.blocks.take(np.arange(len(data))).take(data.order)


def sums(data):
    held = block_of(data).sums
    held = held.tocsr() if hasattr(held, "ticks") else held
    return held.toarray() if sparse.issparse(held) else held


def exposures(data):
    block = block_of(data)
    return block.exposures[block.exposure_row]


def events_by_id(data):
    ids = [" / ".join(map(str, row)) for row in data.ids.itertuples(index=False)]
    return dict(zip(ids, data.events[data.order].astype(int).tolist(), strict=True))


def mean_times(data):
    """Each observation's mean time in the basis's unit, which cubic B-splines reproduce."""
    basis = data.domain.axis
    return basis.start + basis.length * sums(data) @ basis.centres / data.events[data.order]


def left_out(data):
    return {reason: rows for reason, rows in data.account.tally.left_out.items() if rows}


def assert_same(one, other):
    assert events_by_id(one) == events_by_id(other)
    np.testing.assert_array_equal(sums(one), sums(other))


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def table(folder, name="assignments"):
    return pd.read_parquet(Path(folder) / f"{name}.parquet")


def assert_same_run(one, other):
    assert summary(one)["events"] == summary(other)["events"]
    assert table(one).cluster.equals(table(other).cluster)
    np.testing.assert_allclose(summary(one)["log_likelihood"], summary(other)["log_likelihood"], rtol=1e-9)


def command(line, *more, code=0, **options):
    """Runs the real command in a process of its own."""
    done = subprocess.run(
        [*COMMAND, *line.split(), *map(str, more)], capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found
