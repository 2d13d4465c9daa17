"""Notices and errors for a Python caller, who gives keywords where the command line has flags."""

import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

from nhpp_dask.errors import RunError
from nhpp_dask.notices import OUTCOMES, Notice, stop_unless_accepted, unaccepted
from nhpp_dask.settings.jobs import COMMANDS

ESTIMATORS_NAMES = {"basis": "n_basis", "seed": "random_state", "k": "n_components"}
_KEYWORDS = {name for job in COMMANDS.values() for name in job.model_fields}
_CHOICES = "day|week|month|none|shape|rate|point|comma|skip|zero|unwatched|excel|[mun]?s"
_VALUE = rf"'[^']*'|[A-Z][\w/=]*|[a-z-]*\d[\w-]*|{_CHOICES}|{'|'.join(OUTCOMES)}"
_FLAG = re.compile(rf"(?<![^\s(])(?:--([a-z][a-z-]*[a-z]|[xy])|-(k))\b(?: ({_VALUE})(?![\w-]))?")


def in_keywords(text: str, names: dict[str, str] | None = None) -> str:
    """Rewrite `--time-unit s` as `time_unit="s"`, and a flag with no value as its keyword alone."""

    def keyword(match: re.Match[str]) -> str:
        name, value = _name_of(match), match[3]
        if name == "no_auto":
            return "auto=False"
        if name not in _KEYWORDS:
            return match[0]
        name = (names or {}).get(name, name)
        if not value:
            return f"`{name}`"
        return f"{name}={value}" if value.isdigit() else name + '="' + value.strip("'") + '"'

    return _FLAG.sub(keyword, text)


def _name_of(flag: re.Match[str]) -> str:
    return (flag[1] or flag[2]).replace("-", "_")


def for_estimators(text: str) -> str:
    return in_keywords(text, ESTIMATORS_NAMES)


def for_jobs(text: str) -> str:
    """Keep the flags, by which the manual and the job's log know a command's settings, and name their keywords."""
    names = dict.fromkeys(name for flag in _FLAG.finditer(text) if (name := _name_of(flag)) in _KEYWORDS)
    return f"{text} (Python's keywords: {', '.join(names)}.)" if names else text


@contextmanager
def errors_reworded(reword: Callable[[str], str] = for_estimators) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        if len(error.args) == 1 and error.args[0] == str(error):
            error.args = (reword(error.args[0]),)
        raise


def heed(notices: Iterable[Notice], accepted: Collection[str] = ()) -> None:
    """Raise for a notice that stops, and warn of the others."""
    notices = list(notices)
    stop_unless_accepted(notices, accepted)
    warn(unaccepted(notices, accepted), for_estimators)


def warn(notices: Iterable[Notice], reword: Callable[[str], str]) -> None:
    """Issue warnings that point at the caller's own line."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("nhpp_dask.", "contextlib")):
        level += 1
        frame = frame.f_back
    for notice in notices:
        warnings.warn(reword(notice.message), UserWarning, stacklevel=level)
