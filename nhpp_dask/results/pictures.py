"""What is drawn of the groups: their fitted rates with bands, their observed rates, and a heat map."""

from typing import Any

import numpy as np
import pyarrow as pa

from nhpp_dask.analysis.description.sample import Sample
from nhpp_dask.analysis.diagnostics import bands
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import plain

HEAT_MAP_ROWS = 300


def pictures_section(placement: Placement, seed: int | None) -> Section:
    """The bands need a `seed`."""
    data, mixture = placement.data, placement.model.mixture
    widths = None
    if seed is not None:
        widths = bands.half_widths(placement.bundles, mixture, data.domain.grid(), seed, data.blocks.threads)
    tables = {"rates": rates_table(placement.model, widths)}
    if data.domain.place:
        return Section(tables=tables)

    bins, bundles = data.unmarked.bins, placement.bundles.unmarked(data.domain.basis.marks)
    observed = {"t": bins.centres, "observed": bands.observed_rates(bundles, mixture.unmarked, bins)}
    heat_map = _heat_map(data.unmarked, placement.sample, len(mixture.names))
    return Section(diagnostics=plain(observed | heat_map), tables=tables)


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


def _heat_map(data: Reduced, sample: Sample, k: int) -> dict[str, Any]:
    """A sample of each group, as rates relative to each observation's own mean."""
    rng, basis = np.random.default_rng(0), data.domain.axis
    groups = [np.flatnonzero((sample.member_of == index) & (sample.events > 0)) for index in range(k)]
    share = HEAT_MAP_ROWS / max(sum(map(len, groups)), 1)
    drawn = [rng.permutation(rows)[: max(round(share * len(rows)), 3)] for rows in groups]
    rows = np.sort(np.concatenate(drawn))
    block = data.blocks.take(sample.rows[rows])
    binning = basis.binning(np.linspace(0, 1, min(84 if basis.length == 168 else 48, basis.cells) + 1))
    exposure = (block.exposures @ binning)[block.exposure_row]
    relative = block.times(binning) / np.maximum(exposure, TINY) * (exposure.sum(axis=1) / block.events)[:, None]
    relative[exposure < 1e-3 * exposure.max(axis=1, keepdims=True)] = np.nan
    order = np.lexsort((-block.events, sample.member_of[rows]))
    return {"heat_map": relative[order].round(2), "heat_map_groups": sample.member_of[rows][order]}
