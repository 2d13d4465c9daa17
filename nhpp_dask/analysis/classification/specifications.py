"""Which mixtures a classifier is made of: one, or several to be stacked."""

from dataclasses import dataclass

import numpy as np

from nhpp_dask.model.likelihoods.likelihood import By
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.settings.model import Classifying

# The members that each component of a class needs, and the most components.
WITH_EFFECTS = 12, 4
WITHOUT_EFFECTS = 5, 3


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
    several, few = (int(np.clip(members // each, 1, most)) for each, most in (WITH_EFFECTS, WITHOUT_EFFECTS))
    wanted: list[tuple[By, int, bool]] = [
        (by, 1, True),
        (by, several, True),
        ("shape", 1, False),
        ("shape", few, False),
    ]
    return tuple(Specification(*own) for own in dict.fromkeys(wanted))
