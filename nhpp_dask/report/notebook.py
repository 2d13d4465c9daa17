"""A run in a notebook's cell: the summary and the rates, with no script."""

import io
import re
import warnings

import matplotlib as mpl
import matplotlib.backends.backend_svg
from markupsafe import Markup
from matplotlib.figure import Figure

from nhpp_dask.report import comparison, plots
from nhpp_dask.report.headline import remarks, verdict
from nhpp_dask.report.holdout import holdout_verdicts
from nhpp_dask.report.page import template
from nhpp_dask.report.shown import for_people, size_heading
from nhpp_dask.report.small_groups import hides_members, withheld
from nhpp_dask.report.words import Words
from nhpp_dask.report.worth import worth_table
from nhpp_dask.results.run import Run


def render_brief(run: Run) -> str:
    words = Words.given(run)
    run = for_people(run, words)
    return template("brief").render(
        s=run.summary,
        w=words,
        verdict=verdict(run),
        remarks=[*remarks(run, words), *holdout_verdicts(run)],
        compared=comparison.said(run, words) if "comparison" in run.summary else [],
        worth=worth_table(run, words),
        group_column=run.group_column,
        size_heading=size_heading(run, words),
        hides_members=hides_members(run),
        rates="" if withheld(run).all() else _svg(plots.overview(run)),
    )


def _svg(figure: Figure) -> Markup:
    """Text stays text, which Matplotlib escapes and the browser draws with its own fonts."""
    sink = io.StringIO()
    with plots.DRAWING, mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nhpp"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(sink, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = sink.getvalue()
    return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2))
