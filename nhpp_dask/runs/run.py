"""A run's results: put together from an assessed model, turned into files, and read back."""

import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask import __version__, storage
from nhpp_dask.analysis.description.members import enough_events
from nhpp_dask.analysis.diagnostics import bands
from nhpp_dask.analysis.diagnostics.assessment import Assessment
from nhpp_dask.errors import InputError
from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.tally import REASONS
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.domain import WEEKDAYS
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import LAST, Content, read_table, resolve, write_parquet
from nhpp_dask.runs.members import member_counts
from nhpp_dask.runs.model_file import SavedModel, read_model
from nhpp_dask.runs.summary import Group, Input, Summary
from nhpp_dask.secrets import redact

HEAT_MAP_ROWS = 300
RESERVED_COLUMNS = (
    *("cluster", "label", "probability", "events", "log_likelihood", "outlier_score"),
    *("true_label", "misclassified", "previous", "change", "repeat", "fold", "steady_cluster"),
)


@dataclass
class Run:
    model: SavedModel
    summary: Summary
    diagnostics: dict[str, Any]
    tables: dict[str, pa.Table] = field(default_factory=dict)  # by file name, without .parquet
    folder: str | None = None  # where it is saved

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

    def attach(self, name: str, table: pa.Table) -> None:
        """A table that is read back with the run."""
        self.tables[name] = table
        self.diagnostics["tables"].append(name)

    def described_indices(self) -> Array:
        """The group whose size and description each observation counts in, or -1. Known labels win over found ones."""
        if self.summary["command"] not in ("train", "cv"):
            return self.group_indices()
        known = pc.index_in(self.tables["assignments"]["true_label"], pa.array(self.model.mixture.names))
        return known.fill_null(-1).to_numpy()

    def group_indices(self) -> Array:
        """Each observation's group, as an index."""
        return pc.index_in(self.tables["assignments"][self.group_column], pa.array(self.model.mixture.names)).to_numpy()

    def titles(self) -> list[str]:
        mixture = self.model.mixture
        return [str(name) if mixture.classifier else f"Cluster {name}" for name in mixture.names]

    def named_titles(self) -> list[str]:
        """For people: each group's short name, beside its number or its label."""
        found = []
        for group, title in zip(self.summary["groups"], self.titles(), strict=True):
            own = title if self.model.mixture.classifier else f"group {group['name']}"
            name = group.get("short_name", title)
            found.append(title if name == title else f"{name} ({own})")
        return found

    def groups_table(self) -> pa.Table:
        groups = self.summary["groups"]
        columns = {self.group_column: self.model.mixture.names}
        columns["name"] = [group.get("short_name", title) for group, title in zip(groups, self.titles(), strict=True)]
        columns["description"] = pa.array([group.get("description") for group in groups], pa.string())
        wanted = ["size", "events", *(["value"] if "value" in self.summary else [])]
        return pa.table(columns | {key: [dict(group)[key] for group in groups] for key in wanted})

    def tell(self, notices: Iterable[Notice]) -> None:
        """The one way by which a warning gets into the summary."""
        for notice in notices:
            self.summary.setdefault("notices", []).append({"code": notice.code, "message": notice.message})
            self.summary["warnings"].append(notice.message)

    @property
    def notices(self) -> list[Notice]:
        """None for a run of a release before 0.4, which has only their messages."""
        return [Notice(**notice) for notice in self.summary.get("notices", ())]

    def files(self, rendered: Mapping[str, Content]) -> dict[str, Content]:
        """With those that are `rendered` for people, and never read back."""
        files: dict[str, Content] = {
            f"{name}.parquet": partial(write_parquet, table) for name, table in self.tables.items()
        }
        files |= {
            "model.json": self.model.encode(),
            "diagnostics.json": formats.encode("diagnostics", self.diagnostics),
        }
        return {**files, **rendered, LAST: formats.encode("summary", self.summary, indent=2)}

    @classmethod
    def read(cls, location: str) -> "Run":
        folder = resolve(storage.absolute(location))
        summary = cast(Summary, formats.load("summary", f"{folder}/{LAST}"))
        names = ["assignments", "rates", *(["changes"] if "nightly" in summary else [])]
        names += ["folds"] if "fold_accuracy" in summary else []
        diagnostics = formats.load("diagnostics", f"{folder}/diagnostics.json")
        names += diagnostics.get("tables", [])  # version 1 has none
        tables = {name: read_table(f"{folder}/{name}.parquet") for name in names}
        return cls(read_model(folder), summary, diagnostics, tables, folder)


