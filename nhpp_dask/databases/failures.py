"""What a driver's exception means for the user: whose fault it is, and whether trying again can help.

Drivers give an SQLSTATE for some failures only, and none within a stream of rows. So their words are read too.
"""

import re

from nhpp_dask.databases.address import without_passwords
from nhpp_dask.errors import InputError, RunError

LONGEST = 400  # characters of a driver's message
_REFUSED = r"authentication failed|no password supplied|pg_hba\.conf|role \S+ (does not exist|is not permitted)"
_MISADDRESSED = r"database \S+ does not exist|invalid (URI|\S+ value|integer|port)|not a (valid \w+ )?database"
_FORBIDDEN = r"(?i)permission denied|must be owner|read-?only (transaction|database|mode|file)"
_FULL = r"(?i)no space left|disk is full|disk quota|not enough space|SQLSTATE: 53100"
_UNREACHED = r"Connection refused|could not translate host name|Is the server running locally"
_DROPPED = (
    r"Failed to connect|server closed the connection|terminating connection|no connection to the server"
    r"|could not (receive|send) data|SSL (SYSCALL|connection has been closed)|SQLSTATE: (08|57P0)"
)
_BUSY = r"database is locked|Could not set lock|lock timeout|conflict with recovery|SQLSTATE: (40|55P03)"
_STRAINED = r"(?i)statement timeout|out of memory|temp_file_limit|SQLSTATE: (53|57|58|XX)|I/?O Error"
_MISSING = r"relation .* does not exist|no such table|Table with name .* does not exist|SQLSTATE: (42P01|3F000)"


class NoSuchTable(InputError):
    """A statement names a table that is not there."""


def explained(error: Exception, url: str) -> Exception:
    """What to raise in its place. A ConnectionError is worth another try."""
    said = without_passwords(str(error), url)
    shown = _tidied(said)

    def says(pattern: str) -> bool:
        return bool(re.search(pattern, said.partition("Query was:")[0]))

    if says(_REFUSED):
        return InputError(f"{url} refused to let the job in: {shown}. Check the user and the password.")
    if says(_MISADDRESSED):
        return InputError(f"Cannot open {url}: {shown}. Check the URL.")
    if says(_FORBIDDEN):
        return InputError(f"{url} does not allow it: {shown}. Check the user's rights.")
    if says(_FULL):
        return RunError(f"The database at {url} is full: {shown}. Free some space there.")
    if says(_UNREACHED):
        return _passing(ConnectionRefusedError(shown), url)
    if says(_DROPPED) or says(_BUSY):
        return _passing(ConnectionError(shown), url)
    if says(_MISSING):
        return NoSuchTable(f"{url} lacks a table: {shown}. Check its name and its schema.")
    if says(_STRAINED):
        return RunError(f"{url} gave up on a statement: {shown}. Check the database's limits and its log.")
    return InputError(f"{url} rejected a statement: {shown}. Check the query, and the tables that it uses.")


def _passing(error: ConnectionError, url: str) -> ConnectionError:
    error.add_note(url)
    return error


def _tidied(said: str) -> str:
    """Without the driver's own prefixes, and without the statement, which it often repeats."""
    said = re.split(r"\s*(?:LINE \d+:|Query was:|\nquery:|\. SQLSTATE:|\n\t)", said)[0]
    said = re.sub(
        r"^[A-Z_]+: |\[(libpq|SQLite|Driver Manager)\] |Failed to (prepare query|connect): |ERROR:  ", "", said
    )
    return " ".join(said.split())[:LONGEST].rstrip(".")
