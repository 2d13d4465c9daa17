"""Amounts that are written as text. `--value`, `--where`, `inspect` and attributes all read them here.

An amount is digits with their marks, a sign or brackets, and whatever else stands before or after: its *unit*. There is
no list of currencies. No value's reading depends on the others, so that files may be cut and ordered in any way.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.numbers import (
    DECIMAL_COMMA,
    DECIMAL_POINT,
    THOUSANDS,
    matches,
    parse_numbers,
    tidy,
    truth,
    without_spaces,
)
from nhpp_dask.model.arrays import Array

_AFFIX = r"(?:[^\d.,]|\pL\.){0,16}?"  # a point may end a word, as in kr. and Rs.
_DIGITS = r"(?:\d(?:[\d.,]*\d)?|[.,]\d+)(?:[eE][+-]?\d{1,3})?"
_WHOLE = r"(?:[.,][-–]{0,2})?"  # 12,- is twelve
_AMOUNT = rf"^'?(?P<before>{_AFFIX})(?:(?P<digits>{_DIGITS}){_WHOLE}|-)(?P<after>{_AFFIX})$"
_NO_PART_OF_A_UNIT = r"[-+()'.\s\p{Zs}]"
_CURRENCY = r"\p{Sc}|^[A-Z]{3}$"


@dataclass(frozen=True)
class Written:
    """Some values. `numbers` are NaN for a blank, and for what is no amount. A value with no unit has "".

    `spellings` say which values have a decimal `comma`, which a decimal `point`, and which are `unclear`, as 1,045 is.
    """

    text: pa.Array
    blank: Array
    numbers: Array
    units: pa.Array
    spellings: dict[str, Array]

    @property
    def is_bare(self) -> Array:
        return truth(pc.equal(self.units, ""))

    @property
    def has_currency(self) -> Array:
        return matches(self.units, _CURRENCY)

    def examples(self, used: Array) -> dict[str, str]:
        """Return one of the `used` values for each spelling, and under `unit:NAME` for each unit. Zero needs none."""
        kinds = dict(self.spellings)
        counted = used & (np.nan_to_num(self.numbers) != 0)
        for unit in pc.unique(self.units.filter(counted)).sort()[:3].to_pylist():
            kinds[f"unit:{unit}"] = counted & truth(pc.equal(self.units, unit))
        kinds = {kind: rows & used for kind, rows in kinds.items()}
        return {kind: pc.min(self.text.filter(rows)).as_py() for kind, rows in kinds.items() if rows.any()}


def read_written(values: pa.Array, decimal: str | None) -> Written:
    """Read values whose `decimal` mark is a point, unless it is said to be a comma."""
    text, blank = tidy(values)
    digits, signs, units = _parts(text)
    unclear = matches(digits, THOUSANDS)
    spellings = {"unclear": unclear}
    for name, pattern in (("comma", DECIMAL_COMMA), ("point", DECIMAL_POINT)):
        spellings[name] = matches(digits, pattern) & ~unclear

    numbers, some = parse_numbers(digits), digits.filter(unclear)
    thousandths = pc.replace_substring_regex(some, "[.,]", "").cast(pa.float64()).to_numpy(zero_copy_only=False)
    numbers[unclear] = np.where(matches(some, ",") == (decimal == "comma"), thousandths / 1000, thousandths)
    return Written(text, blank, signs * numbers, units, spellings)


def read_column(values: pa.Array, decimal: str | None = None) -> Written:
    """Read values that are all at hand, so that some may show the decimal mark of the others."""
    written = read_written(values, decimal)
    shows_comma = written.spellings["comma"].any() and not written.spellings["point"].any()
    return read_written(values, "comma") if shows_comma and not decimal else written


def _parts(text: pa.Array) -> tuple[pa.Array, Array, pa.Array]:
    """Return each value's digits and marks, its sign, and its unit."""
    with suppress(pa.ArrowInvalid):
        text.cast(pa.float64())
        return text, np.ones(len(text)), pa.repeat("", len(text))
    before, digits, after = pc.extract_regex(without_spaces(text), _AMOUNT).flatten()
    around = pc.binary_join_element_wise(before, after, "|")
    units = pc.utf8_upper(pc.replace_substring_regex(around, rf"{_NO_PART_OF_A_UNIT}|\|", ""))
    is_dash = truth(pc.equal(digits, "")) & matches(units, _CURRENCY)  # a spreadsheet's accounting format for zero
    is_negative = matches(around, r"-|\(.*\|.*\)")
    return pc.if_else(is_dash, "0", digits), np.where(is_negative, -1.0, 1.0), units.fill_null("")


def are_one_unit(units: list[str]) -> bool:
    """Whether amounts in these can be added. A currency is often left off, but a suffix such as CR or K is not."""
    named = [unit for unit in units if unit]
    return len(units) < 2 or (len(named) == 1 and bool(matches(pa.array(named), _CURRENCY)[0]))
