"""How long to wait for a store, and for several requests at once. A job's tasks and threads inherit the limit."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
DEFAULT_SECONDS = 60.0
AT_ONCE = 24  # requests, for each thread of work
seconds = ContextVar("timeout", default=DEFAULT_SECONDS)


@contextmanager
def at_most(limit: float) -> Iterator[None]:
    token = seconds.set(limit)
    try:
        yield
    finally:
        seconds.reset(token)


class Requests(ThreadPoolExecutor):
    """Threads that wait on a store. After a failure nobody waits for those that are still trying."""

    def __init__(self) -> None:
        super().__init__(AT_ONCE)

    def submit(self, function: Callable[..., R], /, *arguments: Any, **options: Any) -> Future[R]:
        return super().submit(copy_context().run, lambda: function(*arguments, **options))

    def __exit__(self, kind: Any, *_: Any) -> None:
        self.shutdown(wait=kind is None, cancel_futures=kind is not None)


def overlapped(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    with Requests() as pool:
        return list(pool.map(function, items))
