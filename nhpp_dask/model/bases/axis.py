"""One axis of cubic B-splines with even knots, clamped on an interval or cyclic on a circle.

Three sets of them appear. The *coarse* one, B, carries the rates. The *fine* one, F, has each knot interval cut into
`refine` cells, and carries the reduced data. The *uniform* one, U, has the fine knots continued evenly past both ends:
every cell looks the same in it, so the reduction needs one table of weights and no special cases.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array, SparseRows

MAX_BASIS = 4096
MAX_CELLS = 65536
SHARPENINGS = 6  # more would ring around a spike


def _blossom(intervals: int, periodic: bool, x1: Array, x2: Array, x3: Array) -> SparseRows:
    """De Boor's recurrence on the knots 0..intervals, with its own argument at each level.

    Three equal arguments give the B-splines' values there. Three consecutive knots of another basis give the
    B-splines' coefficients in that basis, which is knot insertion.
    """
    span = np.clip(np.floor(x2), 0, intervals - 1)
    knot = {j: span + j if periodic else np.clip(span + j, 0, intervals) for j in range(-2, 4)}
    weights = [np.ones_like(span)]
    for degree, x in enumerate((x1, x2, x3), start=1):
        raised = [np.zeros_like(span)]
        for j, weight in enumerate(weights):
            left, right = knot[j + 1 - degree], knot[j + 1]
            share = weight / (right - left)
            raised[-1] = raised[-1] + share * (right - x)
            raised.append(share * (x - left))
        weights = raised
    width = intervals if periodic else intervals + 3
    columns = (span.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)) % width
    return SparseRows(columns, np.stack(weights, axis=1), width)


@lru_cache(maxsize=16)
def _refinement(intervals: int, refine: int, periodic: bool) -> SparseRows:
    cells = intervals * refine
    middle = np.arange(cells if periodic else cells + 3) - 1.0
    if periodic:
        middle %= cells
    knots = [middle + j if periodic else np.clip(middle + j, 0, cells) for j in (-1, 0, 1)]
    return _blossom(intervals, periodic, *(x / refine for x in knots))


@lru_cache(maxsize=16)
def _from_uniform(cells: int, periodic: bool) -> sparse.csr_array:
    index = np.arange(cells + 3, dtype=np.int32)
    if periodic:
        return sparse.csr_array((np.ones(cells + 3), (index, index % cells)), shape=(cells + 3, cells))
    matrix = _blossom(cells, False, index - 2.0, index - 1.0, index + 0.0).matrix
    matrix.eliminate_zeros()
    return matrix


def _uniform_integral(x: Array) -> Array:
    """The integral up to x of the uniform cubic B-spline on [0, 4], taken from the nearer end."""
    near = np.clip(np.minimum(x, 4 - x), 0, 2)
    area = (np.square(near * near) - 4 * np.square(np.square(np.maximum(near - 1, 0)))) / 24
    return np.where(x <= 2, area, 1 - area)


@dataclass(frozen=True)
class Axis:
    """`size` cubic B-splines on [start, end], whose ends are joined if `periodic`."""

    start: float
    end: float
    size: int
    refine: int
    periodic: bool = False

    def __post_init__(self) -> None:
        if not (np.isfinite(self.start) and np.isfinite(self.end) and self.start < self.end):
            raise InputError(f"The window from {self.start} to {self.end} is empty. Give a start before the end.")
        if not isinstance(self.size, int | np.integer) or not 4 <= self.size <= MAX_BASIS:
            raise InputError(f"The basis must have from 4 to {MAX_BASIS} functions, not {self.size!r}.")
        if not 1 <= self.refine <= MAX_CELLS // self.size:
            raise InputError(f"With {self.size} basis functions, refine must be from 1 to {MAX_CELLS // self.size}.")

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def intervals(self) -> int:
        return self.size if self.periodic else self.size - 3

    @property
    def cells(self) -> int:
        return self.intervals * self.refine

    @property
    def fine_size(self) -> int:
        return self.cells if self.periodic else self.cells + 3

    @property
    def refinement(self) -> SparseRows:
        """P, of shape (fine_size, size), for which B(t)·c = F(t)·Pc at every t."""
        return _refinement(self.intervals, self.refine, self.periodic)

    @property
    def from_uniform(self) -> sparse.csr_array:
        """Q, of shape (cells + 3, fine_size), for which F(t) = U(t)·Q."""
        return _from_uniform(self.cells, self.periodic)

    @cached_property
    def fine_integrals(self) -> Array:
        return self.exposure(np.array([self.start]), np.array([self.end]))[0]

    @cached_property
    def centres(self) -> Array:
        """Where each fine function has its weight (its Greville point), as a share of the length."""
        middle = np.arange(self.fine_size) - 1.0
        if self.periodic:
            return middle % self.cells / self.cells
        return np.clip(middle + np.array([[-1], [0], [1]]), 0, self.cells).mean(axis=0) / self.cells

    def evaluate(self, t: ArrayLike) -> SparseRows:
        """The coarse functions at each time."""
        x = self._shares(t) * self.intervals
        return _blossom(self.intervals, self.periodic, x, x, x)

    def evaluate_fine(self, t: ArrayLike) -> SparseRows:
        x = self._shares(t) * self.cells
        return _blossom(self.cells, self.periodic, x, x, x)

    def _shares(self, t: ArrayLike) -> Array:
        x = (np.asarray(t, dtype=float).ravel() - self.start) / self.length
        if self.periodic:
            x = x % 1.0
        if not np.all((x >= -1e-12) & (x <= 1 + 1e-12)):
            raise InputError(f"Some times are missing or outside the window from {self.start:g} to {self.end:g}.")
        return np.clip(x, 0, 1)

    def exposure(self, starts: Array, ends: Array) -> Array:
        """The exact integral of each fine function over each span, of shape (spans, fine_size).

        On a circle a span may go round any number of times. On an interval it is cut to fit.
        """
        shifts = 3.0 - np.arange(self.cells + 3)
        whole = _uniform_integral(self.cells + shifts) - _uniform_integral(shifts)
        x = (np.stack([starts, ends]) - self.start) / self.length
        turns = np.floor(x) if self.periodic else np.zeros_like(x)
        partial = _uniform_integral(np.clip(x - turns, 0, 1)[..., None] * self.cells + shifts)
        uniform = partial[1] - partial[0] + (turns[1] - turns[0])[:, None] * whole
        return np.maximum(uniform @ self.from_uniform, 0.0) * (self.length / self.cells)

    def counting(self, edges: Array) -> Array:
        """The matrix that turns sums on the fine functions into the events between `edges`, which are in this unit.

        A function's width blurs each edge. Some steps toward the least-squares fit of each span undo most of that.
        """
        nodes, weights = np.polynomial.legendre.leggauss(4)
        width = self.length / self.cells
        values = self.evaluate_fine(self.start + width * (np.arange(self.cells)[:, None] + (nodes + 1) / 2)).matrix
        gram = values.T @ sparse.diags_array(np.tile(weights * width / 2, self.cells)) @ values
        spans = self.exposure(edges[:-1], edges[1:]).T
        fit = np.zeros_like(spans)
        for _ in range(SHARPENINGS):
            fit += (spans - gram @ fit) / self.fine_integrals[:, None]
        return fit

    def spreading(self, step: float) -> sparse.csr_array:
        """The matrix that moves each fine function's events evenly over the `step` after it. Its rows sum to 1."""
        width = step / self.length
        if width >= 1 and self.periodic:
            raise InputError("--resolution is as long as the period, so no pattern can be seen. Use a longer --period.")
        points = int(np.clip(np.ceil(4 * width * self.cells), 4, 2**23 // self.fine_size))
        reach = np.full(self.fine_size, width) if self.periodic else np.minimum(width, 1 - self.centres)
        targets = self.centres[:, None] + reach[:, None] * (np.arange(points) + 0.5) / points
        if self.periodic:
            position = targets * self.cells + 1
        else:
            position = np.interp(targets, self.centres, np.arange(self.fine_size))
        below = np.floor(position).astype(np.int32).ravel()
        above = position.ravel() - below
        rows = np.repeat(np.arange(self.fine_size, dtype=np.int32), points)
        where = (np.r_[rows, rows], np.r_[below, below + 1] % self.fine_size)
        return sparse.csr_array((np.r_[1 - above, above] / points, where), shape=(self.fine_size, self.fine_size))

    def taking_over(self, other: "Axis") -> sparse.csr_array:
        """The matrix that carries sums on the fine functions of `other` over to these.

        Each function's events are taken to lie at its centre, which blurs their times by about half of its cell.
        `other` has the same ends, or is a circle some times as long, which is then folded.
        """
        turns = round(other.length / self.length)
        x = (other.centres * turns % 1 if turns > 1 else other.centres) * self.cells
        return _blossom(self.cells, self.periodic, x, x, x).matrix

    def binning(self, edges: Array) -> sparse.csr_array:
        """The matrix that sums fine functions into bins, whose `edges` are shares of the length, and span all of it."""
        centres = self.centres - (self.centres >= edges[-1]) * self.periodic
        where = np.clip(np.searchsorted(edges, centres, side="right") - 1, 0, len(edges) - 2).astype(np.int32)
        rows = np.arange(self.fine_size, dtype=np.int32)
        return sparse.csr_array((np.ones(self.fine_size), (rows, where)), shape=(self.fine_size, len(edges) - 1))

    def bin_distances(self, bins: int) -> Array:
        """Between each two of so many bins, in bins. On a circle it is the chord."""
        apart = np.abs(np.arange(bins)[:, None] - np.arange(bins))
        return bins / np.pi * np.sin(np.pi * apart / bins) if self.periodic else apart
