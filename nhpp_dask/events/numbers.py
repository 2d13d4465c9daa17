"""Numbers written as text, with decimal points or commas and with or without thousands marks."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.model.arrays import Array

_BLANK_WORDS = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-"]
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?$"
THOUSANDS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
DECIMAL_COMMA = r"^[+-]?([1-9]\d{0,2}(\.\d{3})+|\d*),\d+([eE][+-]?\d+)?$|^[+-]?[1-9]\d{0,2}(\.\d{3}){2,}$"
DECIMAL_POINT = r"^[+-]?([1-9]\d{0,2}(,\d{3})+|\d*)\.\d+([eE][+-]?\d+)?$|^[+-]?[1-9]\d{0,2}(,\d{3}){2,}$"


def truth(mask: pa.Array) -> Array:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> Array:
    return truth(pc.match_substring_regex(text, pattern))


def tidy(values: pa.Array) -> tuple[pa.Array, Array]:
    """The text trimmed, and which of it is blank. The blanks become null."""
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    short = pc.min(pc.binary_length(text)).as_py()
    if not text.null_count and short is not None and short > 4:
        return text, np.zeros(len(text), dtype=bool)
    blank = truth(pc.is_in(pc.ascii_lower(text.fill_null("")), pa.array(_BLANK_WORDS)))
    return pc.if_else(blank, None, text), blank


def parse_numbers(text: pa.Array, whole: bool = False) -> Array:
    """Floats, and NaN for what is not a number.

    1,234 and 1.234 can be read two ways. Other values may show which mark is the decimal one. If none does, the mark
    is decimal, unless the numbers must be `whole`: then it groups thousands, unless most end in 000.
    """
    with suppress(pa.ArrowInvalid):
        numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if not whole or not truth(pc.match_substring(text, ".")).any():
            return np.where(np.isfinite(numbers), numbers, np.nan)
    text = without_spaces(text)
    unclear, comma, point = (matches(text, pattern) for pattern in (THOUSANDS, DECIMAL_COMMA, DECIMAL_POINT))
    comma_shown, point_shown = (comma & ~unclear).any(), (point & ~unclear).any()
    if comma_shown != point_shown:
        comma = np.where(unclear, comma_shown, comma)
    elif whole and matches(text, "000$")[unclear].sum() <= unclear.sum() / 2:
        comma = np.where(unclear, point, comma)
    elif whole and unclear.sum() < len(text) - text.null_count:
        text = pc.if_else(unclear, None, text)  # 2.000 beside 17 could be either
    as_comma = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    plain = pc.if_else(comma, as_comma, pc.if_else(point | unclear, pc.replace_substring(text, ",", ""), text))
    numbers = pc.if_else(matches(plain, _NUMBER), plain, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def without_spaces(text: pa.Array) -> pa.Array:
    """Remove the spaces and apostrophes between thousands, and spell the minus sign plainly."""
    for _ in range(2):  # matches cannot overlap
        text = pc.replace_substring_regex(text, r"(\d)[ '’\x{a0}\x{202f}](\d{3})", r"\1\2")
    return pc.replace_substring(text, "−", "-")


def may_be_thousands(values: pa.Array) -> bool:
    """Whether there are commas, and each could as well mark thousands as decimals."""
    text = values.cast(pa.string())
    with_comma = text.filter(pc.match_substring(text, ","))
    return bool(len(with_comma) and matches(tidy(with_comma)[0], THOUSANDS).all())
