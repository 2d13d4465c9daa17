"""Reduced data: blocks of whole observations, and what can be asked of a set of blocks wherever it lives."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from nhpp_dask.model.arrays import Array, product
from nhpp_dask.model.sparse_sums import SparseSums

SPARSE_BELOW = 0.25  # share of non-zero entries under which a block is kept sparse
ROWS_AT_ONCE, MOST_ROWS_AT_ONCE = 2**10, 2**14
ENOUGH_PIECES = 8  # to share among threads


@dataclass(frozen=True)
class Block:
    """n observations on a fine basis of G functions.

    sums: (n, G), dense, CSR or `Listed`. The sufficient basis evaluations S[l, g] = Σ_i F_g(t_li).
    events: (n,). The row sums of S.
    exposures: (rows, G). The integral of each F_g over the time watched; most observations share a row.
    exposure_class: (n,). Each observation's row of `exposures`.
    subsets: (n, any). Whether each observation is in each of the subsets that mixtures are being fitted to.
    memo: where a likelihood may keep, for the length of one E-step, what both of its halves need.
    """

    sums: Any
    events: Array
    exposures: Array
    exposure_row: Array
    subsets: Array | None = None
    memo: dict[str, Any] | None = field(default=None, compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.events)

    @property
    def nbytes(self) -> int:
        held = (self.sums.data, self.sums.indices) if sparse.issparse(self.sums) else (self.sums,)
        return sum(part.nbytes for part in (*held, self.events, self.exposures, self.exposure_row))

    def __sizeof__(self) -> int:
        """Dask decides what to move and what to spill by this."""
        return self.nbytes

    def take(self, rows: Array | slice) -> "Block":
        exposure_row = self.exposure_row[rows]
        used, exposure_row = (
            np.unique(exposure_row, return_inverse=True) if len(self.exposures) > 1 else (slice(None), exposure_row)
        )
        subsets = None if self.subsets is None else self.subsets[rows]
        return Block(self.sums[rows], self.events[rows], self.exposures[used], exposure_row, subsets)

    def with_subsets(self, subsets: Array) -> "Block":
        return replace(self, subsets=subsets)

    def carried_over(self, matrix: Any) -> "Block":
        """On another fine basis. The exposures go the same way as the events, so that no rate is biased."""
        listed = isinstance(self.sums, SparseSums)
        sums = replace(self.sums, change=self.sums.change @ matrix) if listed else compact(product(self.sums, matrix))
        return replace(self, sums=sums, exposures=self.exposures @ matrix)

    def unmarked(self, marks: int) -> "Block":
        """With the copies of the basis for so many marks added together. They were all watched at the same times."""
        size = self.exposures.shape[1] // marks
        exposures = self.exposures.reshape(-1, marks, size).max(axis=1)
        if isinstance(self.sums, np.ndarray):
            return replace(self, sums=self.sums.reshape(len(self), marks, size).sum(axis=1), exposures=exposures)
        return replace(self.carried_over(indicator(np.arange(marks * size) % size, size)), exposures=exposures)

    def watching(self, functions: Array) -> "Block":
        """With no exposure but that of these fine functions."""
        return replace(self, exposures=self.exposures * functions)

    def thinned(self, factor: float) -> "Block":
        """With that many events counted as one."""
        scaled = self.carried_over(sparse.eye_array(self.exposures.shape[1], format="csr") / factor)
        return replace(self, sums=scaled.sums, events=self.events / factor)

    def densified(self) -> "Block":
        """With S as a plain array, which is quickest where it is narrow and is multiplied often."""
        return replace(self, sums=self.times(sparse.eye_array(self.exposures.shape[1], format="csr")))

    def pieces(self, rows: int | None = None) -> Iterator["Block"]:
        """Consecutive parts of at most `rows` observations, and at least one part."""
        rows = rows or _rows_at_once(len(self))
        if len(self) <= rows:
            yield self
        else:
            yield from (self.take(slice(first, first + rows)) for first in range(0, len(self), rows))

    def times(self, matrix: Any) -> Array:
        """S times a dense or sparse matrix, as a dense array."""
        return _dense(product(self.sums, matrix))

    def total(self, weights: Any) -> Array:
        """Weighted sums of the observations: dense or sparse weights of shape (n, k) give (k, G)."""
        return _dense(self.sums.total(weights) if isinstance(self.sums, SparseSums) else weights.T @ self.sums)

    def by_exposure(self, weights: Array) -> Array:
        """Sums of (n, k) weights within each row of `exposures`, of shape (rows, k)."""
        if len(self.exposures) == 1:
            return np.einsum("nk->k", weights)[None]  # which is quicker than `sum` for a few columns
        return indicator(self.exposure_row, len(self.exposures)).T @ weights


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_pieces(column: Array, rows: int | None = None) -> list[Array]:
    """The parts that go with `Block.pieces`."""
    rows = rows or _rows_at_once(len(column))
    return np.split(column, range(rows, len(column), rows))


def _rows_at_once(rows: int) -> int:
    """Each piece costs some work in Python, which threads cannot share."""
    return min(ROWS_AT_ONCE * max(rows // ROWS_AT_ONCE // ENOUGH_PIECES, 1), MOST_ROWS_AT_ONCE)


def indicator(labels: Array, k: int) -> sparse.csr_array:
    """The sparse (n, k) matrix with a one at each row's label."""
    n = len(labels)
    return sparse.csr_array((np.ones(n), labels.astype(np.int32), np.arange(n + 1, dtype=np.int32)), shape=(n, k))


