"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from nhpp_dask.progress import log


class _FirstCompilation(event.Listener):
    """Says why a run is slow. Numba sends the event only for a kernel that is not in its cache."""

    is_told = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.is_told and compilation.data["dispatcher"].py_func.__module__.startswith("nhpp_dask."):
            self.is_told = True
            log.info("compiling the numerical code, which takes up to 20 s and is kept for later runs")

    def on_end(self, compilation: event.Event) -> None:
        pass


ANNOUNCER = _FirstCompilation()
event.register("numba:compile", ANNOUNCER)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use: serial and free of the GIL, so that Dask's threads are the only parallelism."""
    return _compiled(function, fastmath=False)  # said outright, or it would follow its caller


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, but free to fuse and regroup its arithmetic, without which a sum cannot use vector instructions."""
    return _compiled(function, fastmath={"contract", "reassoc"})


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}  # no C code calls a kernel
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return numba.njit(function, **options)


def frozen(array: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
    """A read-only view. Arrow's arrays are read-only, and a kernel would be compiled again for writable ones."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view
