"""Failures that end a command with one message and an exit code, and help in wording such messages."""

import difflib
from typing import Any

from nhpp_dask.secrets import redact


class RunError(RuntimeError):
    """The run could not finish, through no fault of its input."""

    exit_code = 1

    def __init__(self, *parts: object) -> None:
        """The message may quote another program, which knows a secret."""
        super().__init__(*(redact(part) if isinstance(part, str) else part for part in parts))


class InputError(RunError, ValueError):
    """The input or the settings are wrong. The message names the cause and the remedy."""

    exit_code = 2


class Stopped(InputError):
    """A check found that the result may be wrong. The message names the code that --accept takes."""


class HeldBack(RunError):
    """A nightly gate kept the run from being published. `run` is that run, or None if it came to no fit."""

    exit_code = 3

    def __init__(self, message: str, run: Any = None) -> None:
        super().__init__(message)
        self.run = run

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A scheduler that stores the exception is not sent the run."""
        return HeldBack, self.args


class Locked(RunError):
    """Another nightly run is at work on the same folder."""

    exit_code = 4


def explained(error: BaseException) -> str:
    """Whatever ended a run, in a sentence or two."""
    if isinstance(error, RunError):
        return str(error)
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "Stopped. Run the same command again to carry on."
    if isinstance(error, MemoryError):
        return "Out of memory. Use a larger machine, or lower --basis, --refine or k."
    if isinstance(error, OSError):
        return f"{error}. Nothing finished earlier was changed. Check the disk or store, and run again."
    return f"Unexpected failure: {error!r}. Set NHPP_DASK_DEBUG=1 to see where."


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""
