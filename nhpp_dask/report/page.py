"""report.html: one page that opens offline, of bounded size, made only from what a run folder holds."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

import jinja2
from markupsafe import Markup

from nhpp_dask.events.tally import REASONS
from nhpp_dask.report import comparison, front, night
from nhpp_dask.report.attributes import attribute_spread, clearest
from nhpp_dask.report.headline import held_back, of_night, remarks, verdict
from nhpp_dask.report.holdout import holdout_scope, holdout_table, holdout_verdicts
from nhpp_dask.report.incidents import hours_of, incidents_of, state_of
from nhpp_dask.report.page_data import PageData, with_shown_ids
from nhpp_dask.report.palette import colour, ink_on
from nhpp_dask.report.shown import for_people, is_steady
from nhpp_dask.report.small_groups import hides_members
from nhpp_dask.report.words import Words
from nhpp_dask.report.worth import worth_table
from nhpp_dask.results.descriptions import percent
from nhpp_dask.results.grouping import A_CROWD
from nhpp_dask.results.members import OUTLIER_FROM
from nhpp_dask.results.overview import LISTED, UNCERTAIN_BELOW
from nhpp_dask.results.run import Run
from nhpp_dask.results.text import shortened

MOST_BYTES = 4_750_000  # of data, less what each group's own text may take
FIRST_FINDINGS = 2  # of attributes, on the first screen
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
    environment.globals |= {
        "colour": colour,
        "ink_on": ink_on,
        "reasons": REASONS,
        "state_of": state_of,
        "hours_of": hours_of,
    }
    return environment.get_template(f"{name}.html.j2")


def render(run: Run) -> str:
    """Return the page. It shows no single member if the run's settings have --no-ids."""
    words = Words.for_page(run)
    run = for_people(run, words)
    mixture, summary, census = run.model.mixture, run.summary, run.overview.census
    titles = list(map(shortened, run.named_titles()))
    data = PageData(run, titles, words)
    drawing = "space.js" if mixture.domain.place else "time.js"
    script = "".join(map(_asset, ("charts.js", drawing, "marks.js", "members.js", "report.js")))
    encoded, held = data.encoded(MOST_BYTES - 5000 * len(titles))
    attributes = attribute_spread(run)
    return template().render(
        s=summary,
        w=words,
        mixture=mixture,
        titles=titles,
        id_title=shortened(" / ".join(run.model.reading.key_columns), 80),
        data=Markup(encoded),
        held=held,
        named=run.shows_ids,
        hides_members=hides_members(run),
        steady=is_steady(run),
        applied=run.applies_model,
        style=Markup(_asset("report.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        in_space=mixture.domain.place is not None,
        by_week=mixture.domain.clock_days == 7,
        has_curves=data.curves is not None,
        directions=data.directions,
        title=front.title(run, words),
        sureness=front.sureness(run, words),
        gist=front.gist,
        source_of=front.source_of,
        cautions=front.cautions(run, words),
        remarks=list(remarks(run, words)),
        members=sum(group["size"] for group in summary["groups"]),
        worth=worth_table(run, words),
        attributes=attributes,
        clearest=clearest(attributes, FIRST_FINDINGS),
        calendar=run.overview.calendar,
        compared=comparison.said(run, words) if "comparison" in summary else [],
        listed=comparison.listed(run, words) if "comparison" in summary else {},
        by_attribute=comparison.volumes_by_attribute(run),
        no_cause=comparison.NO_CAUSE,
        holdout=holdout_table(run),
        holdout_scope=holdout_scope(run, words) if "holdout" in summary else "",
        holdout_verdicts=holdout_verdicts(run),
        of_night=list(of_night(run, words)) if "nightly" in summary else [],
        held_back=held_back(summary["nightly"]) if summary.get("nightly", {}).get("held_back") else "",
        incidents=incidents_of(run, LISTED),
        alerts=night.alerts(run),
        changes=night.changes(run),
        outliers=census.outliers,
        uncertain=census.uncertain,
        missed=with_shown_ids(run, census.missed.rows) if run.shows_ids else [],
        alternatives=data.alternatives,
        verdict=verdict(run),
        limits={
            "crowd": A_CROWD,
            "listed": LISTED,
            "outlier": OUTLIER_FROM,
            "uncertain": UNCERTAIN_BELOW,
            "confusion": MOST_CONFUSION,
            "warnings": MOST_WARNINGS,
        },
    )


def _asset(name: str) -> str:
    return files("nhpp_dask.report").joinpath("assets", name).read_text("utf-8")


def _number(value: float | None, digits: int = 0) -> str:
    return "–" if value is None else f"{value:,.{digits}f}"
