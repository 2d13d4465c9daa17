"""The groups' rates as the page's script takes them: curves in time, or maps in space."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import WEEKDAYS, Domain
from nhpp_dask.report.maps import in_cells, map_shape, time_titles
from nhpp_dask.report.members import Curves, Directions
from nhpp_dask.report.small_groups import withheld
from nhpp_dask.results.run import Run

POINTS = 40_000  # of all the groups' curves together, as long as each has 100
CELLS = 400_000  # of all their maps
LONGER_SIDE = 64  # cells of a map, at the most


def _levels(run: Run) -> tuple[Array, Array, Array]:
    """Each group's mean rate, what its rate is divided by to be drawn, and its share of the observations.

    A withheld group's rate is divided by infinity, so that the page holds nothing of it.
    """
    mixture = run.model.mixture.unmarked
    basis = mixture.domain.basis
    means = np.maximum(mixture.group_coefficients @ basis.integrals / basis.volume, 1e-300)
    sizes = np.array([group["size"] for group in run.summary["groups"]])
    scales = means.copy() if mixture.by == "shape" else np.ones_like(means)
    hidden = withheld(run)
    means[hidden], scales[hidden], sizes[hidden] = 0, np.inf, 0
    return means, scales, sizes / max(sizes.sum(), 1)


def drawn_in_time(run: Run, curves: Curves | None, directions: Directions | None) -> dict[str, Any]:
    mixture, table = run.model.mixture, run.tables["rates"]
    domain, grid, k = mixture.domain, mixture.domain.grid(), len(mixture.names)
    most = max(min(POINTS / k, 700), 100)
    step = next(n for n in range(1, len(grid)) if (len(grid) - 1) % n == 0 and len(grid) / n <= most)
    t, (means, scales, shares) = grid[::step], _levels(run)
    rates = run.model.mark_rates(t).sum(axis=1) / scales[:, None]
    sides = ("lower", "upper") if "lower" in table.column_names and len(table) == k * len(grid) else ()
    bands = [table[name].to_numpy().reshape(k, -1)[:, ::step] / scales[:, None] for name in sides]
    groups = []
    for index in range(k):
        spread = curves.spread(index) if curves and np.isfinite(scales[index]) else None
        groups.append(
            {
                "rate": _with_gaps(rates[index]),
                "mean": float(means[index]),
                "band": [short(side[index]) for side in bands] or None,
                "spread": None if spread is None else [short(side) for side in spread],
            }
        )
    some = slice(None, None, max(len(t) * k * len(domain.marks) // POINTS, 1))
    return {
        "groups": groups,
        "byMark": packed((run.model.mark_rates(t[some]) / scales[:, None, None]).reshape(-1, len(t[some])))
        | {"step": some.step}
        if domain.marks
        else None,
        "overall": _with_gaps(shares @ rates),
        "week": domain.clock_days == 7,
        "x": short((t - domain.axis.start) / domain.axis.length, 6),
        "labels": [domain.describe(moment) for moment in t],
        "ticks": _ticks(domain),
        "edges": curves and short(curves.edges, 6),
        "directions": directions and [[short(end) for end in ends] for ends in directions.ends],
    }


def drawn_in_space(run: Run, curves: Curves | None, directions: Directions | None) -> dict[str, Any]:
    mixture, (means, scales, shares) = run.model.mixture.unmarked, _levels(run)
    domain, place = mixture.domain, mixture.domain.place
    assert place and curves
    shape = map_shape(domain, min(LONGER_SIDE, math.isqrt(CELLS // len(means) // map_shape(domain, 1)[0])))
    rates = np.array([in_cells(domain, own, shape).ravel() for own in mixture.group_coefficients]) / scales[:, None]
    up, across = place.axes
    lines = (axis.start + axis.length * np.linspace(0, 1, 101) for axis in (across, up))
    return {
        "groups": [{"mean": float(mean)} for mean in means],
        "maps": packed(np.r_[rates, [shares @ rates]]),  # the last is everyone's
        "byMark": _mark_maps(run, scales) if run.model.mixture.domain.marks else None,
        "shape": shape,
        "times": time_titles(domain, shape[0]),
        "memberShape": curves.shape,
        "memberTimes": time_titles(domain, curves.shape[0]),
        "groupsInBins": packed(curves.group_rates / scales[:, None]),
        "aspect": up.length / across.length,
        "km": across.length if place.geographic else None,
        "coordinates": {
            name: short(line, 6) for name, line in zip(place.names, place.unprojected(*lines), strict=True)
        },
        "directions": directions and [short(high - low) for low, high in directions.ends],
    }


def _mark_maps(run: Run, scales: Array) -> dict[str, Any]:
    """A map for each mark of each group, over all times."""
    mixture, domain = run.model.mixture, run.model.mixture.domain.unmarked
    rows = (mixture.group_coefficients / scales[:, None]).reshape(-1, domain.basis.size)
    shape = 1, *map_shape(domain, min(LONGER_SIDE // 2, math.isqrt(CELLS // len(rows))))[1:]
    return packed(np.array([in_cells(domain, own, shape).ravel() for own in rows])) | {"shape": shape}


def packed(rates: Array) -> dict[str, Any]:
    """A byte for each bin: 254 times the root of its share of the row's highest, or 255 if it was not watched."""
    tops = np.nan_to_num(rates).max(axis=1)
    codes = np.nan_to_num(np.round(254 * np.sqrt(rates / np.maximum(tops, 1e-300)[:, None])), nan=255)
    return {"curves": base64.b64encode(codes.astype(np.uint8).tobytes()).decode(), "top": short(tops)}


def short(values: Array, digits: int = 3) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.nan_to_num(values).tolist()]


def _with_gaps(rates: Array) -> list[float | None]:
    """Return them `short`, with None where nobody watched."""
    return [None if is_gap else rate for rate, is_gap in zip(short(rates), np.isnan(rates), strict=True)]


def _ticks(domain: Domain) -> Sequence[tuple[Any, ...]]:
    """Places as shares of the length, and their labels. A day's label also has a place of its own, at its noon."""
    basis = domain.axis
    if domain.clock_days:
        names = WEEKDAYS if domain.calendar else [f"day {day + 1}" for day in range(7)]
        hours = [(hour / 24, f"{hour:02d}:00") for hour in range(0, 25, 3)]
        return hours if basis.length == 24 else [(day / 7, name, (day + 0.5) / 7) for day, name in enumerate(names)]
    if domain.dated and basis.length >= 72:
        first, last = domain.timestamps(np.array([0, basis.length]))
        days = np.arange(first, last, dtype="datetime64[M]" if basis.length > 2400 else "datetime64[D]")
        days = days[days >= first][:: -(-len(days) // 6)]
        return [(float((day - first) / (last - first)), str(day)) for day in days]
    rough = basis.length / 6
    step = next(
        n
        for n in np.array([1, 2, 4 if basis.length == 24 else 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
        if n >= rough
    )
    ticks = np.arange(np.ceil(basis.start / step), np.floor(basis.end / step) + 1) * step
    return [(float((t - basis.start) / basis.length), domain.describe(t)[-5 if domain.dated else 0 :]) for t in ticks]
