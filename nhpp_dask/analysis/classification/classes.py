"""Known labels, matched to the observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.analysis.agreement import LabelScores
from nhpp_dask.errors import InputError
from nhpp_dask.events.ids import shown
from nhpp_dask.events.side.labels import Labels
from nhpp_dask.model.arrays import Array
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.values import MAX_K

UNLABELLED = -1


@dataclass(frozen=True)
class Classes:
    """Each observation's index in `names`, in block order, or UNLABELLED."""

    codes: Array
    names: list[Any]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes[self.codes != UNLABELLED], minlength=len(self.names))


def match_labels(data: Reduced, labels: Labels) -> tuple[Classes, LabelScores, list[Notice]]:
    """The observations' classes, with the count of, and notices about, whatever has no partner."""
    indices, file = data.indices(labels.keys), labels.name
    found = indices >= 0
    if not found.any():
        raise InputError(
            f"No id in {file} is among the observations: it has {shown(labels.keys[0].as_py())!r}, and the events have "
            f"{shown(data.keys[0].as_py())!r}. Check --id, and that no leading zeros were lost."
        )
    values = labels.values.take(indices[found])
    names = pc.unique(values).sort()
    codes = np.full(len(data), UNLABELLED)
    codes[found] = pc.index_in(values, names).to_numpy()
    counts: LabelScores = {
        "observations_without_label": int((~found).sum()),
        "labels_without_events": len(labels.keys) - int(found.sum()),
    }
    notices = list(labels.notices)
    if not found.all():
        example = shown(data.keys[int(np.argmin(found))].as_py())
        notices.append(
            Notice("unlabelled", f"{(~found).sum():,} observations have no label in {file}, such as {example!r}.")
        )
    if counts["labels_without_events"]:
        example = shown(labels.keys.filter(pa.array(~np.isin(np.arange(len(labels.keys)), indices)))[0].as_py())
        notices.append(
            Notice(
                "labels_without_events",
                f"{counts['labels_without_events']:,} labelled ids have no events, such as {example!r}.",
            )
        )
    if lost := [name for name in pc.unique(labels.values).to_pylist() if name not in set(names.to_pylist())]:
        notices.append(
            Notice(
                "labels_without_events",
                f"No observation has the label {lost[0]!r}, so {len(lost)} of the classes are left out.",
            )
        )
    if len(names) > MAX_K:
        raise InputError(
            f"{file} has {len(names):,} different labels, and the limit is {MAX_K}. Check its label column."
        )
    return Classes(codes, names.to_pylist()), counts, notices
