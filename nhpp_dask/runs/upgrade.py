"""What earlier releases stored, in today's form. Only the readers call this, so nothing else knows of those releases.

Each function leaves what is already of today's form as it is.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import TEXT, keys_of, respelt
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.results.columns import COLUMNS, free_id_names
from nhpp_dask.results.descriptions import describe_peak
from nhpp_dask.results.groups import saved_findings
from nhpp_dask.results.naming import name_groups
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.summary import Group, Summary
from nhpp_dask.runs import formats
from nhpp_dask.runs.written import LAST, PAGE

Document = dict[str, Any]
UNCHECKED = (
    "An earlier release made this run, and did not check its descriptions against the counts. Run it again before you "
    "rely on them."
)
_NIGHTLY_DEFAULTS = {"auto": False, "empty_days": "zero", "smooth": None, "model": None}  # of the releases without them
_COMPARISON_DEFAULTS = {
    **dict.fromkeys(("volume_ratio_interval", "volume_ratio_in_both_interval", "value_ratio_interval")),
    **dict.fromkeys(("volume_tested", "faded", "grew"), 0),
}
_WITHOUT_MEMBERS = b'"members":{"id":[],"curves":""}'  # in the data of a page that was made with --no-ids


def model(saved: Document, folder: str | None) -> Document:
    """Return the content of a model file in version 5. `folder` is that of its run, if it is opened by that."""
    saved = _mixture(saved)
    window = {"weekdays": None, "unseen": ()} | saved["window"]
    reading = saved["reading"]
    if saved["format_version"] < 5 and reading.get("time"):  # every day was watched, and rounded times stood
        reading = {"empty_days": "zero", "accept": ["rounded_times"]} | reading
    findings = saved.get("findings") or (_findings_in_summary(folder) if folder else None)
    recipe = saved.get("recipe") or asdict(_implied_recipe(saved))
    return {"blend": None} | saved | {"window": window, "reading": reading, "findings": findings, "recipe": recipe}


def _mixture(saved: Document) -> Document:
    """Version 1 has no smoothing, variation or committee, and version 2 no views."""
    saved = {"smooth": 0.0, "variation": None, "committee": None, "chosen": None} | saved
    if committee := saved["committee"]:
        saved["committee"] = {"views": []} | committee | {"voters": list(map(_mixture, committee["voters"]))}
    return saved


def _implied_recipe(saved: Document) -> Recipe:
    """Joined clusters carry on as groups, and clumps as the groups or segments whose borders they redrew."""
    if not (chosen := saved["chosen"]):
        return Recipe.of_paper(saved["by"], saved["smooth"])
    recipe = Recipe(saved["by"], "groups", saved["smooth"], coarse_smooth=0.0, variation=bool(saved["variation"]))
    if not chosen.get("segments"):
        return recipe
    if not saved["committee"] or saved["committee"]["doubt"]:
        return replace(recipe, kind="mix")
    coarse_smooth = None if chosen.get("clumps") else saved["committee"]["voters"][0]["smooth"]
    return replace(recipe, kind="segments", coarse_smooth=coarse_smooth)


def _findings_in_summary(folder: str) -> list[Group] | None:
    """Before version 4, a model's descriptions were only in the summary beside it."""
    with suppress(InputError):
        stored = formats.load("summary", f"{folder}/{LAST}")
        if stored["command"] != "predict" and "traits" in stored["groups"][0]:
            return saved_findings(stored["groups"])
    return None


def diagnostics(stored: Document) -> Document:
    """Version 1 lists no tables."""
    return {"tables": []} | stored


def summary(stored: Document, saved: SavedModel, assignments: Rows | None = None) -> Summary:
    """Return a summary with a description and a name for each group. With `assignments` each has its events too."""
    groups = [Group(description=describe_peak(own)) | own for own in stored["groups"]]
    if "short_name" not in groups[0]:
        groups, _ = name_groups(groups, saved.mixture)
    if "events" not in groups[0] and assignments:
        groups = _with_events(groups, assignments.whole(), saved, stored["command"])
    upgraded: Document = {"notices": []} | stored | {"groups": groups}  # before 0.4, warnings had no codes
    if "traits" not in groups[0]:
        upgraded["caveat"] = UNCHECKED
    if "comparison" in stored:
        upgraded["comparison"] = _COMPARISON_DEFAULTS | stored["comparison"]
    if "nightly" in stored:
        upgraded["settings"] = _NIGHTLY_DEFAULTS | stored["settings"]
        upgraded["nightly"] = _night(stored["nightly"], groups, saved)
    return cast(Summary, upgraded)


