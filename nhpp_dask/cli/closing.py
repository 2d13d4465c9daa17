"""What is said when a run is over."""

from typing import TYPE_CHECKING, Any

from nhpp_dask.progress import log

if TYPE_CHECKING:
    from nhpp_dask.runs.run import Run

MOST_DIFFERENT = 5


def tell_warnings(run: "Run | None") -> None:
    for notice in run.notices if run else ():
        log.warning("%s", notice.message, extra={"code": notice.code})


def closing(run: "Run | None", notes: list[str]) -> tuple[list[str], list[list[Any]], list[str]]:
    """What must be read first, a table whose first row is its header, and some lines."""
    if run is None:
        return [], [], notes
    from nhpp_dask.report.headline import of_night, remarks, verdict
    from nhpp_dask.report.shown import for_people, size_heading

    run = for_people(run)
    summary, found, lines = run.summary, verdict(run), list[str]()
    rows = [[own["name"], own["size"], own["events"], own["peak"], own["description"]] for own in summary["groups"]]
    if "nightly" in summary:
        lines += of_night(run)
    if "selection" in summary:
        lines.append(summary["selection"]["reason"])
    first = [] if summary.get("better_than_guessing", True) else [found.claim]
    if summary["command"] in ("train", "cv"):
        lines.append(found.detail if first else " ".join(found).strip())
    lines += remarks(run)
    if "accuracy" in summary:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in summary["true_positive_rate"].items())
        lines.append(f"True positive rates: {rates}.")
    for heading, different in (
        ("These weekdays differ:", summary.get("weekdays")),
        ("These differ most:", summary.get("most_different")),
    ):
        if different:
            lines += [heading, *(f"  {one['name']}: {one['description']}" for one in different[:MOST_DIFFERENT])]
    header = [run.group_column, size_heading(run), "events", "peak", "description"]
    return first, [header, *rows], [*lines, f"Results are in {run.folder}", *notes]
