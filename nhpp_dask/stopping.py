"""A thread cannot be ended from outside, so a long task asks now and then whether its job has failed or stopped."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

_task = threading.local()


def stop_if_asked() -> None:
    if (stopping := getattr(_task, "stopping", None)) and stopping.is_set():
        raise CancelledError


def run_until(stopping: threading.Event, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """In a thread of the job's own."""
    _task.stopping = stopping
    return function(*arguments)
