"""The text of --where. It is taken apart here, and never evaluated."""

import re
from dataclasses import dataclass

from nhpp_dask.errors import InputError
from nhpp_dask.secrets import hidden_value, whole_value

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`"""
_FORM = re.compile(
    rf"(?is)\s*({_QUOTED}|.+?)\s*(<=|>=|!=|<>|==|=|<|>|(?<=[\s\"'`])(?:not\s+)?in(?=[\s(\[]))\s*(.*?)\s*"
)
_ITEM = re.compile(rf"(?s)\s*({_QUOTED}|[^,'\"][^,]*?)\s*(?:,|$)")
_SECOND = r"(?i)^[=<>!]|\s(and|or|&&?|\|\|?)\s.*([=<>]|\sin\b)"
_SAME = {"==": "=", "<>": "!="}


@dataclass(frozen=True)
class Condition:
    """`shown` has one value unless the operator is `in` or `not in`. An empty one stands for a blank."""

    column: str
    operator: str
    shown: tuple[str, ...]

    @property
    def values(self) -> tuple[str, ...]:
        """The values themselves, also of those that are shown as stand-ins."""
        values = tuple(value for value in map(whole_value, self.shown) if value is not None)
        if len(values) < len(self.shown):
            raise InputError(
                f"The condition on {self.column!r} held a password, which was not stored. Give every --where again."
            )
        return values

    @property
    def negative(self) -> bool:
        return self.operator in ("!=", "not in")

    @property
    def ordering(self) -> bool:
        return self.operator in ("<", "<=", ">", ">=")


def parse_condition(text: str) -> Condition:
    match = _FORM.fullmatch(text)
    if not match or not match[3]:
        raise ValueError("write a column, one of =, !=, <, <=, >, >=, in and not in, and a value: kind != refund")
    operator, rest = " ".join(_SAME.get(match[2], match[2]).lower().split()), match[3]
    if re.search(_SECOND, re.sub(_QUOTED, "x", rest)):
        raise ValueError("write one condition, and repeat --where for another; quote a value that has such signs")
    items = [rest]
    if operator.endswith("in"):
        rest = rest[1:-1].strip() if rest[0] + rest[-1] in ("()", "[]") else rest
        found = list(_ITEM.finditer(rest))
        if not found or sum(len(item[0]) for item in found) != len(rest):
            raise ValueError("list the values with commas, and close every quote: store in (7, 'St Ives')")
        items = [item[1] for item in found]
    elif rest[0] in "'\"" and not re.fullmatch(_QUOTED, rest):
        raise ValueError("close the quote, and write nothing after it")
    condition = Condition(
        _unquoted(match[1]), operator, tuple("" if i.lower() == "null" else _unquoted(i) for i in items)
    )
    if condition.ordering and not condition.shown[0]:
        raise ValueError("a blank can only be compared by = or !=")
    return condition


def without_passwords(text: str) -> str:
    """Return the condition with a stand-in for each value that holds a password, so that it can be stored."""
    condition = parse_condition(text)
    shown = tuple(hidden_value(condition.column, value) for value in condition.shown)
    if shown == condition.shown:
        return text
    values = ", ".join(_quoted(value, "'") for value in shown)
    column = _quoted(condition.column, '"')
    return f"{column} {condition.operator} {values}"


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, mark * 2) + mark


def _unquoted(text: str) -> str:
    return text[1:-1].replace(text[0] * 2, text[0]) if re.fullmatch(_QUOTED, text) else text
