"""What a likelihood must offer EM, and the parameters and statistics that pass between them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Block

By = Literal["rate", "shape"]
EVERYONE = -1
TERMS_AT_ONCE = 2**22
SUBSET_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class ByComponent:
    """Named arrays, each with a row for each of K components."""

    def __getitem__(self, rows: Any) -> Self:
        return self.combine(lambda array: array[rows].copy())

    def combine(self, function: Callable[..., Array], *others: Self) -> Self:
        """`function` of each field, here and in the `others`."""
        return type(self)(*map(function, *(vars(record).values() for record in (self, *others))))

    def followed_by(self, *others: Self) -> Self:
        return self.combine(lambda *arrays: np.concatenate(arrays), *others)

    def padded(self, present: Array) -> Self:
        """With these rows at the places where `present` is true, and zeros at the others."""

        def pad(array: Array) -> Array:
            whole = np.zeros((len(present), *array.shape[1:]))
            whole[present] = array
            return whole

        return self if present.all() else self.combine(pad)


@dataclass(frozen=True)
class Parameters(ByComponent):
    """coefficients: (K, basis.size). weights: (K,), the mixing proportions."""

    coefficients: Array
    weights: Array

    def packed(self) -> Array:
        """Any further fields as one matrix, which files call `spreads`."""
        return np.zeros((0, 0))

    @classmethod
    def unpacked(cls, coefficients: Array, weights: Array, packed: Array) -> Self:
        return cls(coefficients, weights)


@dataclass(frozen=True)
class Statistics(ByComponent):
    """What the M-step needs, summed over observations with their memberships R as weights.

    sums: (K, basis.fine_size), RᵀS. exposure: (K, basis.size), of each basis function.
    members: (K,). expected: (K,), the members' expected events.
    """

    sums: Array
    exposure: Array
    members: Array
    expected: Array

    @property
    def volumes(self) -> Array:
        """Observed over expected events."""
        return (self.sums.sum(axis=1) + 1e-9) / (self.expected + 1e-9)


@dataclass(frozen=True)
class Likelihood(ABC):
    """A model of one observation's events, given its component. EM needs the three abstract methods.

    The rest have defaults that suit a model in which members differ by chance alone.
    """

    basis: Basis
    by: By

    varies: ClassVar[bool] = False  # whether members have patterns of their own
    exact: ClassVar[bool] = True  # whether the M-step is, so that the objective never falls
    least_slack: ClassVar[float] = 1.0  # multiplies EM's tolerance
    settling_steps: ClassVar[int] = 1  # M-steps from hard labels, before every parameter has a value

    @abstractmethod
    def log_likelihoods(self, block: Block, at: "Components", log_rates: Array, wanted: Array | None = None) -> Array:
        """Of each observation under each component, of shape (n, K). Only the `wanted` ones need be right.

        `log_rates` is Σ ln λ(t_i) for each pair, and may be overwritten.
        """

    @abstractmethod
    def statistics(self, block: Block, at: "Components", memberships: Array) -> Statistics:
        """For memberships of shape (n, K). They add up over blocks."""

    @abstractmethod
    def m_step(self, at: "Components", statistics: Any, penalty: Penalty | None, threads: int = 1) -> Parameters:
        """Better parameters than those `at` which the statistics were taken."""

    @property
    def rates_by(self) -> By:
        """Whether the coefficients being fitted carry the volume."""
        return self.by

    def initial(self, k: int, phi: Array | float = 0.0) -> Parameters:
        """Flat rates and equal weights. `phi` is a guess of how far members vary."""
        return Parameters(np.ones((k, self.basis.size)), np.full(k, 1 / k))

    def in_events(self, parameters: Any, volumes: Array) -> Parameters:
        """With rates in events per unit of time. Where only shapes were fitted, that is for an average member."""
        scale = volumes[:, None] if self.rates_by == "shape" else 1
        return replace(parameters, coefficients=parameters.coefficients * scale)

    def spread(self, parameters: Any) -> tuple[Array, Array]:
        """How far each component's members vary: φ, and the variance of their log volumes if those count."""
        return np.zeros_like(parameters.weights), np.zeros_like(parameters.weights)

    def draw(self, parameters: Any, rng: np.random.Generator) -> tuple[Bins, Array, float]:
        """For a new member of one component: a factor on its rate in each of some bins, and one on its volume."""
        return self.basis.even_bins(1), np.ones(1), 1.0


@dataclass(frozen=True)
class Components:
    """The K components of F mixtures, side by side. Mixture f owns rows `bounds[f]` to `bounds[f + 1]`.

    subsets: (F,), the column of `Block.subsets` that says which observations each mixture is for, or EVERYONE.
    families: the first components of the runs of mixtures that may pool what their members have in common.
    """

    likelihood: Likelihood
    parameters: Any
    bounds: Array
    subsets: Array
    families: Array

    @classmethod
    def of(cls, likelihood: Likelihood, mixtures: Sequence[Parameters], subsets: Sequence[int] | None = None) -> Self:
        bounds = np.cumsum([0, *(len(mixture.weights) for mixture in mixtures)])
        which = np.array(subsets or [EVERYONE] * len(mixtures))
        return cls(likelihood, mixtures[0].followed_by(*mixtures[1:]), bounds, which, bounds[:-1])

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Only the coarse coefficients cross the network."""
        return Components, (self.likelihood, self.parameters, self.bounds, self.subsets, self.families)

    @cached_property
    def fine(self) -> Array:
        """d = Pc, of shape (G, K)."""
        return np.maximum(self.likelihood.basis.refinement @ self.parameters.coefficients.T, TINY)

    @cached_property
    def log_fine(self) -> Array:
        return np.log(self.fine)

    def expected(self, block: Block) -> Array:
        """∫λ over each row of the block's exposures, of shape (rows, K)."""
        return np.maximum(block.exposures @ self.fine, TINY)

    def log_likelihoods(self, block: Block, wanted: Array | None = None) -> Array:
        """Of shape (n, K), with Σ ln λ(t_i) taken from S."""
        return self.likelihood.log_likelihoods(block, self, block.times(self.log_fine), wanted)

    def by(self, by: By) -> Self:
        return replace(self, likelihood=replace(self.likelihood, by=by))

    def rows_of(self, mixtures: Array) -> Array:
        """From a boolean for each mixture, one for each component."""
        return np.repeat(mixtures, np.diff(self.bounds))

    def only(self, mixtures: Array) -> Self:
        """Those where `mixtures` is true, for an E-step."""
        if mixtures.all():
            return self
        bounds = np.r_[0, np.cumsum(np.diff(self.bounds)[mixtures])]
        parameters = self.parameters[self.rows_of(mixtures)]
        return type(self)(self.likelihood, parameters, bounds, self.subsets[mixtures], bounds[:-1])

    def each(self) -> list[slice]:
        """The rows of each mixture."""
        return list(map(slice, self.bounds[:-1], self.bounds[1:]))

    def pieces(self, block: Block) -> Iterator[Block]:
        """Small enough that their terms for every component fit in memory, and with subsets that few meet in one."""
        rows = max(256, TERMS_AT_ONCE // len(self))
        return block.pieces(rows if block.subsets is None else min(rows, SUBSET_ROWS_AT_ONCE))
