"""What the checks find. Each finding is a `Notice`, whose code has one of three outcomes.

`docs/notices.md` describes the codes, which stay the same between releases.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from nhpp_dask.errors import Stopped

# The evidence leaves one reading, so the run takes that and says so.
Mend = Literal[
    "duplicate_files",
    "first_line_only",
    "reused_event_ids",
    "rounded_times",
    "heaped_times",
    "stray_dates",
    "empty_days",
    "part_days",
    "partly_watched",
]
# The result would be wrong on one of two readings.
Stop = Literal[
    "hidden_files",
    "commit_log_incomplete",
    "overlapping_files",
    "doubled_rows",
    "header_like_data",
    "row_count",
    "stray_quotes",
    "absent_field",
    "other_case",
    "many_rows_left_out",
    "unclear_event_ids",
    "uncounted",
    "amount_as_count",
    "unclear_amounts",
    "mixed_currencies",
    "repeated_amounts",
    "twelve_hour_clock",
    "utc_clock",
    "mixed_clocks",
    "time_unit",
    "no_year",
    "midnight",
    "thin_window",
    "quiet_days",
    "placeholder_id",
    "damaged_ids",
    "spelt_twice",
    "no_id_column",
    "members_outside_box",
    "decimal_comma",
    "swapped_coordinates",
    "unlike_periods",
    "summer_time",
    "other_days",
    "other_clock",
    "part_of_window",
    "new_members",
]
# The result is right, and this is worth knowing.
Tell = Literal[
    "files_not_read",
    "unordered_times",
    "idle_alias",
    "idle_condition",
    "rows_left_out",
    "outside_roster_dates",
    "long_events",
    "blank_values",
    "empty_units",
    "night_peak",
    "zone_not_applied",
    "short_window",
    "ids_without_events",
    "unlabelled",
    "labels_without_events",
    "pooled_marks",
    "without_attributes",
    "unused_names",
    "unused_dates",
    "no_holidays",
    "outside_box",
    "crowded_box",
    "degrees_as_plane",
    "drift",
    "short_periods",
    "model_window",
    "unknown_marks",
    "absent_marks",
    "few_observations",
    "top_of_range",
    "beyond_range",
    "empty_clusters",
    "unsettled",
    "not_converged",
    "by_mix",
    "volume_bands",
    "no_period",
    "too_sure",
    "small_class",
    "shared_folds",
    "spreadsheet_cut",
    "marks_changed",
    "gate",
    "not_checked",
    "previous_lost",
    "refit_due",
    "fitted_afresh",
]
Code = Literal[Mend, Stop, Tell]
OUTCOMES: dict[str, str] = {
    code: outcome for outcome, codes in (("mend", Mend), ("stop", Stop), ("tell", Tell)) for code in get_args(codes)
}
MOST_CAUSES = 5  # in one error


@dataclass(frozen=True)
class Notice:
    """The `message` says what was seen, what came of it, and what to do. Its wording may change."""

    code: Code
    message: str

    @property
    def stops(self) -> bool:
        return OUTCOMES.get(self.code) == "stop"

    @property
    def refusal(self) -> str:
        return f"{self.message} If the data really are as they stand, give --accept {self.code}."


def unaccepted(notices: Iterable[Notice], accepted: Collection[str]) -> list[Notice]:
    return [notice for notice in notices if notice.code not in accepted]


def stop_unless_accepted(notices: Iterable[Notice], accepted: Collection[str]) -> None:
    """Raise Stopped, with every cause, if any of these notices stops a run."""
    if causes := [notice.refusal for notice in unaccepted(notices, accepted) if notice.stops]:
        raise Stopped("\n".join(causes[:MOST_CAUSES]))
