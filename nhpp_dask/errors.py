"""Failures that end a command with one message and an exit code, and help in wording such messages."""

import difflib
import re
from typing import Any


class RunError(RuntimeError):
    """The run could not finish, through no fault of its input."""

    exit_code = 1


class InputError(RunError, ValueError):
    """The input or the settings are wrong. The message names the cause and the remedy."""

    exit_code = 2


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


_NOT_AZURE = "(?<!abfs://)(?<!abfss://)(?<!wasb://)(?<!wasbs://)"  # there a container comes before the @
_USER_INFO = re.compile(rf"(?<=://){_NOT_AZURE}[^\s/@]*@|(?<=://)[^\s/:@]+:(?!\d+(?:/|\s|$))[^\s@]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: str) -> str:
    """`text` without the passwords and signed query strings of any URLs in it."""
    return _QUERY.sub(r"\1?***", _USER_INFO.sub("***@", text))


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""
