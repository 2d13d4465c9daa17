"""The choice of k, as the summary and an estimator's `selection_` hold it."""

from typing import Literal, NotRequired, TypedDict

Case = Literal["groups", "continuum", "none"]


class Criteria(TypedDict):
    log_likelihood: float
    bic: float
    aic: float
    icl: float


class Candidate(TypedDict):
    """One k. A measure is None where there are too few observations or events for it.

    The first five need a fit of their own, and are also None where the run was left to decide which k to try.
    """

    k: int
    log_likelihood: float | None
    bic: float | None
    aic: float | None
    icl: float | None
    dispersion: float | None
    heldout: float | None
    stability: float | None
    explained: float | None


class Selection(TypedDict):
    """`distinct` is the number of sets into which gaps part the k clusters, and `spread` how much members differ."""

    k: int
    runner_up: int | None
    coarser: int | None
    finer: int | None
    distinct: NotRequired[int]
    spread: NotRequired[float]
    case: NotRequired[Case]
    close_call: NotRequired[bool]
    method: str
    dispersion: float | None
    reason: str
    table: list[Candidate]
