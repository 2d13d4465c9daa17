"""What is said when a run is over."""

from typing import TYPE_CHECKING, Any

from nhpp_dask.progress import log

if TYPE_CHECKING:
    from nhpp_dask.runs.run import Run


def tell_warnings(run: "Run | None") -> None:
    for warning in run.summary["warnings"] if run else ():
        log.warning("%s", warning)


def closing(run: "Run | None", notes: list[str]) -> tuple[list[list[Any]], list[str]]:
    """A table whose first row is its header, and some lines."""
    if run is None:
        return [], notes
    summary, lines = run.summary, []
    rows = [[own["name"], own["size"], own["events"], own["peak"], own["description"]] for own in summary["groups"]]
    if "nightly" in summary:
        lines.append("{moved:,} moved, {new:,} new, {gone:,} gone.".format_map(summary["nightly"]["changes"]))
    if "training_accuracy" in summary:
        lines.append(f"Accuracy on the training data {summary['training_accuracy']:.3f}. For a fair figure, use cv.")
    if "selection" in summary:
        lines.append(summary["selection"]["reason"])
    if "accuracy" in summary:
        spread = f" ± {summary['accuracy_std']:.3f} over folds" if "accuracy_std" in summary else ""
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in summary["true_positive_rate"].items())
        lines.append(f"Accuracy {summary['accuracy']:.3f}{spread}. True positive rates: {rates}.")
    header = [run.group_column, "observations", "events", "peak", "description"]
    return [header, *rows], [*lines, f"Results are in {run.folder}", *notes]