def check_id_names(ids: list[str], groups: Sequence[Any] = ()) -> None:
    """`groups` are the names of the classes, if they are known. Each gets a column of probabilities."""
    taken = {*RESERVED_COLUMNS, *(f"p_{name}" for name in groups)}
    if clash := [name for name in ids if name in taken or re.fullmatch(r"p_\d+", name)]:
        raise InputError(
            f"The results have a column {clash[0]!r} of their own, so an id cannot be so named. Headers match in any "
            f"case, so write --id {clash[0].upper()}."
        )


def own_name(column: str, ids: Sequence[str]) -> str:
    """For a column of the assignments that is newer than some users' ids. If one is so named, it gives way."""
    return own_name(f"{column}_", ids) if column in ids else column


def beside_ids(ids: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """An id that is named like one of the columns gets the ending _id."""
    names = [f"{name}_id" if name in columns else name for name in ids.column_names]
    return pa.table([*ids.columns, *columns.values()], names=[*names, *columns])


def build_run(data: Reduced, assessed: Assessment, seed: int | None, member_of: Array) -> Run:
    """`member_of` is each observation's group, or −1. Bands need a `seed`. The `assignments` are still to be added."""
    mixture, t = assessed.model.mixture, data.domain.grid()
    model = assessed.model if isinstance(assessed.model, SavedModel) else SavedModel.of(assessed.model, data.account)
    bundles, k = bands.bundle(data, mixture, member_of), len(mixture.names)
    rates = np.where(model.is_unseen(t), 0, mixture.rate(t))
    widths = None if seed is None else bands.half_widths(bundles, mixture, t, seed, data.blocks.threads)
    summary: Summary = {
        "observations": len(data),
        "events": int(data.events.sum()),
        "k": k,
        "log_likelihood": float(assessed.log_likelihood.sum()),
        "converged": True,
        "warnings": [],
        "notices": [],
        "groups": _groups(data, assessed, member_of, t, rates),
        **_account(data),
        "versions": {
            "nhpp_dask": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("dask", "distributed", "numba", "numpy", "pyarrow")},
        },
    }
    if data.domain.marks:
        summary["marks"] = list(data.domain.marks)
    if assessed.model.chosen or mixture.smooth:
        summary["chosen"] = assessed.model.chosen or {"smooth": mixture.smooth}
    counts, edges = member_counts(data, assessed.outlier_score)
    extras = {"member_counts": counts}
    diagnostics = pictured(data, mixture, member_of, bundles) | {"member_edges": edges.tolist(), "tables": list(extras)}
    tables = {"rates": rates_table(model, widths), **extras}
    run = Run(model, summary, diagnostics, tables)
    run.tell(data.account.notices)
    return run


