"""Imported by the process that local workers fork from, so that each starts with its modules and kernels loaded."""

import gc
import signal

signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group; the driver ends its workers


def _load() -> None:
    import distributed.nanny  # noqa: F401
    import numpy as np
    import pyarrow as pa

    from nhpp_dask.events.clock.extent import extent
    from nhpp_dask.events.ids import TEXT, Coded
    from nhpp_dask.events.reader import Events
    from nhpp_dask.model.domain import Domain
    from nhpp_dask.reduction import pipeline  # noqa: F401
    from nhpp_dask.reduction.accumulator import Sums

    accumulator = Sums(Domain.circle(24, True, 4, 1)).accumulator()
    for ids in (1, 99):
        keys = Coded(np.zeros(9, np.int32), pa.array(map(str, range(ids)), TEXT))
        accumulator.add_events(Events(keys, np.arange(9), None, None))
    accumulator.finish()
    extent(np.arange(9))


gc.disable()
_load()
gc.freeze()
gc.enable()
