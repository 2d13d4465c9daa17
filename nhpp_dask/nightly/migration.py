"""Taking over a nightly state of an earlier format. An entry that loses its stamp is read again."""

from dataclasses import replace
from typing import Any

import numpy as np

from nhpp_dask.events.ids import respelt
from nhpp_dask.nightly.stored import StateDamaged
from nhpp_dask.reduction.partial import Partial

WHOLLY_DIGESTED = 2**18  # bytes, up to format 4


def from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Keep the part of each file that covers one day, since format 1 did not say on which days the events fell.

    Other files are read again, as is any that 0.1 may have misread. Event ids had other fingerprints, so with those
    nothing is kept.
    """
    settings = manifest["settings"]

    def kept(tally: dict[str, Any]) -> bool:
        doubtful = {"time_format", "count", "event_id"} & settings.keys() or tally.get("left_out", {}).get("unreadable")
        return len(tally.get("days", {})) <= 1 and not doubtful

    files = {name: file if kept(file["tally"]) else {**file, "stamp": ""} for name, file in manifest["files"].items()}
    return {**manifest, "totals": [], "files": files}


def from_format_4(manifest: dict[str, Any]) -> dict[str, Any]:
    """Distrust each file whose ctime may have been excused by a digest of only some of its bytes."""
    files = dict(manifest["files"])
    for name, file in manifest["files"].items():
        modified, _, changed = file["stamp"].partition(":")
        if file.get("digest") and file["size"] > WHOLLY_DIGESTED and modified != changed:
            files[name] = file | {"stamp": "", "digest": ""}
    return manifest | {"files": files}


def dated(partial: Partial, day: int) -> Partial:
    """A column of bytes gave nothing but hex, while a number such as 42 only looks like it."""
    changed = [key for key in partial.keys.to_pylist() if respelt(key) != key]
    if len(changed) == len(partial.keys) or not all(map(str.isdigit, changed)):
        raise StateDamaged("release 0.1 may have spelt its ids in another way")
    owners = np.arange(len(partial.keys), dtype=np.int32)
    return replace(partial, days={"owner": owners, "day": np.full(len(owners), day, np.int32), "count": partial.rows})
