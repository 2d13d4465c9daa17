"""The bytes that pass between workers."""

import tempfile
from pathlib import Path

from tests.benchmarks import stores
from tests.benchmarks.measure import STANDARD
from tests.network import Network, unavailable

HEADER = ("Measure", "Result")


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
