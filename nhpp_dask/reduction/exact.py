"""The second pass of --exact: Σ ln λ(t_i) from the raw events, in place of its lower bound from S."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.events.marks import split_keys
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import indicator
from nhpp_dask.model.likelihoods.likelihood import TERMS_AT_ONCE
from nhpp_dask.reduction.accumulator import Accumulator, Sums, merged
from nhpp_dask.reduction.partial import Partial

POINTS_IN_A_STEP = 16


@dataclass(frozen=True)
class LogRates(Sums):
    """Asks a pass for each observation's Σ ln λ under each row of `coefficients`. `step` is the resolution."""

    coefficients: Array
    step: float

    def accumulator(self) -> Accumulator:
        return _Scorer(self)


class _Scorer(Accumulator):
    def __init__(self, target: LogRates) -> None:
        super().__init__(target.domain, len(target.coefficients), np.float64)
        self.target = target

    def add_at(
        self, codes: Array, owners: Array, seen: Array, times: Array, counts: Array | None, spots: Array | None
    ) -> None:
        self.dense.admit(owners)
        basis, step = self.domain.axis, self.target.step / self.domain.unit
        marks = split_keys(self.ids.keys.take(owners), self.domain.marks)[1] if self.domain.marks else None
        size = TERMS_AT_ONCE // (self.width + (8 if spots is None else 128))
        for first in range(0, len(times), size):
            part = slice(first, first + size)
            t = self.domain.to_basis(times[part])
            which = np.arange(len(t))
            own = None if marks is None else marks[codes[part]]
            if spots is None and own is None:
                t, which = np.unique(t, return_inverse=True)
            reach = step if basis.periodic else np.minimum(step, basis.end - t)
            shares = (
                (np.arange(POINTS_IN_A_STEP) + 0.5) / POINTS_IN_A_STEP if step and self.domain.timed else np.zeros(1)
            )
            logs = sum(self._logs(t + s * reach, None if spots is None else spots[part], own) for s in shares)
            values = np.transpose(logs)[which] / len(shares)
            slots, local = np.unique(self.dense.slot[owners[codes[part]]], return_inverse=True)
            self.dense.sums[slots] += indicator(local, len(slots)).T @ (
                values if counts is None else values * counts[part, None]
            )

    def _logs(self, t: Array, spots: Array | None, marks: Array | None) -> Array:
        """An event whose mark the model lacks adds nothing."""
        if (place := self.domain.place) and spots is not None:
            t = np.column_stack([*place.at(spots), t])[:, : 2 + place.timed]
        if marks is not None and self.domain.basis.marks > 1:
            t = np.column_stack([t, np.maximum(marks, 0)])
        logs = np.log(np.maximum(self.domain.basis.rates(self.target.coefficients, t), TINY))
        return logs if marks is None else logs * (marks >= 0)


def finish_scores(target: LogRates, partials: list[Partial]) -> list[pa.Table]:
    """Return one table, with each observation's key and its sums."""
    accumulator = merged(target, partials)
    accumulator.settle()
    total = accumulator.finish()
    keys, sums = total.keys.take(total.dense_owners), total.dense.reshape(-1, len(target.coefficients))
    if target.domain.marks:
        coded = pc.dictionary_encode(split_keys(keys, target.domain.marks)[0])
        keys, sums = coded.dictionary, indicator(coded.indices.to_numpy(), len(coded.dictionary)).T @ sums
    return [pa.table([keys, *sums.T], ["key", *map(str, range(sums.shape[1]))])]


def as_log_rates(found: pa.Table, _: None) -> Array:
    """Return the sums of such a table as a matrix. An observation with no events has no row, and its sums are 0."""
    return np.column_stack([column.fill_null(0).to_numpy() for column in found.columns[1:]])
