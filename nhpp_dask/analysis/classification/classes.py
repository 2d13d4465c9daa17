"""Known labels, matched to the observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.agreement import LabelScores
from nhpp_dask.engine.kept import Kept
from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import TEXT, shown
from nhpp_dask.events.side.labels import Labels
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.lookup import look_up
from nhpp_dask.reduction.reduced import Reduced

UNLABELLED = -1


@dataclass(frozen=True)
class Classes:
    """Each observation's index in `names`, in block order, or UNLABELLED."""

    codes: Array
    names: list[Any]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes[self.codes != UNLABELLED], minlength=len(self.names))


@dataclass(frozen=True)
class Matched:
    """The rising `rows` of the observations that have a label, and their indices in `names`.

    `counts` and `notices` tell of whatever has no partner.
    """

    rows: Array
    codes: Array
    names: list[Any]
    counts: LabelScores
    notices: list[Notice]

    def classes(self, observations: int) -> Classes:
        codes = np.full(observations, UNLABELLED)
        codes[self.rows] = self.codes
        return Classes(codes, self.names)


def match_labels(data: Reduced, labels: Labels) -> Matched:
    """Find the labelled observations. The driver gets a row for each label, and none for the other observations."""
    listed = pa.table({"key": labels.keys.cast(TEXT), "index": np.arange(len(labels.keys))})
    keys = data.block_keys
    found = look_up(keys, Kept.here([listed], [len(listed)])).rows
    parts = found.derive(_labelled_rows, None, keys, keys.firsts).fetch()
    rows, indices, unlabelled = (np.concatenate(own) for own in zip(*parts, strict=True))
    file = labels.name
    if not len(rows):
        raise InputError(
            f"No id in {file} is among the observations: it has {shown(labels.keys[0].as_py())!r}, and the events have "
            f"{shown(unlabelled[0])!r}. Check --id, and that no leading zeros were lost."
        )
    values = labels.values.take(indices)
    names = pc.unique(values).sort()
    counts: LabelScores = {
        "observations_without_label": len(data) - len(rows),
        "labels_without_events": len(labels.keys) - len(rows),
    }
    notices = list(labels.notices)
    if count := counts["observations_without_label"]:
        message = f"{count:,} observations have no label in {file}, such as {shown(unlabelled[0])!r}."
        notices.append(Notice("unlabelled", message))
    if count := counts["labels_without_events"]:
        example = shown(labels.keys[int(np.setdiff1d(np.arange(len(labels.keys)), indices)[0])].as_py())
        notices.append(Notice("labels_without_events", f"{count:,} labelled ids have no events, such as {example!r}."))
    present = set(names.to_pylist())
    if lost := [name for name in pc.unique(labels.values).to_pylist() if name not in present]:
        notices.append(
            Notice(
                "labels_without_events",
                f"No observation has the label {lost[0]!r}, so {len(lost)} of the classes are left out.",
            )
        )
    return Matched(rows, pc.index_in(values, names).to_numpy().astype(np.int64), names.to_pylist(), counts, notices)


def _labelled_rows(found: pa.Table, _: None, keys: pa.Array, first: int) -> tuple[Array, Array, Array]:
    """Return the rows that have a label, those labels' indices, and the first key that has none."""
    indices = found["index"].fill_null(UNLABELLED).to_numpy()
    rows = np.flatnonzero(indices >= 0)
    unlabelled = keys.take(np.flatnonzero(indices < 0)[:1])
    return first + rows, indices[rows], np.array(unlabelled.to_pylist(), object)
