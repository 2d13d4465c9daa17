"""A basis is the tensor product of its axes. It owns its bins, its penalty on roughness and its Newton step.

Products of functions that are not negative and sum to one are so too, and their integrals are the products of the axes'
exact ones. Arrays are flat, in the order of `axes`. A *point* is written the other way round, as in (x, y, t).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array, SparseRows, kron, outer
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.solvers.interior_point import System

EXACT = Resolution()


@lru_cache(maxsize=16)
def _refinement(axes: tuple[Axis, ...]) -> sparse.csr_array:
    return kron([axis.refinement.matrix if axis.refine > 1 else sparse.eye_array(axis.size) for axis in axes])


@dataclass(frozen=True)
class Basis(ABC):
    """What holds for any axes. A subclass supplies what depends on their meaning."""

    axes: tuple[Axis, ...]

    @property
    def overcomplete(self) -> bool:
        """Whether it has far more functions than data can fix.

        Smoothing is then the default, and only the degrees of freedom that it leaves count as parameters.
        """
        return False

    @property
    def costly(self) -> bool:
        """Whether a solve takes milliseconds, so that searches and bootstraps make fewer."""
        return False

    @property
    def unmarked(self) -> "Basis":
        """Of which this is a copy for each of its `marks`."""
        return self

    @property
    def marks(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def fine_size(self) -> int:
        return math.prod(axis.fine_size for axis in self.axes)

    @property
    def refine(self) -> int:
        return self.axes[-1].refine

    @cached_property
    def volume(self) -> float:
        return math.prod(axis.length for axis in self.axes)

    @cached_property
    def refinement(self) -> sparse.csr_array:
        """P, of shape (fine_size, size), for which B(t)·c = F(t)·Pc at every t."""
        return _refinement(self.axes)

    @cached_property
    def fine_integrals(self) -> Array:
        return outer([axis.fine_integrals for axis in self.axes])

    @cached_property
    def integrals(self) -> Array:
        return self.fine_integrals @ self.refinement

    @property
    def earliness(self) -> Array:
        """A number from 0 to 1 for each fine function, by which clusters of one size are put in order."""
        return np.linspace(0, 1, self.fine_size)

    def refined(self, coefficients: Array) -> Array:
        """d = Pc for each row."""
        return np.ascontiguousarray((self.refinement @ coefficients.T).T)

    def evaluate(self, points: ArrayLike, fine: bool = False) -> SparseRows:
        """The coarse functions at each point, or the `fine` ones."""
        at = np.reshape(points, (-1, len(self.axes))).T[::-1]
        rows = [axis.evaluate_fine(x) if fine else axis.evaluate(x) for axis, x in zip(self.axes, at, strict=True)]
        return reduce(SparseRows.row_products, rows)

    def rates(self, coefficients: Array, points: ArrayLike) -> Array:
        """Each row's rate at each point, of shape (k, points). The floor only removes rounding error."""
        return np.maximum(self.evaluate(points).apply(coefficients), 0.0)

    def fine_sums(self, points: ArrayLike) -> Array:
        """S for one observation, without the reduction's kernels."""
        rows = self.evaluate(points, fine=True)
        return np.bincount(rows.columns.ravel(), rows.values.ravel(), self.fine_size)

    def bins_of_shape(self, shape: Sequence[int]) -> Bins:
        """So many even ones along each axis."""
        return Bins(self.axes, tuple(tuple(np.linspace(0, 1, count + 1).tolist()) for count in shape))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Nothing that is cached crosses the network."""
        return type(self), (tuple(map(replace, self.axes)), *(getattr(self, f.name) for f in fields(self)[1:]))

    @property
    @abstractmethod
    def pseudo_events(self) -> float:
        """The weight of the prior that keeps a rate off zero."""

    @property
    @abstractmethod
    def system(self) -> System:
        """P in the form in which the solver takes its Newton steps fastest."""

    @abstractmethod
    def penalty(self, sums: Array, exposure: Array, strengths: Array, resolution: Resolution) -> Penalty:
        """For components with these rows of RᵀS, exposures of the coarse functions, and strengths."""

    @abstractmethod
    def even_bins(self, most: int) -> Bins:
        """Up to so many in all."""

    @abstractmethod
    def bins(self, resolution: Resolution = EXACT, wide: int | None = None, finer: bool = True) -> Bins:
        """For residuals. Along time there are about so many `wide` ones, each cut up further if `finer`."""

    @abstractmethod
    def stored_bins(self, edges: Sequence[float]) -> Bins:
        """From `Bins.stored`."""

    @abstractmethod
    def exposures(self, in_time: Array) -> Array:
        """Rows of integrals of the fine functions, from those of the time axis."""

    @abstractmethod
    def burstiness(self, sums: Array) -> float:
        """How many times noisier than Poisson these sums are, as they are when a receipt has several lines."""

    def taking_over(self, other: "Basis") -> sparse.csr_array:
        """The matrix that carries sums on the fine functions of `other`, which has the same ends, over to these."""
        raise InputError(
            "X was reduced on another box or basis. Give box, space_basis, n_basis and refine to reduce_events, "
            "or like=model."
        )
