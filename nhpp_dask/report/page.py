"""report.html: one page that opens offline, of bounded size, made only from what a run folder holds."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pyarrow.compute as pc
from markupsafe import Markup

from nhpp_dask.analysis.selection.measures import POISSON_BELOW
from nhpp_dask.events.tally import REASONS
from nhpp_dask.model.arrays import Array
from nhpp_dask.report import comparison, night
from nhpp_dask.report.attributes import attribute_spread
from nhpp_dask.report.descriptions import percent
from nhpp_dask.report.headline import of_night, remarks, verdict
from nhpp_dask.report.page_data import PageData, shortened, with_shown_ids
from nhpp_dask.report.palette import colour
from nhpp_dask.report.shown import for_people, is_steady, title, without_members
from nhpp_dask.report.spread import calendar_spread
from nhpp_dask.report.worth import worth_table
from nhpp_dask.runs.members import OUTLIER_FROM
from nhpp_dask.runs.run import Run

MOST_BYTES = 4_750_000  # of data, less what each group's own text may take
LISTED = 15
UNCERTAIN_BELOW = 0.9
MOST_CONFUSION = 40
MOST_WARNINGS = 50


@cache
def template(name: str = "report") -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nhpp_dask.report", "assets"),
        extensions=["jinja2.ext.do"],
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"number": _number, "share": lambda x: "–" if x is None else percent(x), "short": shortened}
    environment.globals |= {"colour": colour, "reasons": REASONS}
    return environment.get_template(f"{name}.html.j2")


def render(run: Run, no_ids: bool = False) -> str:
    """A run that was made with --no-ids keeps to that."""
    run = for_people(without_members(run) if no_ids or not run.shows_ids else run)
    mixture, table = run.model.mixture, run.tables["assignments"]
    titles = list(map(shortened, run.titles()))
    data = PageData(run, titles)
    script = "".join(
        map(_asset, ("charts.js", "space.js" if mixture.domain.place else "time.js", "marks.js", "report.js"))
    )
    encoded, held = data.encoded(MOST_BYTES - 3000 * len(titles))
    return template().render(
        s=run.summary,
        mixture=mixture,
        titles=titles,
        noun=("class", "classes") if mixture.classifier else ("cluster", "clusters"),
        id_title=shortened(" / ".join(run.model.reading.key_columns), 80),
        data=Markup(encoded),
        held=held,
        named=run.shows_ids,
        steady=is_steady(run),
        style=Markup(_asset("report.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        in_space=mixture.domain.place is not None,
        has_curves=data.curves is not None,
        directions=data.directions,
        outliers=int((data.score >= OUTLIER_FROM).sum()),
        uncertain=int((table["probability"].to_numpy() < UNCERTAIN_BELOW).sum()),
        missed=_most_missed(run) if run.shows_ids else [],
        changes=night.changes(run),
        alerts=night.alerts(run),
        incidents=night.incidents(run),
        of_night=list(of_night(run)) if "nightly" in run.summary else [],
        title=title(run),
        applied=run.applies_model,
        worth=worth_table(run),
        compared=comparison.said(run) if "comparison" in run.summary else [],
        listed=comparison.listed(run) if "comparison" in run.summary else {},
        attributes=attribute_spread(run),
        calendar=calendar_spread(run),
        verdict=verdict(run),
        remarks=list(remarks(run)),
        members=sum(group["size"] for group in run.summary["groups"]),
        limits={
            "outlier": OUTLIER_FROM,
            "uncertain": UNCERTAIN_BELOW,
            "poisson": POISSON_BELOW,
            "confusion": MOST_CONFUSION,
            "warnings": MOST_WARNINGS,
        },
    )


def _asset(name: str) -> str:
    return files("nhpp_dask.report").joinpath("assets", name).read_text("utf-8")


def _most_missed(run: Run) -> list[dict[str, Any]]:
    table = run.tables["assignments"]
    missed: Array = np.zeros(len(table))
    if "misclassified" in table.column_names:
        missed = table["misclassified"].fill_null(0).to_numpy()
    elif "true_label" in table.column_names:
        missed = pc.not_equal(table["label"], table["true_label"]).fill_null(False).to_numpy()
        missed = missed * table["probability"].to_numpy()
    rows = np.flatnonzero(missed)
    return with_shown_ids(run, table.take(rows[np.argsort(-missed[rows], kind="stable")[:LISTED]]))


def _number(value: float | None, digits: int = 0) -> str:
    return "–" if value is None else f"{value:,.{digits}f}"
