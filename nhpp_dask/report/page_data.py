"""What the page's script draws, as JSON of bounded size."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.model.arrays import Array
from nhpp_dask.report.drawn import drawn_in_space, drawn_in_time, packed, short
from nhpp_dask.report.maps import unit_of
from nhpp_dask.report.members import Curves, Directions
from nhpp_dask.report.palette import colour
from nhpp_dask.report.worth import by_hour
from nhpp_dask.runs import formats
from nhpp_dask.runs.members import OUTLIER_FROM, kept_rows
from nhpp_dask.runs.run import Run

LONGEST_TEXT = 300  # characters of an id
LONGEST_DETAIL = 80
MOST_DETAILS = 6  # of a roster's columns, in the table


@dataclass(frozen=True)
class PageData:
    run: Run
    titles: list[str]

    @cached_property
    def group(self) -> Array:
        return self.run.group_indices()

    @cached_property
    def score(self) -> Array:
        return self.run.tables["assignments"]["outlier_score"].to_numpy()

    @cached_property
    def curves(self) -> Curves | None:
        return Curves.of(self.run, self.group)

    @cached_property
    def directions(self) -> Directions | None:
        return self.curves.main_directions() if self.curves and self.run.shows_ids else None

    @cached_property
    def rows(self) -> Array:
        """The indices among the assignments of the members that the run kept for its report."""
        return self.run.tables["member_counts"]["row"].to_numpy() if self.curves else kept_rows(self.score)[0]

    def encoded(self, most_bytes: int) -> tuple[str, int]:
        """The text, safe within a script element, and how many members it holds. Long ids leave room for fewer."""
        fixed, kept = self._fixed(), np.arange(len(self.rows))
        if not self.run.shows_ids:
            return _as_script(fixed | {"members": {"id": [], "curves": ""}}), 0
        outlying = np.where(self.score[self.rows] >= OUTLIER_FROM, self.score[self.rows], 0)
        ranked = np.lexsort((np.random.default_rng(0).random(len(kept)), -outlying))
        reasons = {m: self.curves.reason(m) for m in np.flatnonzero(outlying).tolist()} if self.curves else {}
        while True:
            text = _as_script(fixed | {"members": self._members(kept, reasons)})
            if (size := len(text.encode(errors="backslashreplace"))) <= most_bytes or len(kept) < 100:
                return text, len(kept)
            kept = np.sort(ranked[: int(0.97 * len(kept) * most_bytes / size)])

    def _fixed(self) -> dict[str, Any]:
        mixture, summary = self.run.model.mixture, self.run.summary
        drawn = (drawn_in_space if mixture.domain.place else drawn_in_time)(self.run, self.curves, self.directions)
        for index, (group, own) in enumerate(zip(summary["groups"], drawn["groups"], strict=True)):
            own |= {"title": self.titles[index], "description": group["description"], "colour": colour(index)}
            own |= {"mix": group.get("mix"), "events": group["events"]}
        return drawn | {
            "byShape": mixture.by == "shape",
            "unit": unit_of(mixture.domain),
            "selection": summary.get("selection"),
            "nights": summary.get("nightly", {}).get("sizes"),
            "alerts": self.run.diagnostics.get("alerts", []) if self.run.shows_ids else [],
            "values": by_hour(self.run),
            "comparison": self.run.diagnostics.get("comparison"),
            "marks": [shortened(mark, LONGEST_DETAIL) for mark in mixture.domain.marks],
            "markColours": [colour(index) for index in range(len(mixture.domain.marks))],
            "names": mixture.names,
        }

    def _members(self, kept: Array, reasons: dict[int, str]) -> dict[str, Any]:
        run, rows, names = self.run, self.rows[kept], self.run.model.mixture.names
        table = run.tables["assignments"].take(rows)
        probabilities = np.column_stack([table[f"p_{name}"].to_numpy() for name in names])
        members = {
            "id": shown_ids(run, table),
            "group": self.group[rows].tolist(),
            "probability": table["probability"].to_numpy().round(3).tolist(),
            "events": table["events"].to_pylist(),
            "score": formats.plain(self.score[rows].round(1)),
            "reasons": {index: reasons[member] for index, member in enumerate(kept.tolist()) if member in reasons},
            "outliers": np.flatnonzero(self.score[rows] >= OUTLIER_FROM).tolist(),
            "details": _details(run, rows),
        }
        probabilities[np.arange(len(rows)), self.group[rows]] = -1
        members["runnerUp"] = self._runners_up(probabilities, kept).tolist() if len(names) > 1 else None
        if self.curves:
            members |= packed(self.curves.rates[kept]) | {"volume": short(self.curves.volumes[kept])}
            members["places"] = self.directions and formats.plain(self.directions.coordinates[kept].T.round(2))
        return members

    def _runners_up(self, probabilities: Array, kept: Array) -> Array:
        """The second likeliest. Where all the others' probabilities have run out to 0, the nearest of them."""
        mixture = self.run.model.mixture
        rates = self.curves.group_rates if self.curves else mixture.rate(mixture.domain.grid())
        roots = np.sqrt(
            rates / np.maximum(rates.mean(axis=1, keepdims=True), 1e-300) if mixture.by == "shape" else rates
        )
        own = np.sqrt(self.curves.compared[kept]) if self.curves else roots[probabilities.argmin(axis=1)]
        nearness = np.where(probabilities < 0, -np.inf, 2 * own @ roots.T - (roots**2).sum(axis=1))
        return np.where(probabilities.max(axis=1) > 0, probabilities.argmax(axis=1), nearness.argmax(axis=1))


def _as_script(document: dict[str, Any]) -> str:
    return json.dumps(document, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def shown_ids(run: Run, table: pa.Table) -> list[str]:
    columns = [table[name].to_pylist() for name in run.model.reading.key_columns]
    return [shortened(" / ".join(map(str, parts)), LONGEST_TEXT) for parts in zip(*columns, strict=True)]


def with_shown_ids(run: Run, table: pa.Table) -> list[dict[str, Any]]:
    return [row | {"shown": shown} for row, shown in zip(table.to_pylist(), shown_ids(run, table), strict=True)]


def shortened(value: Any, limit: int = LONGEST_TEXT) -> str:
    text = str(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _details(run: Run, rows: Array) -> list[dict[str, Any]]:
    table, found = run.tables.get("roster_columns", pa.table({})), []
    for name, title in (("true_label", "true label"), ("steady_cluster", "Steady cluster")):
        if name in run.tables["assignments"].column_names:
            table = pa.table([run.tables["assignments"][name], *table.columns], [title, *table.column_names])
    for name, column in list(zip(table.column_names, table.columns, strict=True))[:MOST_DETAILS]:
        coded = pc.dictionary_encode(column.take(rows).combine_chunks().cast(pa.string()).fill_null(""))
        values = [shortened(value, LONGEST_DETAIL) for value in coded.dictionary.to_pylist()]
        found.append({"name": shortened(name, LONGEST_DETAIL), "values": values, "codes": coded.indices.to_pylist()})
    return found
