"""Warnings. Each is a `Notice` with a code that stays the same between releases. `docs/notices.md` lists them."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Code = Literal[
    "files_not_read",
    "commit_log_incomplete",
    "duplicate_files",
    "late_partition",
    "unordered_times",
    "header_like_data",
    "row_count",
    "code_page",
    "stray_quotes",
    "absent_field",
    "idle_alias",
    "idle_condition",
    "rows_left_out",
    "outside_roster_dates",
    "outside_box",
    "first_line_only",
    "reused_event_ids",
    "zone_not_applied",
    "night_peak",
    "twelve_hour_clock",
    "time_unit",
    "no_year",
    "midnight",
    "rounded_times",
    "heaped_times",
    "stray_dates",
    "thin_window",
    "short_window",
    "placeholder_id",
    "damaged_ids",
    "spelt_twice",
    "ids_without_events",
    "pooled_marks",
    "unknown_marks",
    "absent_marks",
    "marks_changed",
    "uncounted",
    "amount_as_count",
    "blank_values",
    "unclear_amounts",
    "empty_units",
    "empty_days",
    "quiet_days",
    "partly_watched",
    "unused_dates",
    "no_id_column",
    "no_holidays",
    "decimal_comma",
    "swapped_coordinates",
    "degrees_as_plane",
    "crowded_box",
    "unlabelled",
    "labels_without_events",
    "small_class",
    "shared_folds",
    "other_days",
    "other_clock",
    "model_window",
    "drift",
    "without_attributes",
    "short_periods",
    "unused_names",
    "few_observations",
    "top_of_range",
    "beyond_range",
    "empty_clusters",
    "unsettled",
    "not_converged",
    "by_mix",
    "refit_due",
    "volume_bands",
    "no_period",
    "too_sure",
    "spreadsheet_cut",
    "gate",
    "not_checked",
    "previous_lost",
    "fitted_afresh",
]


@dataclass(frozen=True)
class Notice:
    """The `message` says what was seen, what came of it, and what to do. Its wording may change."""

    code: Code
    message: str


def warn(notices: Iterable[Notice]) -> None:
    """For Python callers. The warnings point at the first line outside this package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nhpp_dask."):
        level += 1
        frame = frame.f_back
    for notice in notices:
        warnings.warn(notice.message, UserWarning, stacklevel=level)
