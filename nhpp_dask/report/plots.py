"""A run's pictures, as Matplotlib figures that do not involve pyplot."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import colors, dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.analysis.selection.thresholds import REPEATS
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import WEEKDAYS, Domain
from nhpp_dask.report.maps import in_cells, map_shape, time_titles, unit_of
from nhpp_dask.report.palette import colour
from nhpp_dask.report.small_groups import withheld
from nhpp_dask.results.run import Run

MOST_PANELS = 12
MOST_POINTS = 500
MOST_MARKS = 6
DRAWING = threading.Lock()  # Matplotlib's settings are shared by all threads
WIDTH = 4.6  # inches: legible on a phone, and two abreast on a laptop


def group_title(run: Run, name: Any, limit: int = 40) -> str:
    text = str(name) if run.model.mixture.classifier else f"Cluster {name}"
    return text if len(text) <= limit else text[: limit - 1] + "…"


@cache
def _fonts() -> list[str]:
    """The default font, then any that are installed for Chinese, Japanese and Korean."""
    wanted = ("Noto Sans CJK", "Hiragino Sans", "Yu Gothic", "Microsoft YaHei", "WenQuanYi", "Arial Unicode")
    return ["DejaVu Sans", *sorted({f.name for f in font_manager.fontManager.ttflist if f.name.startswith(wanted)})[:1]]


@contextmanager
def _styled() -> Iterator[None]:
    style = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "font.family": _fonts()}
    style |= {"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 10, "axes.titlelocation": "left"}
    with DRAWING, mpl.rc_context(style):  # type: ignore[arg-type]
        yield


def _largest(run: Run) -> list[int]:
    sizes = [group["size"] for group in run.summary["groups"]] if "groups" in run.summary else run.model.mixture.priors
    largest = np.argsort(-np.array(sizes), kind="stable")[:MOST_PANELS]
    return np.setdiff1d(largest, np.flatnonzero(withheld(run))).tolist()


def overview(run: Run) -> Figure:
    with _styled():
        return (_maps if run.model.mixture.domain.place else _overview)(run, _largest(run))


def figures(run: Run) -> dict[str, Figure]:
    found = {"rates": overview(run)}
    with _styled():
        if "heat_map" in run.diagnostics:
            found["heat_map"] = _heat_map(run)
        for index in _largest(run):
            own = _maps(run, [index]) if run.model.mixture.domain.place else _one_rate(run, index)
            found[f"rate_{run.model.mixture.names[index]}"] = own
        return found | (_choice_of_k(run.summary["selection"]) if "selection" in run.summary else {})


def _axes(title: str, height: float = 2.5, left: float = 0.14, below: float = 0.35) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height))
    axes = figure.add_axes((left, below / height, 0.95 - left, 1 - (below + 0.32) / height))
    axes.set_title(title, y=1.0)  # fixed places spare Matplotlib from measuring every tick label
    axes.yaxis.set_label_coords((0.04 - left) / (0.95 - left), 0.5)
    axes.xaxis.set_label_coords(0.5, -0.3 / (height - below - 0.32))
    return figure, axes


def _x(domain: Domain, t: Array) -> Array:
    return np.asarray(dates.date2num(domain.timestamps(t))) if domain.dated else np.asarray(t)


def _time_axis(axes: Axes, domain: Domain) -> None:
    basis = domain.axis
    axes.set_xlim(*_x(domain, np.array([basis.start, basis.end])))
    if domain.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif domain.calendar and basis.end == 168:
        axes.set_xticks(range(0, 169, 24), minor=True)
        axes.set_xticks(range(12, 168, 24), WEEKDAYS)
        axes.tick_params(axis="x", which="major", length=0)
    elif domain.calendar and basis.end == 24:
        axes.set_xticks(range(0, 25, 6), [f"{hour:02d}:00" for hour in range(0, 25, 6)])


def _curve(run: Run, index: int, column: str) -> Array:
    """At most MOST_POINTS points of a column of the rates table, for one group."""
    values = (
        run.tables["rates"][column]
        .to_numpy()
        .reshape(len(run.model.mixture.names), run.model.mixture.domain.basis.marks, -1)[index]
    )
    values = values[0] if column == "t" else values.sum(axis=0)
    values = dates.date2num(values) if values.dtype.kind == "M" else values
    return np.asarray(values[:: -(-len(values) // MOST_POINTS)])


def _overview(run: Run, shown: Sequence[int]) -> Figure:
    mixture = run.model.mixture
    legend = 0.2 * -(-len(shown) // 3)
    by_shape = mixture.by == "shape"
    figure, axes = _axes("Shapes, each against its own mean" if by_shape else "Rates", 3.0 + legend, below=0.4 + legend)
    lines = []
    for index in shown:
        rate = _curve(run, index, "rate")
        rate = rate / max(rate.mean(), 1e-300) if by_shape else rate
        lines += axes.plot(_curve(run, index, "t"), rate, color=colour(index), lw=1.5)
    titles = [group_title(run, mixture.names[index], 17) for index in shown]
    figure.legend(lines, titles, loc="lower center", ncols=3, frameon=False, borderaxespad=0, handlelength=1.2)
    axes.set(ylim=(0, None), ylabel="times the mean rate" if by_shape else unit_of(mixture.domain))
    _time_axis(axes, mixture.domain)
    return figure


def _maps(run: Run, shown: Sequence[int]) -> Figure:
    """A map for each group, or with time a row of them."""
    mixture = run.model.mixture.unmarked
    domain = mixture.domain
    assert domain.place
    shape, (x0, y0, x1, y1) = map_shape(domain, 96), domain.place.box
    columns = shape[0] if domain.timed else min(len(shown), 3)
    rows, aspect = -(-len(shown) * shape[0] // columns), min(shape[1] / shape[2], 2)
    figure = Figure(figsize=(2.4 * columns + 0.8, (1.9 * aspect + 0.7) * rows + 0.3), layout="compressed")
    for number, index in enumerate(shown):
        rates = in_cells(domain, mixture.group_coefficients[index], shape)
        for moment, time in enumerate(time_titles(domain, shape[0])):
            axes = figure.add_subplot(rows, columns, 1 + number * shape[0] + moment)
            extent = (x0, x1 + 360 * (x1 < x0), y0, y1)
            norm = colors.PowerNorm(0.5, 0, rates.max())
            image = axes.imshow(rates[moment], "magma_r", norm, origin="lower", extent=extent, aspect="auto")
            axes.set(title=f"{group_title(run, mixture.names[index], 20)} {time}", box_aspect=aspect)
            axes.locator_params(nbins=3)
        figure.colorbar(image, ax=axes, shrink=0.8)
    figure.supxlabel(f"{unit_of(domain)}, by {' and '.join(domain.place.names)}", fontsize=9)
    return figure


def _one_rate(run: Run, index: int) -> Figure:
    domain, title = run.model.mixture.domain, group_title(run, run.model.mixture.names[index], 30)
    figure, axes = _axes(f"{title} ({run.summary['groups'][index]['size']:,})" if "groups" in run.summary else title)
    t = _curve(run, index, "t")
    if run.diagnostics:
        observed = np.array(run.diagnostics["observed"][index], dtype=float)
        some = slice(None, None, -(-len(observed) // 200))
        axes.plot(_x(domain, np.array(run.diagnostics["t"]))[some], observed[some], ".", color="#444444", ms=2.5)
    if domain.basis.marks > 1:
        rates = run.model.mark_rates(domain.grid())[index, :, :: -(-len(domain.grid()) // MOST_POINTS)]
        largest = np.sort(np.argsort(-np.nansum(rates, axis=1), kind="stable")[:MOST_MARKS])
        lines = [axes.plot(t, rates[mark], "--", color=colour(index + 1 + mark), lw=1)[0] for mark in largest]
        axes.legend(lines, [str(domain.marks[mark])[:17] for mark in largest], frameon=False, fontsize=7)
    elif "lower" in run.tables["rates"].column_names:
        axes.fill_between(
            t, _curve(run, index, "lower"), _curve(run, index, "upper"), color=colour(index), alpha=0.25, lw=0
        )
    axes.plot(t, _curve(run, index, "rate"), color=colour(index), lw=1.4)
    axes.set(ylim=(0, None), ylabel=unit_of(domain))
    axes.locator_params("y", nbins=3)
    _time_axis(axes, domain)
    return figure


def _heat_map(run: Run) -> Figure:
    mixture = run.model.mixture
    values, groups = np.array(run.diagnostics["heat_map"], dtype=float), np.array(run.diagnostics["heat_map_groups"])
    figure, axes = _axes("A sample of observations; darker is busier", 3.4, left=0.24)
    start, end = _x(mixture.domain, np.array([mixture.domain.axis.start, mixture.domain.axis.end]))
    top = max(float(np.nanquantile(values, 0.98)), 1.0) if np.isfinite(values).any() else 1.0
    axes.imshow(
        values, "magma_r", aspect="auto", interpolation="none", vmin=0, vmax=top, extent=(start, end, len(values), 0)
    )
    indices, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
    axes.hlines(firsts[1:], start, end, color="#0072b2", lw=0.8)
    named = counts >= len(groups) / 25
    titles = [group_title(run, mixture.names[index], 13) for index in indices[named]]
    axes.set_yticks((firsts + counts / 2)[named], titles, parse_math=False, fontfamily=_fonts())
    _time_axis(axes, mixture.domain)
    return figure


def _choice_of_k(selection: Selection) -> dict[str, Figure]:
    ks = [row["k"] for row in selection["table"]]
    found = {}
    for name, title in (
        ("stability", "Agreement between halves; higher is better"),
        ("bic", "BIC above its best; lower is better"),
    ):
        values = np.array([row.get(name) for row in selection["table"]], dtype=float)
        if name == "bic" and np.isnan(values).all():
            continue
        found[name], axes = _axes(title, left=0.18, below=0.5)
        axes.plot(ks, values if name == "stability" else values - values.min(), "o-", color=colour(0), ms=4)
        axes.axvline(selection["k"], color=colour(1), lw=1)
        axes.set(xlabel="k", xticks=ks[:: -(-len(ks) // 12)])
        if name == "stability":
            axes.axhline(REPEATS, color="#777777", lw=0.8, ls="--")
            axes.set_ylim(0, 1.05)
    return found
