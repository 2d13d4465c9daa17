"""What a person or a log sees: progress on standard error, and a short table on standard output."""

import argparse
import logging
import sys
import time
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

from nhpp_dask import json_log
from nhpp_dask.errors import InputError
from nhpp_dask.progress import is_due, logging_to
from nhpp_dask.secrets import redact


def printable(text: str) -> str:
    """With no secrets, and with control characters spelt out, so that an id cannot drive the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in redact(text))


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.last, self.rounds = time.monotonic(), 0

    def emit(self, record: logging.LogRecord) -> None:
        self.rounds += hasattr(record, "round")
        if is_due(record, time.monotonic() - self.last):
            self.last = time.monotonic()
            level = "warning: " if record.levelno >= logging.WARNING else ""
            text = f"fit: round {self.rounds:,} of EM" if hasattr(record, "round") else printable(record.getMessage())
            print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {level}{text}", file=sys.stderr)


class _Bars(logging.Handler):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        self.bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True, markup=False, highlight=False, emoji=False),
            transient=True,
        )
        self.task, self.what, self.rounds = self.bars.add_task("starting", total=None), "starting", 0
        self.bars.start()

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "round"):
            self.rounds += 1
            self.bars.update(self.task, description=f"{self.what}, round {self.rounds:,}")
        elif step := getattr(record, "progress", None):
            what, done, total = step
            self.what = what
            if total is None:
                self.bars.remove_task(self.task)
                self.task = self.bars.add_task(what, total=None)
            else:
                self.bars.update(self.task, description=what, completed=done, total=total + 1e-9)
        elif record.levelno >= logging.WARNING:
            self.bars.console.print(f"warning: {printable(record.getMessage())}", style="yellow")
        elif not hasattr(record, "beat"):
            self.bars.console.print(printable(record.getMessage()), style="dim")

    def close(self) -> None:
        self.bars.stop()
        super().close()


@contextmanager
def showing_progress(quiet: bool, log_format: str) -> Iterator[None]:
    is_json = log_format == "json"
    handler = json_log.Objects() if is_json else _Bars() if sys.stderr.isatty() and not quiet else _Lines()
    handler.setLevel(logging.WARNING if quiet else logging.DEBUG)  # which holds for the job's other threads too
    with logging_to(handler), json_log.with_python_warnings() if is_json else nullcontext():
        yield


def print_error(message: str, exit_code: int, log_format: str, traceback: str | None) -> None:
    if log_format == "json":
        json_log.write("error", message, exit_code=exit_code, **({"traceback": redact(traceback)} if traceback else {}))
        return
    if traceback:
        print(redact(traceback), file=sys.stderr)
    print(f"error: {printable(message)}", file=sys.stderr)


def aligned(table: Sequence[Sequence[Any]], ends_in_words: bool = False) -> list[str]:
    """Return a table's lines, with its first column to the left and its figures to the right."""
    cells = [
        [f"{cell:,}" if isinstance(cell, int) and i else printable(str(cell)) for i, cell in enumerate(row)]
        for row in table
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if ends_in_words and widths:
        widths[-1] = 0
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def print_results(first: Sequence[str], table: Sequence[Sequence[Any]], lines: Sequence[str]) -> None:
    rows = aligned(table, ends_in_words=True)
    text = "\n".join(
        [*(f"{line}\n" for line in first), *rows, "", *map(printable, lines)] if rows else map(printable, lines)
    )
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
