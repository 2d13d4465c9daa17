"""Ids, labels and marks that look damaged, or spelt in two ways. What they once were is only a guess."""

import shlex
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.ids import TEXT, case_twins, holds_byte, shown, twins
from nhpp_dask.events.numbers import matches
from nhpp_dask.notices import Notice

_NO_VALUE = (
    "na n/a n.a. #n/a <na> nan nat null (null) nil none undefined unknown missing (blank) \\n - -- ? . "
    "#ref! #value! #name? #num! #div/0!"
)
_TOTALS = ["total", "totals", "grand total", "subtotal", "sum"]
_NAMES = ("Nan", "Nat", "Nil", "Sum")  # of people and places
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_ROUNDED = {  # long numbers, and how they end once a spreadsheet has shown them, or has stored them
    r"^[1-9]\d{11,}$": r"^\d{6}0+$",
    r"^[1-9]\d{15,}$": r"^\d{15}0+$",
}
_MERGED = "so different ones may have become one. Export the column again as text"
_SPREADSHEET = f"{_MERGED}, and not through a spreadsheet."
LOOKED_AT = 10_000  # ids, for what most of them are like
BY_CHANCE = 4  # numbers that may all end in zero without a cause


def damage(ids: pa.Array, column: str) -> Iterator[Notice]:
    """What is wrong with single ones of these distinct values."""
    some = ids.take(np.arange(0, len(ids), len(ids) // LOOKED_AT + 1))
    yield from _placeholders(ids, some, column)
    for message in _through_a_spreadsheet(ids, some, column):
        yield Notice("damaged_ids", f"{message}, {_SPREADSHEET}")


def _placeholders(ids: pa.Array, some: pa.Array, column: str) -> Iterator[Notice]:
    short = ids.filter(pc.less_equal(pc.binary_length(ids), max(map(len, _TOTALS))))
    words = short.filter(pc.is_in(pc.ascii_lower(short), pa.array([*_NO_VALUE.split(), *_TOTALS], TEXT))).to_pylist()
    codes = matches(some, "^[A-Za-z]{2,3}$").sum() > max(len(some) / 2, 1)  # then NA is Namibia or North America
    words = [word for word in words if word not in _NAMES]
    for word in sorted(word for word in words if not (codes and word.isalpha() and len(word) <= 3))[:3]:
        meaning = "a row of totals" if word.lower() in _TOTALS else "a missing value"
        yield placeholder(word, column, meaning)


def placeholder(word: str, column: str, meaning: str) -> Notice:
    flag = shlex.join(["--where", f"{column} != {word!r}" if word.lower() == "null" else f"{column} != {word}"])
    return Notice(
        "placeholder_id", f"{word!r} in {column!r} looks like {meaning}, and not an id. Leave it out with {flag}."
    )


def _through_a_spreadsheet(ids: pa.Array, some: pa.Array, column: str) -> Iterator[str]:
    odd = ids.filter(pc.match_substring_regex(ids, rf"^(\d([.,]\d+)?[eE]\+\d\d|\d\d?-{_MONTH}|{_MONTH}-\d\d)$"))
    if scientific := odd.filter(pc.match_substring(odd, "+")):
        yield f"Ids in {column!r} are in scientific notation, such as {pc.min(scientific)}"
    elif 0 < len(odd) < len(ids) / 2:
        yield f"Some ids in {column!r} look turned into dates, such as {pc.min(odd)}"
    for long, rounded in _ROUNDED.items():
        numbers = some.filter(pc.match_substring_regex(some, long))
        if len(numbers) > BY_CHANCE and matches(numbers, rounded).all():
            yield f"Long ids in {column!r} all end in zeros, such as {pc.min(numbers)}"
            return


def too_long_for_floats(ids: pa.Array, column: str) -> Iterator[Notice]:
    """A blank turns a column of whole numbers into floats in pandas, and so does any number in R or JavaScript."""
    if pa.types.is_floating(ids.type):
        exact_below = 2 ** (53 if ids.type.bit_width > 32 else 24)
        if (pc.max(pc.abs(ids)).as_py() or 0) > exact_below:
            yield Notice(
                "damaged_ids", f"Ids in {column!r} are stored as floats, which cannot hold so many digits, {_MERGED}."
            )


def spelt_twice(values: pa.Array, noun: str, place: str = "") -> Iterator[Notice]:
    """Of distinct values, two that differ only in case, and two that are one number. `place` follows them."""
    pairs = {"in case": [] if _is_case_meant(values) else case_twins(values)}
    padded = matches(values.filter(pc.starts_with(values, "0")), r"^0\d").any()
    if (padded or holds_byte(values, b".")) and len(set(pc.min_max(pc.binary_length(values)).as_py().values())) > 1:
        counts_past_nine = matches(values, r"\.9$").any()  # then 1.10 follows 1.9, and is not 1.1
        numbers = values.filter(pc.match_substring_regex(values, r"^\d+$" if counts_past_nine else r"^\d+(\.\d+)?$"))
        bare = pc.replace_substring_regex(numbers, r"^0*(\d+?)(?:\.0+|(\.\d*?)0*)?$", r"\1\2")
        pairs[f"in zeros at an end (which {noun} lose when saved as numbers)"] = twins(numbers, bare)
    for how, pair in pairs.items():
        if pair:
            yield Notice(
                "spelt_twice",
                f"The {noun} {pair[0]!r} and {pair[1]!r}{place} differ only {how}, and would be kept apart. If they "
                "are one, spell them alike.",
            )


def _is_case_meant(values: pa.Array) -> bool:
    """Whether they are generated codes, in which capitals and small letters are mixed at random."""
    some = values[:LOOKED_AT]
    return len(some) > BY_CHANCE and matches(some, r"[a-z]\d*[A-Z].*[a-z]|[A-Z]\d*[A-Z].*[a-z]").mean() > 0.25


def loosely_spelt(values: pa.Array) -> pa.Array:
    """Return the values in small letters, and without leading zeros."""
    return pc.replace_substring_regex(pc.utf8_lower(values), r"^0+(\d)", r"\1")


def strangers(silent: pa.Array, active: pa.Array, roster: str) -> Iterator[Notice]:
    """A roster's ids with no events, if they are not even made like those that have some."""
    some = active.take(np.arange(0, len(active), len(active) // LOOKED_AT + 1))
    unlike = pc.utf8_length(silent).to_numpy() > 2 * pc.max(pc.utf8_length(active)).as_py() + 2
    for kind in (r"\d", r"\pL", r"[^\pL\d _.\x1f-]"):
        usual = matches(some, kind)
        if usual.all() or not usual.any():
            unlike |= matches(silent, kind) != usual[0]
    if unlike.any():
        yield Notice(
            "ids_without_events",
            f"{roster} lists {unlike.sum():,} ids that have no events and are unlike those that have, such as "
            f"{shown(pc.min(silent.filter(unlike)).as_py())[:60]!r}. If such a line is no observation, remove it.",
        )
