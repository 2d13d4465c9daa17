"""What a driver's exception means for the user: whose fault it is, and whether trying again can help.

A server may translate its messages, so its SQLSTATE decides. The words count only where there is none: for DuckDB and
SQLite, and for a connection that could not be made.
"""

import re
from dataclasses import dataclass

from nhpp_dask.databases.address import without_passwords
from nhpp_dask.databases.literals import without_literals
from nhpp_dask.errors import InputError, RunError

LONGEST = 400  # characters of a driver's message


class NoSuchTable(InputError):
    """A statement names a table that is not there."""


class Rejected(InputError):
    """The database will not run a statement as it is written."""


@dataclass(frozen=True)
class _Kind:
    """A failure whose SQLSTATE begins as one of `states`, or which has none and says `words`."""

    states: tuple[str, ...]
    words: str
    error: type[Exception]
    message: str = "{said}"


_KINDS = (
    _Kind(
        ("28",),
        r"authentication failed|no password supplied|pg_hba\.conf|role \S+ (does not exist|is not permitted)",
        InputError,
        "{url} refused to let the job in: {said}. Check the user and the password.",
    ),
    _Kind(
        ("3D",),
        r"database \S+ does not exist|no such database|invalid (URI|\S+ value|integer|port)|in URI"
        r"|unsupported startup parameter|not a (valid \w+ )?database",
        InputError,
        "Cannot open {url}: {said}. Check the URL.",
    ),
    _Kind(
        ("42501", "25006"),
        r"(?i)permission denied|read-?only (transaction|database|mode|file)|unable to open database file",
        InputError,
        "{url} does not allow it: {said}. Check the user's rights.",
    ),
    _Kind(
        ("53100",),
        r"(?i)no space left|disk is full|disk quota|not enough space",
        RunError,
        "The database at {url} is full: {said}. Free some space there.",
    ),
    _Kind(
        (), r"Connection refused|could not translate host name|Is the server running locally", ConnectionRefusedError
    ),
    _Kind(
        ("08", "25P03", "40", "53300", "55P03", "57P0"),
        r"Failed to connect|server closed the connection|terminating connection|no connection to the server"
        r"|could not (receive|send) data|SSL (SYSCALL|connection has been closed)"
        r"|database is locked|Could not set lock",
        ConnectionError,
    ),
    _Kind(
        ("42P01", "3F000"),
        r"no such table|Table with name .* does not exist",
        NoSuchTable,
        "{url} lacks a table: {said}. Check its name and its schema.",
    ),
    _Kind(
        ("0A", "21", "22", "23", "42"),
        r"(Parser|Binder|Catalog|Conversion|Constraint|Invalid Input|Out of Range) Error|Failed to prepare query"
        r"|constraint failed|malformed JSON|integer overflow",
        Rejected,
        "{url} rejected a statement: {said}. Check the query, and the tables that it uses.",
    ),
)
_UNKNOWN = _Kind((), "", RunError, "{url} gave up on a statement: {said}. Check the database's limits and its log.")


def explained(error: Exception, url: str, query: str) -> Exception:
    """Return what to raise in the error's place, with no secret. A ConnectionError is worth another try."""
    kind = _kind_of(getattr(error, "sqlstate", None), str(error).partition("Query was:")[0])
    said = without_literals(_tidied(without_passwords(str(error), url)), query)
    failure = kind.error(kind.message.format(url=url, said=said[:LONGEST].rstrip(".")))
    if isinstance(failure, ConnectionError):
        failure.add_note(url)
    return failure


def _kind_of(state: str | None, said: str) -> _Kind:
    if state:
        return next((kind for kind in _KINDS if state.startswith(kind.states)), _UNKNOWN)
    return next((kind for kind in _KINDS if re.search(kind.words, said)), _UNKNOWN)


def _tidied(said: str) -> str:
    """Drop the driver's own prefixes, and the statement, which it often repeats."""
    said = re.sub(r"\n[^\n]*\n *\^\n", "\n", f"{said}\n")  # an excerpt above a caret, in any language
    said = re.split(r"\s*(?:LINE \d+:|Query was:|\nquery(?: was)?:|\nQUERY:|\. SQLSTATE:|\n\t)", said)[0]
    said = re.sub(
        r"^[A-Z_]+: |\[(libpq|SQLite|Driver Manager)\] |Failed to (prepare query|connect): |ERROR:  ", "", said
    )
    return " ".join(said.split())
