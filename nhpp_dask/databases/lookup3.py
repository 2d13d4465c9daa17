"""Bob Jenkins's lookup3 hash with a seed and 64 bits of result, as PostgreSQL computes it on little-endian machines.

PostgreSQL places the rows of hash partitions by it, so it does not change between versions.
"""

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.model.arrays import Array

WORD = 2**32 - 1
START = 0x9E3779B9 + 3923095


def of_bytes(data: Array, offsets: Array, seeds: Array) -> Array:
    """A hash for each stretch of the bytes between two offsets. Seeds and hashes are signed, as SQL's bigint is."""
    hashes = np.empty(len(seeds), np.int64)
    _hash_each(frozen(data.view(np.uint8)), frozen(offsets.astype(np.int64)), frozen(seeds), hashes)
    return hashes


def of_values(values: Array, seeds: Array) -> Array:
    """Of each number's own bytes."""
    return of_bytes(values, np.arange(len(values) + 1) * values.itemsize, seeds)


def of_bigints(numbers: Array, seeds: Array) -> Array:
    """The upper half is folded into the lower, so that a small number has the hash that it has as an integer."""
    hashes = np.empty(len(seeds), np.int64)
    _hash_folded(frozen(numbers), frozen(seeds), hashes)
    return hashes


@kernel
def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> 32 - bits) & WORD


@kernel
def _mix_step(a: int, b: int, c: int, bits: int) -> tuple[int, int, int]:
    """The three words change roles after each step."""
    return b, (c + b) & WORD, ((a - c) & WORD) ^ _rotated(c, bits)


@kernel
def _mixed(a: int, b: int, c: int) -> tuple[int, int, int]:
    a, b, c = _mix_step(a & WORD, b & WORD, c & WORD, 4)
    a, b, c = _mix_step(a, b, c, 6)
    a, b, c = _mix_step(a, b, c, 8)
    a, b, c = _mix_step(a, b, c, 16)
    a, b, c = _mix_step(a, b, c, 19)
    return _mix_step(a, b, c, 4)


@kernel
def _final_step(word: int, other: int, bits: int) -> int:
    return ((word ^ other) - _rotated(other, bits)) & WORD


@kernel
def _finished(a: int, b: int, c: int) -> int:
    c = _final_step(c & WORD, b & WORD, 14)
    a = _final_step(a & WORD, c, 11)
    b = _final_step(b & WORD, a, 25)
    c = _final_step(c, b, 16)
    a = _final_step(a, c, 4)
    b = _final_step(b, a, 14)
    return b << 32 | _final_step(c, b, 24)


@kernel
def _word(data: Array, at: int, end: int) -> int:
    word = 0
    for place in range(min(4, end - at)):
        word |= int(data[at + place]) << 8 * place
    return word


@kernel
def _seeded(length: int, seed: int) -> tuple[int, int, int]:
    start = START + length
    a, b, c = _mixed(start + (seed >> 32), start + (seed & WORD), start)
    return (a, b, c) if seed else (start, start, start)


@kernel
def _hash_folded(numbers: Array, seeds: Array, hashes: Array) -> None:
    """With no inner loop, this compiles to vector instructions."""
    for row in range(len(hashes)):
        folded = numbers[row] ^ numbers[row] >> 32 ^ numbers[row] >> 63
        a, b, c = _seeded(4, seeds[row])
        hashes[row] = _finished(a + (folded & WORD), b, c)


@kernel
def _hash_each(data: Array, offsets: Array, seeds: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        at, end = offsets[row], offsets[row + 1]
        a, b, c = _seeded(end - at, seeds[row])
        while end - at >= 12:
            a, b, c = _mixed(a + _word(data, at, end), b + _word(data, at + 4, end), c + _word(data, at + 8, end))
            at += 12
        last = _word(data, at + 8, end) << 8
        hashes[row] = _finished(a + _word(data, at, end), b + _word(data, at + 4, end), c + last)