def rates_table(model: SavedModel, half_widths: Array | None = None) -> pa.Table:
    """A rate is null at the times that nobody watched."""
    mixture = model.mixture
    domain, t, k = mixture.domain, mixture.domain.grid(), len(mixture.names)
    rates, where = model.mark_rates(t), dict[str, Array]()
    if domain.place:
        where = dict(zip(domain.place.names, domain.place.unprojected(t[:, 0], t[:, 1]), strict=True))
    if domain.timed:
        times = domain.times_of(t)
        where["t"] = domain.timestamps(times) if domain.dated else times
    columns = {
        "component": pa.array(mixture.names).take(np.repeat(np.arange(k), rates[0].size)),
        **(
            {"mark": pa.array(domain.marks).take(np.arange(rates.size) // len(t) % len(domain.marks))}
            if domain.marks
            else {}
        ),
        **{name: np.tile(values, rates.size // len(t)) for name, values in where.items()},
    }
    curves = {"rate": rates}
    if half_widths is not None:
        curves |= {"lower": np.maximum(rates - half_widths, 0), "upper": rates + half_widths}
    return pa.table(columns | {name: pa.array(own.ravel(), from_pandas=True) for name, own in curves.items()})


def pictured(data: Reduced, mixture: Mixture, member_of: Array, bundles: bands.Bundles) -> dict[str, Any]:
    """What the pictures show of the observations."""
    if data.domain.place:
        return {}
    data, mixture, bundles = data.unmarked, mixture.unmarked, bundles.unmarked(data.domain.basis.marks)
    bins = data.bins
    observed = {"t": bins.centres, "observed": bands.observed_rates(bundles, mixture, bins)}
    return dict(formats.plain(observed | _heat_map(data, member_of, len(mixture.names))))


def assignments(data: Reduced, assessed: Assessment) -> pa.Table:
    mixture, order = assessed.model.mixture, data.order
    ids = data.id_table.take(order)
    columns = {
        "label" if mixture.classifier else "cluster": pa.array(mixture.names).take(assessed.labels[order]),
        "probability": assessed.probabilities.max(axis=1),
        **{f"p_{name}": assessed.probabilities[:, index] for index, name in enumerate(mixture.names)},
        "events": data.events.astype(np.int64)[order],
        "log_likelihood": assessed.log_likelihood,
        "outlier_score": assessed.outlier_score[order],
        own_name("enough_events", ids.column_names): enough_events(data, assessed),
    }
    return pa.table([*ids.columns, *columns.values()], names=[*ids.column_names, *columns])


def _groups(data: Reduced, assessed: Assessment, member_of: Array, t: Array, rates: Array) -> list[Group]:
    mixture = assessed.model.mixture
    groups: list[Group] = []
    for index, name in enumerate(mixture.names):
        members = np.flatnonzero(member_of == index)
        dispersion, p_value = assessed.dispersion[members], assessed.p_value[members]
        dispersion, p_value = dispersion[~np.isnan(dispersion)], p_value[~np.isnan(p_value)]
        median = float(np.median(data.events[members])) if len(members) else 0.0
        # Typical members follow the rate closely, and have enough events for that to mean something.
        large = members[_smallest(-data.events[members], max(len(members) // 4, 3))]
        typical = large[_smallest(assessed.outlier_score[large], 3)]
        groups.append(
            {
                "name": name,
                "size": len(members),
                "events": int(data.events[members].sum()),
                "median_events": median,
                "peak": data.domain.describe(t[rates[index].argmax()]),
                "peak_rate": float(rates[index].max()),
                "dispersion": float(dispersion.mean(dtype=float)) if len(dispersion) else None,
                "poor_fit_share": float((p_value < 0.05).mean()) if len(p_value) else None,
                "typical": shown_rows(data, typical),
            }
        )
    return groups


def _smallest(values: Array, count: int) -> Array:
    """The start of a stable `argsort`, for which the other values need no sorting."""
    if len(values) <= count:
        return np.argsort(values, kind="stable")
    rows = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return rows[np.argsort(values[rows], kind="stable")[:count]]


def shown_rows(data: Reduced, rows: Array | list[int]) -> list[str]:
    """The ids of some observations, given in block order."""
    return [" / ".join(map(str, row.values())) for row in data.id_table.take(rows).to_pylist()]


def _heat_map(data: Reduced, member_of: Array, k: int) -> dict[str, Any]:
    """A sample of each group, as rates relative to each observation's own mean."""
    rng, basis = np.random.default_rng(0), data.domain.axis
    groups = [np.flatnonzero((member_of == index) & (data.events > 0)) for index in range(k)]
    share = HEAT_MAP_ROWS / max(sum(map(len, groups)), 1)
    drawn = [rng.permutation(rows)[: max(round(share * len(rows)), 3)] for rows in groups]
    rows = np.sort(np.concatenate(drawn))
    block = data.blocks.take(rows)
    binning = basis.binning(np.linspace(0, 1, min(84 if basis.length == 168 else 48, basis.cells) + 1))
    exposure = (block.exposures @ binning)[block.exposure_row]
    relative = block.times(binning) / np.maximum(exposure, TINY) * (exposure.sum(axis=1) / block.events)[:, None]
    relative[exposure < 1e-3 * exposure.max(axis=1, keepdims=True)] = np.nan
    order = np.lexsort((-block.events, member_of[rows]))
    return {"heat_map": relative[order].round(2), "heat_map_groups": member_of[rows][order]}


def _account(data: Reduced) -> Input:
    account, tally = data.account, data.account.tally
    edges = {name: describe_moment(getattr(account, name), data.domain.calendar) for name in ("start", "end")}
    return {
        "window": {**(edges if account.reading.time else dict.fromkeys(edges)), "timezone": account.reading.timezone},
        **({"box": list(data.domain.place.box)} if data.domain.place else {}),
        "empty_days": iso_dates(np.array(account.gaps.days)),
        "shut_weekdays": [WEEKDAYS[day] for day in account.gaps.shut],
        "rows_read": tally.rows,
        "rows_used": account.rows_used,
        "rows_left_out": {reason: tally.left_out[reason] for reason in REASONS},
        "observations_left_out": account.observations_left_out,
        "files": {
            "read": tally.files,
            "empty": tally.empty_files,
            "skipped": tally.files_skipped,
            "uncommitted": account.source["uncommitted"],
        },
        "snapshots": [
            {key: redact(value) if isinstance(value, str) else value for key, value in table.items()}
            for table in account.source["snapshots"]
        ],
        "row_groups_skipped": tally.row_groups_skipped,
        "bytes_read": tally.bytes_read,
    }
