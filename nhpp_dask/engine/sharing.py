"""Work that is not a pass over the blocks, and that a job's workers can take off the driver all the same."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

from nhpp_dask.engine.executor import Executor

Result = TypeVar("Result")
_cluster: ContextVar[Executor | None] = ContextVar("cluster", default=None)


@contextmanager
def sharing_with(executor: Executor) -> Iterator[None]:
    """For a job, whose cluster lasts as long as it does. Data that a Python caller has reduced may outlive theirs."""
    token = _cluster.set(executor if executor.has_workers else None)
    try:
        yield
    finally:
        _cluster.reset(token)


def job_cluster() -> Executor | None:
    return _cluster.get()


class Crew:
    """Does tasks that all need one `shared` value: on the job's workers if it has any, and otherwise on threads."""

    def __init__(self, shared: Any, threads: int) -> None:
        self.shared = shared
        self.threads = threads
        self.cluster = job_cluster()

    def map(self, function: Callable[[Any, Any], Result], items: Sequence[Any]) -> list[Result]:
        """`function(shared, item)` for each item. They are begun in order, so put the longest first."""
        if self.cluster and len(items) > 1:
            return self.cluster.gather(self.cluster.map(function, [self._handle] * len(items), items))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, [self.shared] * len(items), items))

    @cached_property
    def _handle(self) -> Any:
        assert self.cluster
        return self.cluster.share(self.shared)
