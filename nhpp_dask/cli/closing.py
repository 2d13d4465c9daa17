"""What is said when a run is over."""

from typing import TYPE_CHECKING, Any

from nhpp_dask.cli.console import aligned, printable
from nhpp_dask.notices import unaccepted
from nhpp_dask.progress import log

if TYPE_CHECKING:
    from nhpp_dask.report.words import Words
    from nhpp_dask.results.run import Run
    from nhpp_dask.results.summary import Group

MOST_DIFFERENT = 5
MOST_ATTRIBUTES = 3


def tell_warnings(run: "Run | None") -> None:
    if run is None:
        return
    from nhpp_dask.report.words import Words

    for notice in unaccepted(run.notices, run.model.reading.accept):
        log.warning("%s", Words.given(run)(notice.message), extra={"code": notice.code})


def closing(run: "Run | None", notes: list[str]) -> tuple[list[str], list[list[Any]], list[str]]:
    """What must be read first, a table whose first row is its header, and some lines."""
    if run is None:
        return [], [], notes
    from nhpp_dask.report.attributes import attribute_spread, clearest
    from nhpp_dask.report.headline import choices, of_night, remarks, verdict
    from nhpp_dask.report.holdout import holdout_scope, holdout_table, holdout_verdicts
    from nhpp_dask.report.shown import for_people, size_heading
    from nhpp_dask.report.words import Words
    from nhpp_dask.report.worth import worth_table

    words = Words.given(run)
    run = for_people(run, words)
    summary, found, lines = run.summary, verdict(run), list[str]()
    worth = worth_table(run, words) or [[]] * (summary["k"] + 1)
    rows = [
        [own["name"], own["size"], own.get("events", "–"), *cells, own["peak"], _described(own)]
        for own, cells in zip(summary["groups"], worth[1:], strict=True)
    ]
    if "nightly" in summary:
        lines += of_night(run)
    if "selection" in summary:
        lines.append(words(summary["selection"]["reason"]))
    first = [] if summary.get("better_than_guessing", True) else [found.claim]
    if not run.applies_model:
        first.append(choices(run, words))
    if "comparison" in summary:
        first.append("\n".join(map(printable, _of_comparison(run, words))))
    if summary["command"] in ("train", "cv"):
        lines.append(words(found.detail if found.claim in first else " ".join(found).strip()))
    lines += remarks(run, words)
    lines += clearest(attribute_spread(run), MOST_DIFFERENT)
    if "accuracy" in summary:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in summary["true_positive_rate"].items())
        lines.append(f"True positive rates: {rates}.")
    for heading, different in (
        ("These weekdays differ:", summary.get("weekdays")),
        ("These differ most:", summary.get("most_different")),
    ):
        if different:
            lines += [heading, *(f"  {one['name']}: {words(one['description'])}" for one in different[:MOST_DIFFERENT])]
    if "holdout" in summary:
        lines += ["", holdout_scope(run, words), *aligned(holdout_table(run)), *holdout_verdicts(run), ""]
    header = [run.group_column, size_heading(run, words), words.event.many, *worth[0], "peak", "description"]
    return first, [header, *rows], [*lines, f"Results are in {run.folder}", *notes]


def _of_comparison(run: "Run", words: "Words") -> list[str]:
    from nhpp_dask.report.comparison import NO_CAUSE, listed, said, volumes_by_attribute

    volume, pattern, members, *rest = said(run, words)
    rows = listed(run, words)
    named = (row for kind in ("changed", "volume_changed") for row in rows[kind][:MOST_DIFFERENT])
    changed = dict.fromkeys(f"  {row['shown']}: {row['description']}" for row in named)
    by_attribute = [column["says"] for column in volumes_by_attribute(run)[:MOST_ATTRIBUTES]]
    return [volume, *by_attribute, *([NO_CAUSE] if by_attribute else []), pattern, members, *changed, *rest]


def _described(group: "Group") -> str:
    is_label = group["short_name"] in (str(group["name"]), f"Cluster {group['name']}")
    description = group["description"] + (" (when the model was fitted)" if group.get("described_by_model") else "")
    return description if is_label else f"{group['short_name']}: {description}"