def _with_events(groups: list[Group], table: pa.Table, saved: SavedModel, command: str) -> list[Group]:
    found = "label" if saved.mixture.classifier else "cluster"
    column = table["true_label" if command in ("train", "cv") else found]
    totals = (pc.sum(table["events"].filter(pc.equal(column, own["name"])), min_count=0) for own in groups)
    return [own | Group(events=total.as_py()) for own, total in zip(groups, totals, strict=True)]


def _night(night: Document, groups: list[Group], saved: SavedModel) -> Document:
    """Releases before 0.4, whose nights have no incidents, counted each row of an event id."""
    sizes = [{"as_of": night["as_of"], "sizes": {str(group["name"]): group["size"] for group in groups}}]
    counts_rows = {"counts_rows": True} if saved.reading.event_id and "incidents" not in night else {}
    return {"sizes": sizes} | night | counts_rows


def assignments(table: pa.Table, ids: list[str]) -> pa.Table:
    """Return the table under today's names. In 0.4 an id kept its name, and a column of that name ended in _."""
    own = table.column_names[len(ids) :]
    own = [name.rstrip("_") if name.rstrip("_") in COLUMNS["assignments"] else name for name in own]
    return table.rename_columns([*free_id_names(ids, own), *own])


def comparison(table: pa.Table) -> pa.Table:
    """Return the table of `compare` with `volume_changed`, which is null where 0.4 did not tell it apart."""
    if "volume_changed" in table.column_names:
        return table
    return table.append_column("volume_changed", pa.nulls(len(table), pa.bool_()))


def page_hides_members(folder: str) -> bool:
    """Return whether a run's page was made with `report --no-ids`, of which 0.4 left no other sign."""
    return storage.exists(f"{folder}/{PAGE}") and _WITHOUT_MEMBERS in storage.read_bytes(f"{folder}/{PAGE}")


def steady_clusters(table: pa.Table) -> pa.Table:
    """Return some columns of a night's assignments with `steady_cluster`, which before 0.4 is the cluster itself."""
    return table if "steady_cluster" in table.column_names else table.append_column("steady_cluster", table["cluster"])


def no_evidence(assignments: Rows) -> Rows:
    """Return the table `steady` for a night that has none."""
    return Rows(assignments.parts.beside([sum(own) for own in assignments.parts.sizes]), _zero_evidence)


def _zero_evidence(rows: int) -> pa.Table:
    return pa.table({"evidence": np.zeros(rows, np.float32)})


def open_incidents(tables: Mapping[str, pa.Table], night: Mapping[str, Any]) -> dict[str, pa.Table]:
    """Return a night's tables for the next night. In those of 0.3, the alerts of its newest day are the incidents."""
    if "incidents" in tables or "alerts" not in tables:
        return dict(tables)
    alerts = tables["alerts"]
    newest = alerts.filter(pc.equal(alerts["day"].cast(pa.string()), night["covers"][-1]))
    return {**tables, "incidents": newest.append_column("status", pa.repeat("continuing", len(newest)))}


def spells_ids_otherwise(stored: Summary) -> bool:
    """Return whether a run is of 0.1, which wrote ids that were bytes or decimal numbers in another way."""
    return stored["versions"]["nhpp_dask"] == "0.1.0"


def respelt_keys(ids: pa.Table, keys: pa.Array) -> pa.Array:
    """Return the keys of such a run's ids. Those that today's `keys` have in another spelling follow them."""
    before = keys_of(ids)
    corrected = pa.array(map(respelt, before.to_pylist()), TEXT)
    a_number = pc.and_(pc.ascii_is_decimal(before), pc.is_in(corrected, before))  # 3132 is not the hex of 12
    is_respelt = pc.and_not(pc.is_in(corrected, keys), pc.or_(pc.is_in(before, keys), a_number))
    return pc.if_else(is_respelt, corrected, before)
