"""The URLs of databases, as far as the settings need to know them."""

import os
import re

_KINDS = {"postgresql": "postgresql", "postgres": "postgresql", "duckdb": "duckdb", "sqlite": "sqlite"}
_FILES = ("duckdb", "sqlite")
EXAMPLES = "postgresql://HOST/DATABASE, duckdb:///PATH or sqlite:///PATH"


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
