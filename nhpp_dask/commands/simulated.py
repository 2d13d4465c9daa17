"""`simulate` and `demo`."""

import datetime as dt
import itertools
import re
import shlex
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from nhpp_dask import simulate, storage
from nhpp_dask.commands import Connect, Outcome
from nhpp_dask.commands.cluster import run_cluster
from nhpp_dask.commands.output import check_output_is_free
from nhpp_dask.errors import InputError
from nhpp_dask.progress import advance
from nhpp_dask.runs.folder import check_free, write_folder
from nhpp_dask.runs.tables import parquet_bytes
from nhpp_dask.settings.jobs import ClusterJob, Compute, DemoJob, SimulateJob

LABELS = "labels.csv"
RETAIL_DAYS = 28
MAX_PAPER_EVENTS = 10**8  # they are held in memory
MAX_PICKUPS = 5 * 10**8
MAX_RECEIPTS = 2 * 10**7  # likewise


def run_simulate(job: SimulateJob, connect: Connect) -> Outcome:
    out = storage.absolute(job.out)
    if job.dataset == "till":
        return _simulate_till(job, out)
    if job.dataset == "retail":
        stores = job.observations or 500
        chain = simulate.Chain.totalling(stores, job.events or 4000 * stores, seed=job.seed)
        files, labels = _retail_files(chain), _store_kinds(chain)
        flags = f"--id store --time ts -k {min(chain.kinds, stores)}"
    elif job.dataset == "drivers":
        drivers = job.observations or 200
        if (job.events or 0) > MAX_PICKUPS:
            raise InputError(f"The drivers are limited to {MAX_PICKUPS:,} events, as each day is made in memory.")
        files = _driver_files(drivers, (job.events or 1000 * drivers) / drivers / RETAIL_DAYS, job.seed)
        labels = _driver_kinds(drivers, job.seed)
        flags = f"--id driver --lon lon --lat lat --time ts -k {min(4, drivers)}"
    else:
        classes = len(simulate.PAPER_SETS[job.dataset])
        count = job.observations or 20 * classes
        events = job.events or count * simulate.PAPER_EVENTS
        if events > MAX_PAPER_EVENTS:
            raise InputError(f"The paper's sets are limited to {MAX_PAPER_EVENTS:,} events. For more, simulate retail.")
        times, kinds = simulate.paper_set(job.dataset, count, job.seed, events / count / simulate.PAPER_EVENTS)
        files, labels = (
            _paper_files(times),
            _labels("observation", [str(number) for number in range(len(kinds))], kinds),
        )
        flags = f"--id observation --time t --start 0 --end {simulate.PAPER_END} --no-auto -k {min(classes, count)}"
    _write_data(out, ["events"], files, labels, job.overwrite)
    paths = shlex.quote(f"{out}/events"), shlex.quote(f"{out}/{LABELS}")
    command = f"nhpp-dask cluster {paths[0]} {flags} --labels {paths[1]} --out run"
    return Outcome(notes=[f"Simulated events and their true labels are in {out}. To cluster them:", f"  {command}"])


def _simulate_till(job: SimulateJob, out: str) -> Outcome:
    stores = job.observations or 120
    if (events := job.events or 2000 * stores) > MAX_RECEIPTS:
        raise InputError(f"A till log is limited to {MAX_RECEIPTS:,} receipts. For more, simulate retail.")
    chain = simulate.Chain.totalling(stores, events, kinds=4, volume_spread=0.5, seed=job.seed)
    names = ["till.csv", "stores.csv"]
    files = zip(names, map(_csv_bytes, simulate.till_log(chain, RETAIL_DAYS)), strict=True)
    _write_data(out, names, files, _store_kinds(chain), job.overwrite)
    command = f"nhpp-dask inspect {shlex.quote(f'{out}/till.csv')}"
    return Outcome(notes=[f"A simulated till log and its list of stores are in {out}. To begin:", f"  {command}"])


