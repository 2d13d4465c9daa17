"""The URLs of databases, as far as the settings need to know them."""

import os
import re

_KINDS = {"postgresql": "postgresql", "postgres": "postgresql", "duckdb": "duckdb", "sqlite": "sqlite"}
_FILES = ("duckdb", "sqlite")
EXAMPLES = "postgresql://HOST/DATABASE, duckdb:///PATH or sqlite:///PATH"
LONGEST_PREFIX = 47  # bytes. With _incidents_as_of it makes an index's name, which PostgreSQL cuts at 63
LONGEST_SCHEMA = 63
_NAME = r'[\w-]+|"(?:[^"\0]|"")+"'


def kind_of(url: object) -> str | None:
    """Which of the databases that need no further driver it is. SQLAlchemy's `postgresql+psycopg://` counts too."""
    scheme = re.match(r"(\w+)(\+\w+)?://", url) if isinstance(url, str) else None
    return _KINDS.get(scheme[1].lower()) if scheme else None


def file_of(url: str) -> str:
    """As in SQLAlchemy, the path is what follows the third slash."""
    return url.partition(":///")[2]


def anchored(url: str, folder: str) -> str:
    """If the database is a file, with its path made absolute from this folder. Anything else stays as it is."""
    if kind_of(url) not in _FILES or not file_of(url):
        return url
    path = os.path.abspath(os.path.join(folder, os.path.expanduser(file_of(url))))
    return f"{url.partition('://')[0]}:///{path}"


def check_url(url: str) -> None:
    kind = kind_of(url)
    if kind is None:
        raise ValueError(f"give a database's URL: {EXAMPLES}")
    if kind in _FILES and file_of(url) in ("", ":memory:"):
        raise ValueError(f"name the database's file, as in {kind}:///sales.db or {kind}:////data/sales.db")


def schema_and_prefix(text: str) -> tuple[str | None, str]:
    """Take --publish-as apart. As in SQL, a name is in lower case unless it is in double quotes."""
    match = re.fullmatch(rf"(?:({_NAME})\.)?({_NAME})", text)
    if not match:
        raise ValueError(
            "write PREFIX or SCHEMA.PREFIX in letters, digits and underscores, such as north or mart.north"
        )
    schema, prefix = match[1] and _unquoted(match[1]), _unquoted(match[2])
    if len(prefix.encode()) > LONGEST_PREFIX or len((schema or "").encode()) > LONGEST_SCHEMA:
        raise ValueError(f"a prefix may have {LONGEST_PREFIX} bytes, and a schema {LONGEST_SCHEMA}")
    return schema, prefix


def _unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if name[0] == '"' else name.lower()
