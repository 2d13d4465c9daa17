"""Which mixtures a classifier is made of: one, or several to be stacked."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.settings.model import Classifying

MOST_COMPONENTS = 4  # of a class
MEMBERS_A_COMPONENT = 12  # at least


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
    if k:
        return Specification(by, k, True), Specification("shape", k, False)
    several = int(np.clip(members // MEMBERS_A_COMPONENT, 1, MOST_COMPONENTS))
    wanted = Specification(by, 1, True), Specification(by, several, True), Specification("shape", 1, False)
    return tuple(dict.fromkeys(wanted))
