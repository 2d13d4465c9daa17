"""What the page's script draws, as JSON of bounded size."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.fitting import SAMPLE_OBSERVATIONS
from nhpp_dask.events.files.columns import words
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.report.drawn import drawn_in_space, drawn_in_time, packed, short
from nhpp_dask.report.incidents import incidents_of, state_of
from nhpp_dask.report.maps import unit_of
from nhpp_dask.report.members import Curves, Directions
from nhpp_dask.report.palette import colour, mark_colour
from nhpp_dask.report.words import Words
from nhpp_dask.report.worth import by_hour
from nhpp_dask.results.comparison import SIDES
from nhpp_dask.results.grouping import A_CROWD
from nhpp_dask.results.members import OUTLIER_FROM, Named, matrix
from nhpp_dask.results.named import named_members
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import plain
from nhpp_dask.results.text import LONGEST_TEXT, shortened

LONGEST_DETAIL = 80
MOST_INCIDENTS = 500
MOST_DETAILS = 6  # of a roster's columns, in the table


@dataclass(frozen=True)
class PageData:
    run: Run
    titles: list[str]
    words: Words

    @property
    def members(self) -> dict[str, pa.Table]:
        """By table, the rows of the members that the run kept for its report. `kept` are indices into these."""
        return self.run.overview.census.kept

    @cached_property
    def group(self) -> Array:
        return self.run.overview.grouping.shown(self.members["assignments"])

    @cached_property
    def score(self) -> Array:
        return self.members["assignments"]["outlier_score"].to_numpy()

    @cached_property
    def curves(self) -> Curves | None:
        return Curves.of(self.run, self.group)

    @cached_property
    def directions(self) -> Directions | None:
        return self.curves.main_directions() if self.curves and self.run.shows_ids else None

    @cached_property
    def alternatives(self) -> list[dict[str, Any]]:
        """The other numbers of clusters. Under --no-ids each lacks the clusters that are too small to show."""
        found = self.run.diagnostics.get("alternatives", [])
        if self.run.shows_ids:
            return found
        least_share = A_CROWD / min(self.run.overview.census.members, SAMPLE_OBSERVATIONS[0])  # they are of a sample
        return [one | {"groups": [own for own in one["groups"] if own["share"] >= least_share]} for one in found]

    def encoded(self, most_bytes: int) -> tuple[str, int]:
        """The text, safe within a script element, and how many members it holds. Long ids leave room for fewer."""
        fixed, kept = self._fixed(), np.arange(len(self.score))
        if not self.run.shows_ids:
            return _as_script(fixed | {"members": {"id": [], "curves": ""}}), 0
        outlying = np.where(self.score >= OUTLIER_FROM, self.score, 0)
        ranked = np.lexsort((np.random.default_rng(0).random(len(kept)), -outlying, ~self._is_named))
        reasons = {m: self.words(self.curves.reason(m)) for m in np.flatnonzero(outlying).tolist() if self.curves}
        while True:
            text = _as_script(fixed | {"members": self._members(kept, reasons)})
            if (size := len(text.encode(errors="backslashreplace"))) <= most_bytes or len(kept) < 100:
                return text, len(kept)
            kept = np.sort(ranked[: int(0.97 * len(kept) * most_bytes / size)])

    @property
    def _is_named(self) -> Array:
        run, columns = self.run, len(self.run.model.reading.key_columns)
        named = Named(named_members(run.summary, run.tables, run.overview.lists, columns), columns)
        return named.among(self.members["assignments"]).to_numpy(zero_copy_only=False)

    def _fixed(self) -> dict[str, Any]:
        mixture, summary = self.run.model.mixture, self.run.summary
        drawn = (drawn_in_space if mixture.domain.place else drawn_in_time)(self.run, self.curves, self.directions)
        for index, (group, own) in enumerate(zip(summary["groups"], drawn["groups"], strict=True)):
            own |= {"title": self.titles[index], "description": group["description"], "colour": colour(index)}
            own |= {"mix": group.get("mix"), "events": group.get("events"), "withheld": group.get("withheld", False)}
        return drawn | {
            "byShape": mixture.by == "shape",
            "unit": self.words(unit_of(mixture.domain)),
            "words": asdict(self.words),
            "mark": shortened(self.run.model.reading.mark or "", LONGEST_DETAIL),
            "alternatives": self.alternatives,
            "otherColours": list(map(mark_colour, range(max((one["k"] for one in self.alternatives), default=0)))),
            "incidents": self._incidents(),
            "selection": summary.get("selection"),
            "nights": summary.get("nightly", {}).get("sizes"),
            "alerts": self.run.diagnostics.get("alerts", []) if self.run.shows_ids else [],
            "values": by_hour(self.run),
            "comparison": self.run.diagnostics["comparison"] if "comparison" in summary else None,
            "marks": [shortened(mark, LONGEST_DETAIL) for mark in mixture.domain.marks],
            "markColours": [mark_colour(index) for index in range(len(mixture.domain.marks))],
            "names": mixture.names,
            "observations": summary["observations"],
        }

    def _incidents(self) -> list[dict[str, str]]:
        rows = incidents_of(self.run, MOST_INCIDENTS)
        return [{"id": row["shown"], "text": self.words(_incident(row))} for row in rows]

    def _members(self, kept: Array, reasons: dict[int, str]) -> dict[str, Any]:
        run, names = self.run, self.run.model.mixture.names
        table = self.members["assignments"].take(kept)
        probabilities = np.column_stack([table[f"p_{name}"].to_numpy() for name in names])
        members = {
            "id": shown_ids(run, table),
            "group": self.group[kept].tolist(),
            "probability": probabilities[np.arange(len(kept)), self.group[kept]].round(3).tolist(),
            "borderline": np.flatnonzero(self.group[kept] != run.overview.grouping.found(table)).tolist(),
            "name": _names(run, kept),
            "value": _values(run, table),
            "best": _best_hours(run, table),
            "events": table["events"].to_pylist(),
            "unplaced": _unplaced(table),
            "score": plain(self.score[kept].round(1)),
            "reasons": {index: reasons[member] for index, member in enumerate(kept.tolist()) if member in reasons},
            "outliers": np.flatnonzero(self.score[kept] >= OUTLIER_FROM).tolist(),
            "details": _details(run, kept),
            "compared": self._compared(kept),
        }
        probabilities[np.arange(len(kept)), self.group[kept]] = -1
        members["runnerUp"] = self._runners_up(probabilities, kept).tolist() if len(names) > 1 else None
        if self.curves:
            members |= packed(self.curves.rates[kept]) | {"volume": short(self.curves.volumes[kept])}
            members["mix"] = packed(self._mix[kept]) if self._mix is not None else None
            members["places"] = self.directions and plain(self.directions.coordinates[kept].T.round(2))
        return members

    def _compared(self, rows: Array) -> dict[str, Any] | None:
        if "comparison" not in self.run.summary:
            return None
        table = self.members["comparison"].take(rows)
        coded = pc.dictionary_encode(table["description"].combine_chunks())
        events = {side: table[f"events_{side}"].to_pylist() for side in SIDES}
        said = list(map(self.words, coded.dictionary.to_pylist()))
        names = pa.array(self.run.model.mixture.names)
        groups = [pc.index_in(table[side], names).to_pylist() for side in SIDES]
        curves = self.curves and self.curves.by_period
        drawn = [packed(rates[rows]) for rates in curves] if curves else None
        return events | {"values": said, "codes": coded.indices.to_pylist(), "groups": groups, "curves": drawn}

    @cached_property
    def _mix(self) -> Array | None:
        """The events of each mark, for the members that the run kept."""
        table = self.run.tables.get("member_counts")
        return np.maximum(matrix(table, "mix"), 0) if table and "mix" in table.column_names else None

    def _runners_up(self, probabilities: Array, kept: Array) -> Array:
        """The second likeliest. Where the others' probabilities have run out to 0, it goes by the binned events."""
        nearness = self._likelihoods(kept) if self.curves else self._nearness_of_rates()[probabilities.argmin(axis=1)]
        nearest = np.where(probabilities < 0, -np.inf, nearness).argmax(axis=1)
        return np.where(probabilities.max(axis=1) > 0, probabilities.argmax(axis=1), nearest)

    def _likelihoods(self, kept: Array) -> Array:
        """Poisson's, of when the events happen and of their marks."""
        assert self.curves
        counts, rates = self.curves.counts[kept], np.maximum(self.curves.group_rates, TINY)
        expected = np.maximum(self.curves.exposure[kept] @ rates.T, TINY)
        by_shape = self.run.model.mixture.by == "shape"
        cost = counts.sum(axis=1, keepdims=True) * np.log(expected) if by_shape else expected
        found = counts @ np.log(rates).T - cost
        if self._mix is not None:
            found += self._mix[kept] @ np.log(np.array([group["mix"] for group in self.run.summary["groups"]]) + 1e-4).T
        return found

    def _nearness_of_rates(self) -> Array:
        """Between the groups, for a run that kept no events."""
        mixture = self.run.model.mixture
        rates = mixture.rate(mixture.domain.grid())
        roots = np.sqrt(rates / np.maximum(rates.mean(axis=1, keepdims=True), TINY) if mixture.by == "shape" else rates)
        return 2 * roots @ roots.T - (roots**2).sum(axis=1)


