"""The keys of summary.json. `docs/commands.md` says which runs have which."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

from nhpp_dask.analysis.agreement import LabelScores
from nhpp_dask.analysis.description.members import TooFew
from nhpp_dask.analysis.description.traits import Findings, Trait
from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.model.ensemble import Chosen
from nhpp_dask.notices import Code, Notice


class Told(TypedDict):
    code: Code
    message: str


class Group(Findings, total=False):
    name: Any
    size: int
    events: int
    median_events: float
    peak: str
    peak_rate: float
    dispersion: float | None
    poor_fit_share: float | None
    typical: list[str]
    description: str
    described_by_model: bool
    short_name: str
    is_named: bool  # by a user
    withheld: bool  # from what people are shown under --no-ids. It is never stored
    value: float


class Worth(TypedDict):
    """Of --value."""

    column: str
    total: float
    blank_rows: int
    unreadable_rows: int


class Different(TypedDict):
    """An observation or a weekday, and how it differs from all the others."""

    name: str
    events: int
    traits: list[Trait]
    volume: NotRequired[float]
    description: str


class Night(TypedDict, total=False):
    as_of: str
    previous: str | None
    filled_in: bool
    held_back: bool
    gates: list[str]
    daily_events: dict[str, int]
    daily_silent: dict[str, Any]
    kept_incumbent: bool
    changes: dict[str, Any]
    steady: dict[str, Any]
    alerts: dict[str, int]
    incidents: dict[str, int]
    covers: list[str]
    newest_day: str
    sizes: list[dict[str, Any]]
    state: dict[str, Any]
    counts_rows: bool  # whether `daily_events` has each row of an event id, as only an upgraded run's can


class Period(TypedDict, total=False):
    """`end` is left out. `members` are those with events in it."""

    start: str
    end: str
    members: int
    events: int
    value: float


class Comparison(TypedDict):
    """`flows[a][b]` counts the members that were in the a-th group before, and in the b-th after."""

    before: Period
    after: Period
    volume_ratio: float | None
    volume_ratio_in_both: float | None
    value_ratio: float | None
    volume_ratio_interval: list[float] | None
    volume_ratio_in_both_interval: list[float] | None
    value_ratio_interval: list[float] | None
    traits: list[Trait]
    measurable: bool  # whether the periods are long enough to tell a change from chance
    in_both: int
    tested: int
    changed: int
    volume_tested: int
    faded: int
    grew: int
    only_before: int
    only_after: int
    flows: list[list[int]]


class ValueVolume(TypedDict):
    """How the volume changed for the `members` with one value of an attribute."""

    value: str
    members: int
    volume_ratio: float | None
    interval: list[float] | None


class AttributeVolumes(TypedDict):
    name: str
    values: list[ValueVolume]
    differs: bool  # whether the values' ratios differ by more than chance


class Method(TypedDict):
    method: str
    log_likelihood: float
    best_hour_share: float


class Lead(TypedDict):
    """Of one of our methods over the best of its rivals, in nats an event, with its standard error."""

    against: str
    lead: float
    error: float
    verdict: Literal["better", "level", "worse"]


class Holdout(TypedDict):
    """The days from `start` up to `end` were held out. `members` and `events` are those that were scored."""

    start: str
    end: str
    members: int
    events: int
    k: int
    shrinkage: float
    methods: list[Method]
    leads: dict[str, Lead]


class Input(TypedDict, total=False):
    """What was read."""

    window: dict[str, Any]
    box: list[float]
    empty_days: list[str]
    shut_weekdays: list[str]
    rows_read: int
    rows_used: int
    rows_left_out: dict[str, int]
    observations_left_out: dict[str, int]
    files: dict[str, int]
    snapshots: list[dict[str, Any]]
    row_groups_skipped: int
    bytes_read: int


class Summary(Input, LabelScores, total=False):
    command: str
    observations: int
    events: int
    k: int
    log_likelihood: float
    converged: bool
    rounds: int
    restarts: dict[str, int]
    resumed: bool
    notices: list[Told]
    warnings: list[str]  # their messages
    groups: list[Group]
    marks: list[Any]
    value: Worth
    drift: list[Trait]
    comparison: Comparison
    volume_by_attribute: list[AttributeVolumes]
    holdout: Holdout
    too_few_events: TooFew
    weekdays: list[Different]
    most_different: list[Different]
    chosen: Chosen
    selection: Selection
    nightly: Night
    settings: dict[str, Any]
    versions: dict[str, str]
    seconds: dict[str, float]
    caveat: str  # which only an upgraded run has


def with_notices(summary: Summary, notices: Sequence[Notice]) -> Summary:
    """Return the summary with these further notices. It is the one way by which a warning gets there."""
    told = [Told(code=notice.code, message=notice.message) for notice in notices]
    warnings = [notice.message for notice in notices]
    return summary | {"notices": [*summary["notices"], *told], "warnings": [*summary["warnings"], *warnings]}


def plain(value: Any) -> Any:
    """Return a value as strict JSON has it: lists for arrays, and null for NaN."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
