"""Keeping BLAS to one thread during a Python call, as the command does. The threads that pay are Dask's and ours."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_calls = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS while any call is at work. The limit is the whole process's, so the last call to end lifts it."""
    global _calls
    with _lock:
        if not _calls:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _calls += 1
    try:
        yield
    finally:
        with _lock:
            _calls -= 1
            if not _calls:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # which may bring a BLAS of its own
    return ThreadpoolController()
