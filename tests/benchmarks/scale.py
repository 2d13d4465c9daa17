"""What limits a run's size: the driver's memory, and the bytes between workers."""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

from tests.benchmarks import stores
from tests.benchmarks.measure import DEFAULT, STANDARD, process
from tests.helpers import COMMAND
from tests.network import Network, unavailable
from tests.nightly.nights import date

HEADER = ("Measure", "Result")
SIZES = (0.5, 3)  # million customers


def _runs(paths, *flags):
    """`cluster` and two nights, each with its report, on two local workers."""
    with tempfile.TemporaryDirectory(dir=stores.ROOT) as out:
        line = [*DEFAULT.split(), "-k", 8, "--workers", 2, *flags]
        yield process([*COMMAND, "cluster", *paths[:12], *line, "--out", f"{out}/run"], True)
        for day in (12, 13):
            night = ["--last", "12d", "--as-of", date(day), "--force", "--out", f"{out}/nightly"]
            yield process([*COMMAND, "nightly", *paths[:day], *line, *night], True)


def driver_memory():
    """The driver's process holds the scheduler too."""
    for kind in ("whole-number", "text"):
        with patch.dict(os.environ, DASK_NHPP__GATHER_LIMIT="0"):
            small, large = (list(_runs(stores.population(size, kind == "text"))) for size in SIZES)
        for name, few, many in zip(("`cluster`", "The first night", "The second night"), small, large, strict=True):
            each = 1000 * (many.driver - few.driver) / (SIZES[1] - SIZES[0]) / stores.SCALE
            yield (
                f"{name}, {kind} ids",
                f"{each:.0f} bytes for each further customer; {many.driver:.2f} GB at 3 million",
            )


def ten_million():
    for name, timed in zip(
        ("`cluster`", "The first night", "The second night"), _runs(stores.population(10)), strict=True
    ):
        yield (
            f"{name}, ten million customers",
            f"{timed.seconds:.0f} s; driver {timed.driver:.1f} GB; all {timed.memory:.1f} GB",
        )


def traffic():
    """Counted at the network cards of four workers, each in a network namespace of its own."""
    if reason := unavailable():
        yield "Bytes between workers", f"skipped: {reason}"
        return
    stores_at = {"12 days of the standard set": stores.standard()[0][:12], "A million customers": stores.customers()}
    with Network() as network, tempfile.TemporaryDirectory() as out:
        workers = network.add_workers(4)
        for name, paths in stores_at.items():
            before = [host.received() for host in workers]
            network.drive(f"cluster {' '.join(paths)} {STANDARD} --no-report --overwrite --out {out}").ends_with(0)
            each = sorted(round((host.received() - old) / 1e6) for host, old in zip(workers, before, strict=True))
            size = sum(Path(path).stat().st_size for path in paths) / 1e6
            yield f"{name}: {size:.0f} MB of input", f"The workers receive {sum(each)} MB: {', '.join(map(str, each))}"
