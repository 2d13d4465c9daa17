"""How a model is fitted. The settings give a recipe with blanks, the data fill them in, and the model keeps it."""

from dataclasses import dataclass
from typing import Literal

from nhpp_dask.model.likelihoods.likelihood import By

Kind = Literal["groups", "segments", "mix"]


@dataclass(frozen=True)
class Recipe:
    """A field that is None is still for the data to choose.

    kind: of clusters; see `analysis/clustering/kinds.py`.
    smooth: the strength of the penalty on the rates' roughness.
    coarse_smooth: the least strength for the rates that assign members to segments.
    variation: whether members have patterns of their own.
    pooling: whether the days of a week borrow from each other, and a burst counts as one event.
    heaps: whether the clock is taken to be as coarse as any heaps of rounded times.
    trimming: whether odd observations, and tiny ones, stay out of the search for clusters until its last rounds.
    validated: whether fits to parts of the data temper the probabilities, and weigh a classifier's stack of models.
    """

    by: By
    kind: Kind | None = None
    smooth: float | None = None
    coarse_smooth: float | None = None
    variation: bool | None = None
    pooling: bool = True
    heaps: bool = True
    trimming: bool = True
    validated: bool = True

    @classmethod
    def of_paper(cls, by: By, smooth: float | None = 0.0) -> "Recipe":
        """Return Barrack and Preston's: the members of a group share one rate, and differ by chance alone."""
        allowances = {"pooling": False, "heaps": False, "trimming": False, "validated": False}
        return cls(by, "groups", smooth, coarse_smooth=0.0, variation=False, **allowances)
