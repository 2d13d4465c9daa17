"""A run's results, whether they were just built or have been read back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyarrow as pa

from nhpp_dask.notices import Notice
from nhpp_dask.results.overview import Overview, survey
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.summary import Summary

ALWAYS_KNOWN = ("assignments", "rates", "changes", "folds", "profiles")  # so the diagnostics do not list them


@dataclass(frozen=True)
class Run:
    """The `tables` are small, and the `rows` grow with the observations. Both are by their files' names.

    folder: where it is saved.
    surveyed: its `overview`, if that has been made already.
    """

    model: SavedModel
    summary: Summary
    diagnostics: Mapping[str, Any]
    tables: Mapping[str, pa.Table]
    rows: Mapping[str, Rows] = field(default_factory=dict)
    folder: str | None = None
    surveyed: Overview | None = None

    @cached_property
    def overview(self) -> Overview:
        """All that people are shown of the `rows`."""
        return self.surveyed or survey(self.model, self.summary, self.rows, self.tables.get("member_counts"))

    @property
    def group_column(self) -> str:
        return "label" if self.model.mixture.classifier else "cluster"

    @property
    def shows_ids(self) -> bool:
        """Whether what is written for people may name a single member."""
        return not self.summary.get("settings", {}).get("no_ids")

    @property
    def applies_model(self) -> bool:
        """Whether its groups are those of a saved model."""
        return bool(self.summary.get("settings", {}).get("model"))

    @property
    def notices(self) -> list[Notice]:
        return [Notice(**notice) for notice in self.summary["notices"]]

    def titles(self) -> list[str]:
        mixture = self.model.mixture
        return [str(name) if mixture.classifier else f"Cluster {name}" for name in mixture.names]

    def named_titles(self) -> list[str]:
        """For people: each group's short name, beside its number or its label."""
        found = []
        for group, title in zip(self.summary["groups"], self.titles(), strict=True):
            own = title if self.model.mixture.classifier else f"group {group['name']}"
            found.append(title if group["short_name"] == title else f"{group['short_name']} ({own})")
        return found

    def groups_table(self) -> pa.Table:
        groups = [dict(group) for group in self.summary["groups"]]
        columns = {self.group_column: self.model.mixture.names, "name": [group["short_name"] for group in groups]}
        wanted = ["description", "size", "events", *(["value"] if "value" in self.summary else [])]
        return pa.table(columns | {key: [group[key] for group in groups] for key in wanted})
