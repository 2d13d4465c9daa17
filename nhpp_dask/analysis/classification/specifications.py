"""Which mixtures a classifier is made of: one, or several to be stacked."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.settings.model import Classifying


@dataclass(frozen=True)
class Specification:
    """`varied` is whether members have random effects. A `quick` fit has one start, and stops early."""

    by: By
    components: int
    varied: bool
    quick: bool = True


def specifications(options: Classifying, recipe: Recipe, members: float) -> tuple[Specification, ...]:
    """The first also gives the rates. `members` is the size of a typical class, which limits the components."""
    by, k = recipe.by, options.components
    if not recipe.validated:
        return (Specification(by, k or 1, False, quick=False),)
    wanted: list[tuple[By, int, bool]]
    if k:
        wanted = [(by, k, True), ("shape", k, False), (by, k, False)]
    else:
        some, few = (int(np.clip(members // each, 1, most)) for each, most in ((12, 4), (5, 3)))
        wanted = [(by, 1, True), (by, some, True), ("shape", 1, False), ("shape", few, False)]
        wanted += [(by, many, False)] if (many := int(min(members // 6, 16))) > 3 else []
    return tuple(Specification(*own) for own in dict.fromkeys(wanted))
