"""The one function that makes a run. The commands and the estimators all call it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nhpp_dask.engine.kept import add_up
from nhpp_dask.events.side.names import Names
from nhpp_dask.reduction.attributes import Attributes
from nhpp_dask.results import members
from nhpp_dask.results.account import account_section
from nhpp_dask.results.assigning import PLACES, sorted_rows
from nhpp_dask.results.details import details_section
from nhpp_dask.results.findings import findings_section
from nhpp_dask.results.grouping import Grouping
from nhpp_dask.results.groups import described_groups, saved_findings
from nhpp_dask.results.named import named_members
from nhpp_dask.results.naming import name_groups
from nhpp_dask.results.overview import listed_rows
from nhpp_dask.results.pictures import pictures_section
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.rows import Rows
from nhpp_dask.results.run import ALWAYS_KNOWN, Run
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Group, Summary, with_notices
from nhpp_dask.results.worth import worth_section


def build_run(
    placement: Placement,
    sections: Sequence[Section] = (),
    *,
    seed: int | None = None,
    attributes: Attributes | None = None,
    names: Names | None = None,
    earlier: Sequence[Group] = (),
) -> Run:
    """Return the run of a placement, with the `sections` that its command adds.

    The rates get bands if there is a `seed`. Groups keep the names of `earlier` ones, or those of a saved model's.
    """
    data, model = placement.data, placement.model
    added: Section = add_up([Section(), *sections])
    ranges = placement.ranges(data.id_columns, len(data), added.row_bytes)
    rows = sorted_rows(placement, ranges, added.columns)

    earlier = earlier if placement.fitted else model.findings or ()
    groups, unused_names = name_groups(described_groups(placement, rows["assignments"]), model.mixture, names, earlier)
    if placement.fitted:
        model = replace(model, findings=saved_findings(groups))

    whole: Section = add_up(
        [
            account_section(placement, groups),
            findings_section(placement),
            pictures_section(placement, seed),
            details_section(data, rows["assignments"], ranges, attributes),
            worth_section(placement),
            added,
            Section(notices=unused_names),
        ]
    )
    rows |= whole.rows
    whole = add_up([whole, *(make(rows) for make in whole.from_rows)])
    named = _named(model, whole, rows) if len(data) > members.SAMPLE else None
    whole += members.members_section(data, rows["assignments"], rows[PLACES], named, whole.for_members)
    rows = {name: own for name, own in rows.items() if not name.startswith("_")}
    listed = [name for name in (*whole.tables, *rows) if name not in ALWAYS_KNOWN]
    summary: Summary = with_notices(whole.summary, whole.notices)
    return Run(model, summary, whole.diagnostics | {"tables": listed}, whole.tables, rows)


def _named(model: SavedModel, whole: Section, rows: Mapping[str, Rows]) -> members.Named:
    columns = len(model.reading.key_columns)
    lists = listed_rows(Grouping.of(model, whole.summary), rows, columns)
    return members.Named(named_members(whole.summary, whole.tables, lists, columns), columns)
