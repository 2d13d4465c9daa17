"""Stages of a run: their progress goes to the package's logger, and their times into the summary."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context

LOG_EVERY = 7  # seconds at the least between lines about a stage's progress
BEAT = 1.0  # seconds between signs of life
log = logging.getLogger("nhpp_dask")
_quiet = ContextVar("quiet", default=False)  # for each thread, since jobs may run side by side
log.addFilter(lambda record: record.levelno >= logging.WARNING or not _quiet.get())


@contextmanager
def hushed(quiet: bool) -> Iterator[None]:
    token = _quiet.set(quiet)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """All of the package's log goes to this handler alone."""
    level, propagate = log.level, log.propagate
    log.setLevel(logging.DEBUG)
    log.propagate = False
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.close()
        log.setLevel(level)
        log.propagate = propagate


def advance(what: str, done: int, total: int) -> None:
    """Report that `done` of `total` steps are over. The command line draws these records as a bar."""
    log.debug("%s: %d of %d", what, done, total, extra={"progress": (what, done, total)})


def count_round() -> None:
    """How many rounds of EM a stage will take is not known, so the command line only counts them."""
    log.debug("a round of EM", extra={"round": True})


@contextmanager
def signs_of_life(what: str) -> Iterator[None]:
    """So that a long step, which has nothing to count, is not taken for a hang."""
    began, over = time.monotonic(), threading.Event()

    def beat() -> None:
        while not over.wait(BEAT):
            log.debug("%s: still at work after %.0f s", what, time.monotonic() - began, extra={"beat": True})

    beating = threading.Thread(target=copy_context().run, args=(beat,), daemon=True)
    beating.start()
    try:
        yield
    finally:
        over.set()
        beating.join()


def is_due(record: logging.LogRecord, silence: float) -> bool:
    """Whether a log of lines should show it. A mere sign of life leaves the first turn to records that say more."""
    return record.levelno > logging.DEBUG or silence > LOG_EVERY + (1.5 * BEAT if hasattr(record, "beat") else 0)


class Stopwatch:
    """Seconds spent in each named stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.info("%s: started", name, extra={"progress": (name, 0, None), "stage": name})
        began = time.perf_counter()
        with signs_of_life(name):
            yield
        spent = time.perf_counter() - began
        self.seconds[name] = round(self.seconds.get(name, 0.0) + spent, 3)
        log.info("%s: done in %.1f s", name, spent, extra={"stage": name, "seconds": round(spent, 3)})
