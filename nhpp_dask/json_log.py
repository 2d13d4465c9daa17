"""--log-format json: the log as one JSON object a line, on standard error."""

import datetime as dt
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nhpp_dask.progress import is_due, log
from nhpp_dask.secrets import redact

FIELDS = ("stage", "seconds", "code", "run")  # that a record may have, from its `extra`


def write(level: str, message: str, **fields: Any) -> None:
    now = dt.datetime.now(dt.UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    sys.stderr.write(json.dumps({"time": now, "level": level, "message": redact(message), **fields}) + "\n")
    sys.stderr.flush()


class Objects(logging.Handler):
    """Progress within a stage is written only when nothing else has been for a while."""

    def __init__(self) -> None:
        super().__init__()
        self.last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if is_due(record, time.monotonic() - self.last):
            self.last = time.monotonic()
            level = "warning" if record.levelno >= logging.WARNING else "info"
            write(level, record.getMessage(), **{key: vars(record)[key] for key in FIELDS if key in vars(record)})


@contextmanager
def with_python_warnings() -> Iterator[None]:
    """For a process of one job. Python would print a library's warning as plain text."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        yield
