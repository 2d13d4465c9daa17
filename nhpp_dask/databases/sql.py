"""Statements are lists of text and values, so that only a dialect ever spells a value."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nhpp_dask.errors import InputError

_NAME = r'"(?:[^"]|"")+"|[^."]+'
_COMMENT = r"(?>--[^\n]*|/\*.*?\*/)"
_LAST_SEMICOLON = re.compile(rf"""(?s)(?P<kept>'[^']*'|"[^"]*"|{_COMMENT})|;(?=(?:[\s;]|{_COMMENT})*+\Z)""")


@dataclass(frozen=True)
class Bound:
    """A value, which reaches the database as a parameter or as its dialect's literal."""

    value: Any


Sql = list[str | Bound]


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


@dataclass(frozen=True)
class TableName:
    """With no `schema`, it is wherever the connection looks by default."""

    schema: str | None
    name: str

    def __str__(self) -> str:
        return ".".join(filter(None, (self.schema, self.name)))

    @property
    def sql(self) -> str:
        return ".".join(map(quoted, filter(None, (self.schema, self.name))))


def all_of(conditions: Iterable[Sql]) -> Sql:
    """A WHERE clause, or nothing if every condition is empty."""
    clause: Sql = []
    for condition in filter(None, conditions):
        clause += [" AND (" if clause else " WHERE (", *condition, ")"]
    return clause


def spellings_of_table(name: str) -> list[str]:
    """`schema.table` as quoted SQL: first as it was written, and then with its unquoted parts in lower case.

    PostgreSQL folds the names that it is given without quotes, so a table that was created as Sales is called sales.
    """
    if "\0" in name or not re.fullmatch(rf"(?:{_NAME})(?:\.(?:{_NAME}))*", name):
        raise InputError(
            f"{name!r} is not a table's name. Write TABLE or SCHEMA.TABLE. Put a name that holds a dot in double "
            "quotes, and double any quote within it."
        )
    parts = re.findall(_NAME, name)
    as_written = ".".join(part if part[0] == '"' else quoted(part) for part in parts)
    folded = ".".join(part if part[0] == '"' else quoted(part.lower()) for part in parts)
    return list(dict.fromkeys([as_written, folded]))


def as_subquery(query: str) -> str:
    """On lines of its own, so that a comment at its end closes nothing else."""
    without_semicolon = _LAST_SEMICOLON.sub(lambda found: found["kept"] or "", query)
    return f"(\n{without_semicolon}\n)"
