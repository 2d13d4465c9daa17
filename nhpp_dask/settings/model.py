"""What is fitted to the events."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from nhpp_dask.settings.validation import Settings, option
from nhpp_dask.settings.values import (
    MAX_K,
    NumberOrText,
    corners,
    k_text,
    k_values,
    parsed_by,
    positive,
    valid_period,
    valid_strength,
)

DEFAULT_BASIS = 100
USUAL_K = 8  # the most clusters that a run tries by itself, unless gaps show more groups


class Splines(Settings):
    """Basis"""

    period: Annotated[NumberOrText, AfterValidator(positive), parsed_by(valid_period)] | None = option(
        None,
        "day|week|none|NUMBER",
        "fold time onto a circle (default: day, for dates with times of day); with dates a number is hours",
    )
    basis: int | None = option(
        None,
        "N",
        f"functions in time (default: {DEFAULT_BASIS}, or 112 for a week; in space 12 or 28, and 1 ignores time)",
        ge=1,
        le=4096,
    )
    refine: int = option(8, "N", "parts per knot interval in the reduction; fewer in space", ge=1, le=64)
    box: Annotated[tuple[float, float, float, float], BeforeValidator(corners)] | None = option(
        None, "X0,Y0,X1,Y1", "the region, or west,south,east,north (default: from the data, without strays)"
    )
    space_basis: int | None = option(
        None, "N", "basis functions along the box's longer side (default: 32, or 16 with time)", ge=4
    )

    def size(self, days: float = 0) -> int:
        """The basis for a period of so many days. By default each of them gets the same knots, a multiple of four."""
        if self.basis is None and 1 < days <= 56 and days % 1 == 0 and DEFAULT_BASIS % days:
            return 4 * int(days) * math.ceil(DEFAULT_BASIS / 4 / days)
        return max(self.basis or DEFAULT_BASIS, 4)


class Fitting(Settings):
    """Model"""

    by: Literal["rate", "shape"] | None = option(
        None, None, "compare shapes whatever the volume, or absolute rates (default: shape for clusters, else rate)"
    )
    auto: bool = option(True, None, "let the data choose the model; --no-auto fits that of Barrack and Preston's paper")
    smooth: Annotated[NumberOrText, AfterValidator(valid_strength)] | None = option(
        None, "auto|NUMBER", "a penalty on roughness, usually 0.1 to 100 (default: auto, or 0 with --no-auto in time)"
    )
    restarts: int = option(8, "N", "starts of EM; the best is kept", ge=1, le=200)
    init: Literal["kmeans++", "random"] = option("kmeans++", None, "how EM starts; random is the paper's way")
    seed: int = option(0, "N", "seed of all random choices", ge=0, lt=2**32)
    tol: float = option(1e-4, "X", "stop when a round gains less than this, per ten observations", ge=0)
    max_iter: int = option(300, "N", "most rounds of EM", ge=1)

    @property
    def clusters_by(self) -> Literal["rate", "shape"]:
        return self.by or ("shape" if self.auto else "rate")

    @property
    def classes_by(self) -> Literal["rate", "shape"]:
        return self.by or "rate"

    def strength(self, by_default: bool = False) -> float | None:
        """Of the penalty, or None if the data are to choose. Some bases are smoothed `by_default`."""
        if self.smooth is None:
            return None if self.auto or by_default else 0.0
        return None if isinstance(self.smooth, str) else self.smooth


class Choosing(Settings):
    """Clusters"""

    k: Annotated[str, BeforeValidator(k_text), parsed_by(k_values)] | None = option(
        None, "K", "how many groups: 4, or a range such as 2:6 (default: chosen from the data)"
    )
    select: Literal["auto", "bic", "aic", "icl", "heldout", "stability"] = option(
        "auto", None, "how to choose from a range of k"
    )

    @property
    def ks(self) -> list[int]:
        return list(k_values(self.k or f"1:{USUAL_K}"))

    @property
    def is_open_ended(self) -> bool:
        """Whether the rule decides which values of k are tried."""
        return self.k is None and self.select == "auto"


class Classifying(Settings):
    """Classes"""

    components: int | None = option(
        None, "N", "rates in each class (default: chosen, or 1 with --no-auto)", ge=1, le=MAX_K
    )
    prior: Literal["equal", "empirical"] | None = option(
        None, None, "prior probabilities of the classes (default: empirical, or equal with --no-auto)"
    )
    calibrate: bool = option(False, None, "temper the probabilities, using out-of-fold predictions")

    def resolved(self, auto: bool) -> "Classifying":
        """With the defaults filled in. `components` stays None where the data choose several."""
        prior, components = self.prior or ("empirical" if auto else "equal"), self.components or (None if auto else 1)
        return self.model_copy(update={"prior": prior, "components": components})


class Exact(Settings):
    """Model"""

    exact: bool = option(False, None, "final memberships and likelihoods from a second pass over the raw events")
