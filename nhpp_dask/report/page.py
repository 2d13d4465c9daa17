"""report.html: one page that opens offline, of bounded size, made only from what a run folder holds."""

import io
import re
import warnings
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib as mpl
import matplotlib.backends.backend_svg
import numpy as np
import pyarrow.compute as pc
from markupsafe import Markup
from matplotlib.figure import Figure

from nhpp_dask.analysis.selection import POISSON_BELOW
from nhpp_dask.events.tally import REASONS
from nhpp_dask.model.basis import Array
from nhpp_dask.report import plots
from nhpp_dask.runs.run import Run

LISTED = 15
OUTLIER_FROM = 4.0
UNCERTAIN_BELOW = 0.9
MOST_CONFUSION = 40


@cache
def template(name: str = "report") -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "share": lambda x: "–" if x is None else f"{x:.0%}", "short": _short}
    environment.tests["panel"] = lambda name: name.startswith("rate_")
    return environment.from_string(files("nhpp_dask.report").joinpath(f"{name}.html.j2").read_text("utf-8"))


def render(run: Run) -> str:
    table, summary = run.tables["assignments"], run.summary
    score, probability = table["outlier_score"].to_numpy(), table["probability"].to_numpy()
    missed = np.zeros(len(table))
    if "misclassified" in table.column_names:
        missed = table["misclassified"].fill_null(0).to_numpy()
    elif "true_label" in table.column_names:
        missed = pc.not_equal(table["label"], table["true_label"]).fill_null(False).to_numpy() * probability
    changes = run.tables.get("changes")
    changed = {}
    for kind in ("moved", "new", "gone") if changes else ():
        assert changes
        changed[kind] = _rows(run, changes.filter(pc.equal(changes["change"], kind))[:LISTED])
    return template().render(
        s=summary,
        mixture=run.model.mixture,
        noun=("class", "classes") if run.model.mixture.classifier else ("cluster", "clusters"),
        group_column=run.group_column,
        id_title=" / ".join(run.model.reading.key_columns),
        colour=plots.colour,
        pictures={name: _svg(figure) for name, figure in plots.figures(run).items()},
        has_bands="lower" in run.tables["rates"].column_names,
        outliers=_top(run, score, score >= OUTLIER_FROM),
        uncertain=_top(run, -probability, probability < UNCERTAIN_BELOW),
        missed=_top(run, missed, missed > 0),
        changed=changed,
        reasons=REASONS,
        limits={
            "outlier": OUTLIER_FROM,
            "uncertain": UNCERTAIN_BELOW,
            "poisson": POISSON_BELOW,
            "confusion": MOST_CONFUSION,
        },
    )


def render_brief(run: Run) -> str:
    """The summary and the rates, for a notebook's cell."""
    return template("brief").render(s=run.summary, group_column=run.group_column, rates=_svg(plots.overview(run)))


def _top(run: Run, by: Array, among: Array) -> dict[str, Any]:
    rows = np.flatnonzero(among)
    chosen = rows[np.argsort(-by[rows], kind="stable")[:LISTED]]
    return {"count": len(rows), "rows": _rows(run, run.tables["assignments"].take(chosen))}


def _rows(run: Run, table: Any) -> list[dict[str, Any]]:
    names = run.model.reading.key_columns
    return [{**row, "shown": " / ".join(str(row[name]) for name in names)} for row in table.to_pylist()]


def _number(value: float | None, digits: int = 0) -> str:
    return "–" if value is None else f"{value:,.{digits}f}"


def _short(value: Any, limit: int = 80) -> str:
    text = str(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _svg(figure: Figure) -> Markup:
    """Text stays text, which Matplotlib escapes and the browser draws with its own fonts."""
    sink = io.StringIO()
    with plots.DRAWING, mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nhpp"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(sink, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = sink.getvalue()
    return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2))