def _write_data(out: str, tops: list[str], files: Iterable[tuple[str, bytes]], labels: bytes, overwrite: bool) -> None:
    """Write simulated files and their labels. They lie at or below the `tops`, where no others may be mixed in."""
    earlier = check_free(out, overwrite, "data")
    if not earlier.names and storage.exists(f"{out}/{LABELS}") and storage.read_bytes(f"{out}/{LABELS}") == labels:
        # Releases before 0.5 kept no record, but these very labels show that one of them simulated the same data.
        found = (f"{top}/{below}".rstrip("/") for top in tops for below in storage.modified_below(f"{out}/{top}"))
        earlier = earlier.claim([LABELS, *(name for name in found if name in tops or _is_simulated_part(name))])
    earlier.check_replaceable([*tops, LABELS])
    write_folder(out, itertools.chain(files, [(LABELS, labels)]), overwrite, "data")


def _is_simulated_part(name: str) -> bool:
    folders = [*map(_day_folder, range(RETAIL_DAYS)), *map(_quarter_folder, range(4))]
    return re.sub(r"/part-\d+\.parquet$", "", name) in folders


def _day_folder(day: int) -> str:
    return f"events/date={simulate.FIRST_DAY + dt.timedelta(day)}"


def _quarter_folder(quarter: int) -> str:
    return f"events/quarter={quarter + 1}"


def _csv_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    arrow_csv.write_csv(table, sink, arrow_csv.WriteOptions(quoting_style="none"))
    return sink.getvalue().to_pybytes()


def run_demo(job: DemoJob, connect: Connect) -> Outcome:
    out, chain = storage.absolute(job.out), simulate.Chain(500, 2500)
    check_output_is_free(job)
    _write_data(f"{out}/data", ["events"], _retail_files(chain), _store_kinds(chain), job.overwrite)
    settings = {"id": "store", "time": "ts", "k": chain.kinds, "overwrite": True}
    settings |= {"no_report": job.no_report, "no_ids": job.no_ids}
    settings |= {"nouns": job.nouns, "names": job.names}
    paths = {"events": f"{out}/data/events", "labels": f"{out}/data/{LABELS}", "out": out}
    outcome = run_cluster(ClusterJob.model_validate(settings | paths | job.part(Compute).model_dump()), connect)
    advice = "" if job.no_report else f" Open {out}/report.html."
    outcome.notes.append(f"These are {chain.stores} simulated stores.{advice}")
    return outcome


def _retail_files(chain: simulate.Chain) -> Iterator[tuple[str, bytes]]:
    for day in range(RETAIL_DAYS):
        advance("days", day, RETAIL_DAYS)
        for part, table in enumerate(chain.day(day, RETAIL_DAYS)):
            yield f"{_day_folder(day)}/part-{part}.parquet", parquet_bytes(table)


def _driver_files(drivers: int, each: float, seed: int) -> Iterator[tuple[str, bytes]]:
    for day in range(RETAIL_DAYS):
        advance("days", day, RETAIL_DAYS)
        table = simulate.pickup_table(drivers, each, seed=seed, day=day)
        yield f"{_day_folder(day)}/part-0.parquet", parquet_bytes(table)


def _paper_files(observations: list[np.ndarray]) -> Iterator[tuple[str, bytes]]:
    owner = np.repeat(np.arange(len(observations)), [len(times) for times in observations])
    times = np.concatenate(observations)
    for quarter in range(4):
        rows = np.minimum(times // (simulate.PAPER_END / 4), 3) == quarter
        table = pa.table({"observation": owner[rows], "t": times[rows]})
        yield f"{_quarter_folder(quarter)}/part-0.parquet", parquet_bytes(table)


def _driver_kinds(drivers: int, seed: int) -> bytes:
    names, kinds = list(simulate.DRIVER_KINDS), simulate.pickups(drivers, 0, seed=seed)[1]
    return _labels("driver", [str(number) for number in range(drivers)], [names[kind] for kind in kinds])


def _store_kinds(chain: simulate.Chain) -> bytes:
    kinds = list(simulate.STORE_KINDS)
    return _labels("store", chain.names.to_pylist(), [kinds[kind] for kind in chain.kind])


def _labels(column: str, ids: list[str], labels: list[str]) -> bytes:
    return "".join(f"{a},{b}\n" for a, b in [(column, "label"), *zip(ids, labels, strict=True)]).encode()
