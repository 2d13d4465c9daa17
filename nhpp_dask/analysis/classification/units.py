"""Observations that must stay together in a fold, such as the days of a store whose label is the store's."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from nhpp_dask.analysis.classification.classes import UNLABELLED, Classes
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.reduced import Reduced


@dataclass(frozen=True)
class SharedId:
    """An id column, or several, within which no label varies. `codes` number its values in id order."""

    name: str
    codes: Array
    classes: Classes

    @classmethod
    def find(cls, data: Reduced, classes: Classes) -> "SharedId | None":
        """The coarsest that leaves each class two values or more, or failing that the finest."""
        names, labelled = data.id_table.column_names, classes.codes != UNLABELLED
        choices = [(name,) for name in names] + [tuple(n for n in names if n != left) for left in names]
        found = []
        for columns in dict.fromkeys(choices) if len(names) > 1 else ():
            codes = np.zeros(len(data), dtype=np.int64)
            for name in columns:
                ranks = pc.rank(data.id_table[name], tiebreaker="dense").to_numpy().astype(np.int64)
                codes = np.unique(codes * (len(data) + 1) + ranks, return_inverse=True)[1]
            shared = cls(" / ".join(columns), codes, classes)
            if shared.per_class(labelled).sum() == len(np.unique(codes[labelled])) < labelled.sum():
                found.append(shared)
        found.sort(key=lambda shared: shared.per_class(labelled).sum())
        return next((one for one in found if one.per_class(labelled).min() > 1), found[-1] if found else None)

    def per_class(self, mask: Array) -> Array:
        """How many values each class has among these observations."""
        count = len(self.classes.names)
        return np.bincount(np.unique(self.codes[mask] * count + self.classes.codes[mask]) % count, minlength=count)

    def units(self, mask: Array) -> Array:
        """A number for each observation.

        A class with one value cannot be tested without it, so there each is its own.
        """
        alone = (self.per_class(mask) < 2)[self.classes.codes]
        return np.where(alone, len(self.codes) + np.arange(len(self.codes)), self.codes)


def dealt(units: Array, labels: Array, folds: int, rng: np.random.Generator) -> Array:
    """A fold for each row.

    The units of each class in turn are shuffled and dealt round, so the folds are stratified.
    """
    _, first, unit = np.unique(units, return_index=True, return_inverse=True)
    order = np.concatenate([rng.permutation(np.flatnonzero(labels[first] == label)) for label in np.unique(labels)])
    return (np.argsort(order) % min(folds, len(order)))[unit]


def trained_for(test: int, fold: Array, labels: Array) -> Array:
    """Return the rows that are trained on when one fold is tested. The only row of a class is always among them."""
    used = fold >= 0
    is_alone = np.bincount(labels[used], minlength=labels.max() + 1)[labels] == 1
    return used & ((fold != test) | is_alone)