def are_few(events: int, observations: int, width: int) -> bool:
    """Whether S is better kept as the events themselves. Each fills about three entries of its own."""
    return 3 * events < SPARSE_BELOW * observations * width


def compact(sums: Any) -> Any:
    """S in whichever form is quicker to multiply."""
    filled = sums.nnz if sparse.issparse(sums) else np.count_nonzero(sums)
    if filled < SPARSE_BELOW * sums.shape[0] * sums.shape[1]:
        return sparse.csr_array(sums)
    return sums.toarray() if sparse.issparse(sums) else np.ascontiguousarray(sums)


def join(blocks: Sequence[Block]) -> Block:
    """Several blocks as one, in order."""
    if len(blocks) == 1:
        return blocks[0]
    parts = [block.sums for block in blocks]
    if all(isinstance(part, SparseSums) for part in parts):
        sums: Any = SparseSums.stacked(parts)
    elif not all(isinstance(part, np.ndarray) for part in parts):
        parts = [part.tocsr() if isinstance(part, SparseSums) else part for part in parts]
        sums = compact(sparse.vstack([sparse.csr_array(part) for part in parts], format="csr"))
    else:
        sums = np.concatenate(parts)
    firsts = np.cumsum([0] + [len(block.exposures) for block in blocks])
    exposures, merged = distinct_rows(np.concatenate([block.exposures for block in blocks]))
    exposure_row = np.concatenate([block.exposure_row + first for block, first in zip(blocks, firsts, strict=False)])
    return Block(sums, np.concatenate([block.events for block in blocks]), exposures, merged[exposure_row])


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The distinct rows of a wide matrix, and which of them each row is."""
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in matrix], dtype=np.int64)
    return matrix[np.unique(which, return_index=True)[1]], which


class Blocks(Protocol):
    """All the observations, in a fixed order. Each `function` takes a block and `argument`."""

    threads: int  # for the driver's own work

    def __len__(self) -> int: ...

    def each(self, function: Callable[..., Any], argument: Any, *columns: Array) -> Iterator[Any]:
        """Each block's result in turn. `function` also gets its part of any `columns`, which have a row each."""

    def map(self, function: Callable[..., Any], argument: Any, *columns: Array) -> list[Any]:
        """The same, all at once."""

    def sum(self, function: Callable[[Block, Any], Any], argument: Any) -> Any:
        """The results added up, in an order that does not depend on the workers."""

    def take(self, rows: Array) -> Block:
        """These observations, given in rising order, as one block on the driver."""

    def with_subsets(self, subsets: Array) -> "Blocks":
        """The same observations with a row of `Block.subsets` for each."""

    def with_subsets_by(self, function: Callable[[Block, Any], Array], argument: Any) -> "Blocks":
        """The same, with the subsets that `function` finds for each block."""

    def changed(self, function: Callable[[Block, Any], Block], argument: Any) -> "Blocks":
        """The blocks that `function` makes of these. Unless it keeps their rows as they are, they only serve sums."""


class LocalBlocks:
    """Observations in this process. The same functions run on them as on a cluster's blocks."""

    def __init__(self, block: Block, threads: int = 1) -> None:
        self.block, self.threads = block, threads
        self.parts = list(block.pieces())

    def __len__(self) -> int:
        return len(self.block)

    def sum(self, function: Callable[[Block, Any], Any], argument: Any) -> Any:
        return reduce(add, self.each(function, argument))

    def take(self, rows: Array) -> Block:
        return self.block if np.array_equal(rows, np.arange(len(self))) else self.block.take(rows)

    def with_subsets(self, subsets: Array) -> "LocalBlocks":
        return LocalBlocks(self.block.with_subsets(subsets), self.threads)

    def with_subsets_by(self, function: Callable[[Block, Any], Array], argument: Any) -> "LocalBlocks":
        return self.with_subsets(np.concatenate(self.map(function, argument)))

    def changed(self, function: Callable[[Block, Any], Block], argument: Any) -> "LocalBlocks":
        return LocalBlocks(function(self.block, argument), self.threads)

    def __reduce__(self) -> tuple[type, tuple[Block, int]]:
        return LocalBlocks, (self.block, self.threads)

    def map(self, function: Callable[..., Any], argument: Any, *columns: Array) -> list[Any]:
        return list(self.each(function, argument, *columns))

    def each(self, function: Callable[..., Any], argument: Any, *columns: Array) -> Iterator[Any]:
        arguments = self.parts, [argument] * len(self.parts), *map(row_pieces, columns)
        if self.threads == 1 or len(self.parts) == 1:
            yield from map(function, *arguments)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(function, *arguments)
