"""Compiled loops over the bytes of ids: whether they need tidying, and their 64-bit fingerprints."""

import numpy as np
import pyarrow as pa

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.intrinsics import load_word
from nhpp_dask.model.arrays import Array

U = np.uint64
POWERS_OF_TEN = np.uint64(10) ** np.arange(1, 19, dtype=np.uint64)


def buffers(text: pa.Array) -> tuple[Array, Array]:
    """Where each string begins and ends, and the bytes."""
    _, offsets, data = text.buffers()
    kind = np.dtype(np.int32 if pa.types.is_string(text.type) else np.int64)
    ends = np.frombuffer(offsets, kind, len(text) + 1, kind.itemsize * text.offset) if len(text) else np.zeros(1, kind)
    return frozen(ends), frozen(np.frombuffer(data or b"", np.uint8))


def is_plain(text: pa.Array, untyped: bool) -> bool:
    """A quick test that there is nothing to tidy, as is usual. If `untyped`, words such as NULL are blanks."""
    return not text.null_count and bool(_is_plain(*buffers(text), untyped))


@kernel
def _is_plain(offsets: Array, data: Array, untyped: bool) -> bool:
    odd, dots = False, False
    for j in range(offsets[0], offsets[-1]):
        odd |= (data[U(j)] < 32) | (data[U(j)] > 126)
        dots |= data[U(j)] == 46
    if odd:
        return False
    for i in range(len(offsets) - 1):
        length = offsets[i + 1] - offsets[i]
        if length == 0:
            return False
        first, last = data[U(offsets[i])], data[U(offsets[i + 1] - 1)]
        number = dots and last == 48 and first <= 57  # such as 7.0
        word = untyped and length <= 4 and (last | 32 in (97, 108, 110) or last == 62)  # NULL, NaN, #N/A, <NA>
        if first == 32 or last == 32 or number or word:
            return False
    return True


@kernel
def mixed(h: np.uint64) -> np.uint64:
    h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
    h = (h ^ (h >> U(32))) * U(0xD6E8FEB86659FD93)
    return h ^ (h >> U(32))


@kernel
def word_at(data: Array, first: int, length: int) -> np.uint64:
    """Up to eight bytes as one number."""
    if first + 8 <= len(data):
        return load_word(data, U(first)) & (~U(0) >> U(64 - 8 * min(length, 8))) if length else U(0)
    word = U(0)
    for j in range(min(length, 8)):
        word |= U(data[first + j]) << U(8 * j)
    return word


@kernel
def hashed(data: Array, first: int, length: int) -> np.uint64:
    h = U(length) * U(0x9E3779B97F4A7C15)
    for at in range(0, length, 8):
        h = mixed(h ^ word_at(data, first + at, length - at))
    return h


def fingerprints(values: pa.Array) -> Array:
    """Of whole numbers or of tidy text: the same for 7 and "7", and 0 only for a null. Nightly state holds them."""
    out = np.empty(len(values), dtype=np.uint64)
    if pa.types.is_integer(values.type):
        numbers = (values.fill_null(0) if values.null_count else values).to_numpy()
        _of_numbers(frozen(numbers.astype(np.int64, copy=False)), out)
    else:
        _of_text(*buffers(values), out)
    if values.null_count:
        out[values.is_null().to_numpy(zero_copy_only=False)] = 0
    return out


@kernel
def _of_numbers(numbers: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = mixed(U(numbers[i]) + U(0x9E3779B97F4A7C15)) | U(1)


@kernel
def _of_text(offsets: Array, data: Array, out: Array) -> None:
    for i in range(len(out)):
        first, end = np.int64(offsets[i]), np.int64(offsets[i + 1])
        negative = first < end and data[U(first)] == 45
        at, number = first + negative, U(0)
        whole = 0 < end - at <= 20 and (data[U(at)] != 48 or end - first == 1)
        while whole and at < end:
            digit = U(data[U(at)]) - U(48)
            whole = digit <= U(9) and number <= (~U(0) - digit) // U(10)
            number, at = number * U(10) + digit, at + 1
        if whole:
            out[i] = mixed((U(0) - number if negative else number) + U(0x9E3779B97F4A7C15)) | U(1)
        else:
            out[i] = hashed(data, first, end - first) | U(1)


def in_digits(numbers: Array) -> pa.Array:
    """Whole numbers as text, several times faster than by Arrow's cast."""
    numbers = frozen(numbers, np.int64)
    ends = np.empty(len(numbers) + 1, np.int64)
    _digit_ends(numbers, ends)
    text = np.empty(ends[-1], np.uint8)
    _write_digits(numbers, ends, text)
    return pa.Array.from_buffers(pa.large_string(), len(numbers), [None, pa.py_buffer(ends), pa.py_buffer(text)])


@kernel
def _digit_ends(numbers: Array, ends: Array) -> None:
    ends[0] = 0
    for i in range(len(numbers)):
        size = U(abs(numbers[i]))
        length = 2 if numbers[i] < 0 else 1
        for power in POWERS_OF_TEN:
            length += 1 if size >= power else 0
        ends[i + 1] = ends[i] + length


@kernel
def _write_digits(numbers: Array, ends: Array, text: Array) -> None:
    for i in range(len(numbers)):
        rest = U(abs(numbers[i]))
        for at in range(ends[i + 1] - 1, ends[i] - 1, -1):
            text[U(at)] = U(48) + rest % U(10)
            rest //= U(10)
        if numbers[i] < 0:
            text[U(ends[i])] = 45