def _unplaced(table: pa.Table) -> list[int]:
    """Return the rows that have too few events. Runs before 0.4 do not say."""
    if "enough_events" not in table.column_names:
        return []
    return np.flatnonzero(~table["enough_events"].to_numpy()).tolist()


def _incident(row: dict[str, Any]) -> str:
    lost = f" About {row['events_lost']:,} events were lost." if row["events_lost"] else ""
    return f"{row['status'].capitalize()} incident: {state_of(row)}.{lost}"


def _as_script(document: dict[str, Any]) -> str:
    return json.dumps(document, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def shown_ids(run: Run, table: pa.Table) -> list[str]:
    columns = [column.to_pylist() for column in table.columns[: len(run.model.reading.key_columns)]]
    return [shortened(" / ".join(map(str, parts)), LONGEST_TEXT) for parts in zip(*columns, strict=True)]


def with_shown_ids(run: Run, table: pa.Table) -> list[dict[str, Any]]:
    return [row | {"shown": shown} for row, shown in zip(table.to_pylist(), shown_ids(run, table), strict=True)]


def _kept_details(run: Run) -> pa.Table:
    return run.overview.census.kept.get("roster_columns", pa.table({}))


def _name_column(run: Run) -> str | None:
    """Among the roster's columns and the attributes: `name`, or one such as `store_name` for the id `store_id`."""
    columns = _kept_details(run).column_names
    of_ids = {word for name in run.model.reading.id for word in words(name).split()}
    return next((name for name in columns if set(words(name).split()) - of_ids in ({"name"}, {"title"})), None)


def _names(run: Run, rows: Array) -> list[str] | None:
    if not (column := _name_column(run)):
        return None
    names = _kept_details(run)[column].take(rows).to_pylist()
    return [shortened(name or "", LONGEST_DETAIL) for name in names]


def _values(run: Run, table: pa.Table) -> dict[str, Any] | None:
    if "value" not in run.summary:
        return None
    totals = table["value"].to_numpy()
    return {"name": shortened(run.summary["value"]["column"], LONGEST_DETAIL), "totals": totals.round(2).tolist()}


def _best_hours(run: Run, table: pa.Table) -> dict[str, Any] | None:
    if not run.summary["settings"].get("best_hour"):
        return None
    domain = run.model.mixture.domain
    labels = [f"{domain.describe_time(hour)}-{(hour + 1) % 24:02d}:00" for hour in range(24 * domain.clock_days)]
    shares = table["best_share"].to_numpy().round(3).tolist()
    return {"labels": labels, "hours": table["best_hour"].to_pylist(), "shares": shares}


def _details(run: Run, rows: Array) -> list[dict[str, Any]]:
    table, found = _kept_details(run), []
    table = table.drop_columns(_name_column(run) or [])
    if run.overview.grouping.has_known_labels:
        known = run.overview.census.kept["assignments"]["true_label"]
        table = pa.table([known, *table.columns], ["true label", *table.column_names])
    for name, column in list(zip(table.column_names, table.columns, strict=True))[:MOST_DETAILS]:
        coded = pc.dictionary_encode(column.take(rows).combine_chunks().cast(pa.string()).fill_null(""))
        values = [shortened(value, LONGEST_DETAIL) for value in coded.dictionary.to_pylist()]
        found.append({"name": shortened(name, LONGEST_DETAIL), "values": values, "codes": coded.indices.to_pylist()})
    return found
