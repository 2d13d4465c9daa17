"""Noticing that two files hold the same rows.

Each file's rows are counted, and their hashes summed, in cells of three kinds: by hour, by day and by a hash of the id.
Files that overlap agree in nearly every cell of one kind that both have. Shards of the same days agree in hardly any.
"""

import base64
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from nhpp_dask.compiled import frozen, kernel
from nhpp_dask.events.clock.extent import EARLY
from nhpp_dask.events.files.file import File
from nhpp_dask.events.fingerprints import mixed
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, HOUR
from nhpp_dask.notices import Notice

BYTES_A_CELL = 2**11  # that a file may have for each cell that it keeps, so that the work on many files has a bound
SMALL_BYTES = 2**17  # a file with fewer may have under ENOUGH rows in a sample
ID_CELLS = 1024
KIND_BITS = 48  # a cell's key has its kind, and whether it is an early one, above these
ENOUGH = 10  # rows that agree, besides the first of each cell, which could agree by chance
NEARLY_ALL = 0.9
MOST_PAIRS = 200  # that are looked into


def cells_to_keep(files: Sequence[File], in_all: int) -> int:
    """At each end of each kind, for each file. A large file is read in several shares, which have their own."""
    shares = sum(1 + file.size // 2**26 for file in files)
    return min(max(in_all // shares, 4), 2048)


def is_sampled(file: File, cells: int) -> bool:
    """Whether only the rows that are early in their hour count. Those have cells of their own, in any file."""
    return file.size > max(BYTES_A_CELL * cells, SMALL_BYTES)


def row_hashes(times: Array, ids: Array, others: Sequence[Array]) -> Array:
    """`ids` are fingerprints, and `others` further columns of 64 bits."""
    hashes = np.empty(len(times), np.uint64)
    columns = np.stack([column.view(np.uint64) for column in others])
    _hash_rows(frozen(times.view(np.int64)), frozen(ids), frozen(columns), hashes)
    return hashes


@kernel
def _hash_rows(clock: Array, ids: Array, others: Array, out: Array) -> None:
    for i in range(len(clock)):
        hashed = mixed(mixed(np.uint64(clock[i])) + ids[i])
        for j in range(len(others)):
            hashed = mixed(hashed + others[j, i])
        out[i] = hashed


@kernel
def _add_rows(clock: Array, ids: Array, hashes: Array, kinds: int, cells: Array) -> None:
    """`cells` is a hash table with room to spare, whose length is a power of two. No key is 0."""
    last = np.uint64(len(cells) - 1)
    for i in range(len(clock)):
        places = np.int64(ids[i] >> np.uint64(1)) % ID_CELLS, clock[i] // HOUR, clock[i] // DAY
        early = clock[i] - places[1] * HOUR < EARLY
        for kind in range(kinds):
            key = places[kind] + (2 * (2 * kind + early) + 1 << KIND_BITS - 1)
            slot = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & last
            while cells[slot, 0] != key and cells[slot, 0]:
                slot = (slot + np.uint64(1)) & last
            cells[slot, 0] = key
            cells[slot, 1] += 1
            cells[slot, 2] += np.int64(hashes[i])


class Checksums:
    """Of one file or share. Cells are rows of key, count and sum, in the order of their keys."""

    def __init__(self, keep: int) -> None:
        self.keep, self.parts = keep, list[Array]()

    def see(self, times: Array, ids: Array, hashes: Array, calendar: bool) -> None:
        clock, kinds = frozen(times.view(np.int64)), 3 if calendar else 1
        hours = (int(clock.max()) - int(clock.min())) // HOUR + 2 if calendar else 0
        most = min(kinds * len(clock), 2 * (ID_CELLS + hours + hours // 24 + 1))
        cells = np.zeros((1 << (3 * most // 2).bit_length(), 3), np.int64)
        _add_rows(clock, frozen(ids), frozen(hashes), kinds, cells)
        self.parts.append(cells[cells[:, 1] > 0])

    def record(self, file: str) -> list[Any]:
        """For the tally, which nightly state keeps as JSON."""
        cells = _ends(_summed(np.concatenate(self.parts)), self.keep)
        return [file, self.keep, base64.b64encode(cells.astype("<i8").tobytes()).decode()]


def _summed(cells: Array) -> Array:
    cells = cells.take(np.argsort(cells[:, 0]), axis=0)
    firsts = np.flatnonzero(np.diff(cells[:, 0], prepend=-1))
    return np.column_stack([cells[firsts, 0], np.add.reduceat(cells[:, 1:], firsts)])


def _ends(cells: Array, keep: int) -> Array:
    """A cell at an end of a file is at that end of every share that has it, so its sums are whole."""
    kinds, index = cells[:, 0] >> KIND_BITS, np.arange(len(cells))
    return cells[
        (index < np.searchsorted(kinds, kinds) + keep) | (index >= np.searchsorted(kinds, kinds, "right") - keep)
    ]


def overlapping_files(checksums: Sequence[Sequence[Any]]) -> list[Notice]:
    """From each share's `record`."""
    shares, keep = defaultdict(list), min((keep for _, keep, _ in checksums), default=0)
    for name, _, packed in checksums:
        shares[name].append(np.frombuffer(base64.b64decode(packed), "<i8").reshape(-1, 3))
    names = sorted(shares)
    if len(names) < 2:
        return []
    files = [
        own[0] if len(own) == 1 else _ends(_summed(np.concatenate(own)), keep) for _, own in sorted(shares.items())
    ]
    cells, owners = np.concatenate(files), np.repeat(np.arange(len(files)), list(map(len, files)))
    pairs = [(a, b) for a, b in _suspects(cells, owners) if _agree(files[a], files[b])]
    found = [f"{names[a]} and {names[b]}" for a, b in sorted(pairs)]
    if not found:  # an archive may hold what several files have between them
        total = _summed(cells)
        rest = total[np.searchsorted(total[:, 0], cells[:, 0])] - cells * [0, 1, 1]
        weights = np.bincount(owners, (rest == cells).all(axis=1) * (cells[:, 1] - 1))
        for file in np.flatnonzero(weights >= ENOUGH)[:MOST_PAIRS]:
            if _agree(files[file], rest[(owners == file) & (rest[:, 1] > 0)]):
                found.append(f"{names[file]} and the other files")
    named = "; ".join(found[:3]) + "; and more" * (len(found) > 3)
    text = (
        f"Some files hold the same rows, which would be counted twice: {named}. "
        "Remove the copy or the overlap. Or give --event-id, with which each event counts once, though amounts do not."
    )
    return [Notice("overlapping_files", text)] if found else []


def _suspects(cells: Array, owners: Array) -> list[tuple[int, int]]:
    """Pairs of files with enough rows in cells that agree."""
    order = np.flatnonzero(cells[:, 1] > 1)
    order = order[np.argsort(cells[order, 0] + cells[order, 2], kind="stable")]
    weights = Counter[tuple[int, int]]()
    for at in np.flatnonzero((cells[order[1:]] == cells[order[:-1]]).all(axis=1)):
        weights[int(owners[order[at]]), int(owners[order[at + 1]])] += int(cells[order[at], 1]) - 1
    return [pair for pair, weight in weights.most_common(MOST_PAIRS) if weight >= ENOUGH]


def _agree(one: Array, other: Array) -> bool:
    """An overlap may begin and end within a cell, so the first and last that differ are not held against it."""
    keys, mine, theirs = np.intersect1d(one[:, 0], other[:, 0], assume_unique=True, return_indices=True)
    same, weights = (one[mine] == other[theirs]).all(axis=1), np.maximum(one[mine, 1], other[theirs, 1])
    kinds, places = keys >> KIND_BITS + 1, keys % 2**KIND_BITS
    for kind in np.unique(kinds):
        own = kinds == kind
        inner = own & (places > places[own].min()) & (places < places[own].max()) if kind else own
        agreeing, differing = (weights[own & same] - 1).sum(), weights[inner & ~same].sum()
        if agreeing >= max(ENOUGH, NEARLY_ALL * (agreeing + differing)):
            return True
    return False
