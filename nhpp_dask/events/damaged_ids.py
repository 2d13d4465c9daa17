"""Ids that look damaged on their way here. They are never changed, since what they once were is a guess."""

import shlex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.ids import TEXT, case_twins, shown, twins
from nhpp_dask.events.numbers import matches

_NO_VALUE = (
    "na n/a n.a. #n/a <na> nan nat null (null) nil none undefined unknown missing (blank) \\n - -- ? . "
    "#ref! #value! #name? #num! #div/0!"
)
_TOTALS = ["total", "totals", "grand total", "subtotal", "sum"]
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_ROUNDED = {  # long numbers, and how they end once a spreadsheet has shown them, or has stored them
    r"^[1-9]\d{11,}$": r"^\d{6}0+$",
    r"^[1-9]\d{15,}$": r"^\d{15}0+$",
}
_MERGED = "so different ones may have become one. Export the column again as text"
_SPREADSHEET = f"{_MERGED}, and not through a spreadsheet."
LOOKED_AT = 10_000  # ids, for what most of them are like
BY_CHANCE = 4  # numbers that may all end in zero without a cause


def damage(ids: pa.Array, column: str) -> list[str]:
    """What is wrong with single ones of these distinct values."""
    found, some = [], ids.take(np.arange(0, len(ids), len(ids) // LOOKED_AT + 1))
    short = ids.filter(pc.less_equal(pc.binary_length(ids), max(map(len, _TOTALS))))
    words = short.filter(pc.is_in(pc.ascii_lower(short), pa.array([*_NO_VALUE.split(), *_TOTALS], TEXT))).to_pylist()
    codes = matches(some, "^[A-Za-z]{2,3}$").sum() > max(len(some) / 2, 1)  # then NA is Namibia or North America
    for word in sorted(word for word in words if not (codes and word.isalpha() and len(word) <= 3))[:3]:
        meaning = "a row of totals" if word.lower() in _TOTALS else "a missing value"
        flag = shlex.join(["--where", f"{column} != {word!r}" if word.lower() == "null" else f"{column} != {word}"])
        found.append(f"{word!r} in {column!r} was taken for an id. If it is {meaning}, leave it out with {flag}.")
    odd = ids.filter(pc.match_substring_regex(ids, rf"^(\d([.,]\d+)?[eE]\+\d\d|\d\d?-{_MONTH}|{_MONTH}-\d\d)$"))
    if scientific := odd.filter(pc.match_substring(odd, "+")):
        found.append(f"Ids in {column!r} are in scientific notation, such as {pc.min(scientific)}, {_SPREADSHEET}")
    elif 0 < len(odd) < len(ids) / 2:
        found.append(f"Some ids in {column!r} look turned into dates, such as {pc.min(odd)}, {_SPREADSHEET}")
    for long, rounded in _ROUNDED.items():
        numbers = some.filter(pc.match_substring_regex(some, long))
        if len(numbers) > BY_CHANCE and matches(numbers, rounded).all():
            return [*found, f"Long ids in {column!r} all end in zeros, such as {pc.min(numbers)}, {_SPREADSHEET}"]
    return found


def too_long_for_floats(ids: pa.Array, column: str) -> list[str]:
    """A blank turns a column of whole numbers into floats in pandas, and so does any number in R or JavaScript."""
    if pa.types.is_floating(ids.type) and (pc.max(pc.abs(ids)).as_py() or 0) > 2 ** (
        53 if ids.type.bit_width > 32 else 24
    ):
        return [f"Ids in {column!r} are stored as floats, which cannot hold so many digits, {_MERGED}."]
    return []


def spelt_twice(ids: pa.Array) -> list[str]:
    """Of distinct values, two that differ only in case, and two that are one number."""
    pairs = {"in case": case_twins(ids)}
    if len(set(pc.min_max(pc.binary_length(ids)).as_py().values())) > 1:
        numbers = ids.filter(pc.match_substring_regex(ids, r"^\d+(\.\d+)?$"))
        if matches(numbers, r"^0\d|\.\d*0$").any():
            bare = pc.replace_substring_regex(numbers, r"^0*(\d+?)(?:\.0+|(\.\d*?)0*)?$", r"\1\2")
            pairs["in zeros at an end (which ids lose when saved as numbers)"] = twins(numbers, bare)
    return [
        f"The ids {pair[0]!r} and {pair[1]!r} differ only {how}, and were kept apart. "
        "If they are one, spell them alike."
        for how, pair in pairs.items()
        if pair
    ]


def strangers(silent: pa.Array, active: pa.Array, roster: str) -> list[str]:
    """A roster's ids with no events, if they are not even made like those that have some."""
    some = active.take(np.arange(0, len(active), len(active) // LOOKED_AT + 1))
    unlike = pc.utf8_length(silent).to_numpy() > 2 * pc.max(pc.utf8_length(active)).as_py() + 2
    for kind in (r"\d", r"\pL", r"[^\pL\d _.\x1f-]"):
        usual = matches(some, kind)
        if usual.all() or not usual.any():
            unlike |= matches(silent, kind) != usual[0]
    if not unlike.any():
        return []
    return [
        f"{roster} lists {unlike.sum():,} ids that have no events and are unlike those that have, such as "
        f"{shown(pc.min(silent.filter(unlike)).as_py())[:60]!r}. If such a line is no observation, remove it."
    ]
