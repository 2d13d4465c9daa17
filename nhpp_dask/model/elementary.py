"""ln and exp of whole rows. The C library's take one number at a time, and these use vector instructions."""

import math

from nhpp_dask.compiled import kernel
from nhpp_dask.intrinsics import same_bits
from nhpp_dask.model.arrays import Array

LN2 = math.log(2)
WHOLE = 1.5 * 2.0**52  # adding it rounds to a whole number, which is then in the last bits
ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_ARTANH = tuple(2 / (2 * n + 1) for n in reversed(range(10)))
_TAYLOR = tuple(1 / math.factorial(n) for n in reversed(range(13)))


@kernel
def log_each(row: Array, count: int) -> None:
    """In place, for positive normal numbers: the power of two, and a series for what is left between √½ and √2."""
    for i in range(count):
        power = (same_bits(row[i]) - ROOT_HALF) >> 52
        rest = same_bits(same_bits(row[i]) - (power << 52))
        x, series = (rest - 1.0) / (rest + 1.0), 0.0
        for term in _ARTANH:
            series = series * (x * x) + term
        row[i] = (same_bits(same_bits(WHOLE) + power) - WHOLE) * LN2 + x * series


@kernel
def exp_each(row: Array, count: int, least: float) -> None:
    """In place, for numbers under 700. Those up to `least`, which is above −700, give 0."""
    for i in range(count):
        rounded = row[i] / LN2 + WHOLE
        x, series = row[i] - (rounded - WHOLE) * LN2, 0.0
        for term in _TAYLOR:
            series = series * x + term
        value = same_bits(same_bits(series) + (same_bits(rounded) << 52))
        row[i] = value if row[i] > least else 0.0
