"""What the coarser and the finer number of clusters would look like, from a sample of the observations."""

import itertools
from typing import Any

import numpy as np

from nhpp_dask.analysis.agreement import contingency
from nhpp_dask.analysis.clustering.outcome import Alternatives
from nhpp_dask.analysis.description import chance
from nhpp_dask.analysis.description.scan import Scan
from nhpp_dask.analysis.description.traits import scan_for
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block, indicator
from nhpp_dask.results.descriptions import describe_stretch
from nhpp_dask.results.placing import Placement


def describe_alternatives(placement: Placement, found: Alternatives) -> list[dict[str, Any]]:
    data, chosen = placement.data, placement.labels_at(found.rows)
    block = data.blocks.take(found.rows).unmarked(data.domain.basis.marks)
    scan = scan_for(data).unmarked
    axis = data.domain.axis
    edges = None if data.domain.place else ((scan.sides[0].edges[0] - axis.start) / axis.length).round(5).tolist()
    return [
        {"k": k, "edges": edges, "groups": _groups(block, scan, labels, chosen, len(placement.sizes))}
        for k, labels in found.labels.items()
    ]


def _groups(block: Block, scan: Scan, labels: Array, chosen: Array, k: int) -> list[dict[str, Any]]:
    """The largest first. `drawn_from` has the share of its members that are in each of the run's k groups."""
    members = indicator(labels, int(labels.max()) + 1)
    events = scan.counted(block.total(members))
    watched = np.maximum(scan.counted(block.by_exposure(members.toarray()).T @ block.exposures), 0)
    shared = contingency(labels, chosen, (len(events), k))
    sizes = shared.sum(axis=1)
    groups = []
    for index in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        own, exposure = np.maximum(events[index], 0), watched[index]
        peaks = itertools.islice(scan.peaks(own, exposure, chance.critical(scan.windows)), 1)
        stretches = (scan.with_like_days(scan.stretch(peak, events.sum(axis=0)), peak, own, exposure) for peak in peaks)
        rate = own / np.maximum(exposure, 1e-3 * exposure.max() + TINY) * exposure.sum() / max(own.sum(), TINY)
        groups.append(
            {
                "share": round(float(sizes[index] / sizes.sum()), 4),
                "busiest": next((describe_stretch(stretch, scan.domain) for stretch in stretches), ""),
                "drawn_from": (shared[index] / sizes[index]).round(3).tolist(),
                "rate": None if scan.domain.place else rate.round(2).tolist(),
            }
        )
    return groups
