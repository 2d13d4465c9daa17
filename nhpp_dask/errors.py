"""Failures that end a command with one message and an exit code, and help in wording such messages."""

import difflib
import re


class RunError(RuntimeError):
    """The run could not finish, through no fault of its input."""

    exit_code = 1


class InputError(RunError, ValueError):
    """The input or the settings are wrong. The message names the cause and the remedy."""

    exit_code = 2


class HeldBack(RunError):
    """A nightly gate kept the run from being published."""

    exit_code = 3


class Locked(RunError):
    """Another nightly run is at work on the same folder."""

    exit_code = 4


_USER_INFO = re.compile(r"(?<=://)[^\s/@]*@|(?<=://)[^\s/:@]+:(?!\d+(?:/|\s|$))[^\s@]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: str) -> str:
    """`text` without the passwords and signed query strings of any URLs in it."""
    return _QUERY.sub(r"\1?***", _USER_INFO.sub("***@", text))


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""
