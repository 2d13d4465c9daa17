"""The page's first screen, which is for the person who decides: a title, how sure it all is, and what to beware of."""

import re

from nhpp_dask.notices import Code
from nhpp_dask.report.headline import verdict
from nhpp_dask.report.words import Words
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Group

# These tell an analyst what to try next, or are said in other words. Every other warning changes the reading.
ADVICE: set[Code] = {
    *("too_sure", "no_period", "top_of_range", "few_observations", "not_converged", "empty_clusters", "unsettled"),
    *("spreadsheet_cut", "without_attributes", "unused_names", "idle_alias", "idle_condition", "unused_dates"),
    *("fitted_afresh", "refit_due", "previous_lost", "heaped_times", "pooled_marks", "rounded_times"),
    *("first_line_only", "reused_event_ids", "long_events"),
}
_FLAG = re.compile(r"(?<![\w-])(--[a-z]|-k\b)|`nhpp-dask")
_CORNERS = re.compile(r" \[[^\]]*\d[^\]]* to [^\]]*\]")
_FIGURE = re.compile(r" \(agreement [^)]*\)")


def title(run: Run, words: Words) -> str:
    summary, k = run.summary, run.summary["k"]
    if "comparison" in summary:
        return f"What changed for {words.member.counted(summary['observations'])}"
    members = sum(group["size"] for group in summary["groups"])
    who = words.member.counted(members).replace(" ", " labelled " if members < summary["observations"] else " ", 1)
    if night := summary.get("nightly"):
        return f"{who} on the morning of {night['as_of']}"
    used = sum(1 for group in summary["groups"] if group["size"])
    if used < k:
        return f"{who} in {used} of the model’s {words.group.counted(k)}"
    if k == 1:
        return f"{who}, and their common pattern"
    return f"{who} in {words.group.counted(k)}, by {_compared_by(run)}"


def _compared_by(run: Run) -> str:
    domain, mark = run.model.mixture.domain, (run.model.reading.mark or "")[:60]
    if run.summary.get("chosen", {}).get("sees"):
        return f"their mix of “{mark}”"
    what = ("where and when" if domain.timed else "where") if domain.place else "when"
    return f"{what} they are busy{f', and by “{mark}”' if domain.marks else ''}"


def gist(description: str) -> str:
    """Its busiest time and its first trait, without the corners of rectangles."""
    return _CORNERS.sub("", "; ".join(description.split("; ")[:2]))


def source_of(group: Group, applied: bool) -> str:
    """With a saved model, a description may be of the new events or of the old ones."""
    if not applied:
        return ""
    return "when the model was fitted: " if group.get("described_by_model") else "in the new data: "


def sureness(run: Run, words: Words) -> tuple[str, str]:
    """The verdict's claim and its detail, without the figures that the analyst's section has."""
    claim, detail = verdict(run)
    detail = _FIGURE.sub("", detail)
    if "selection" not in run.summary and any(notice.code == "unsettled" for notice in run.notices):
        detail += " Other data of this size would draw the borders elsewhere."
    if run.summary.get("selection", {}).get("close_call"):
        detail += " Another number of clusters does nearly as well."
    return words(claim), words(detail)


def cautions(run: Run, words: Words) -> list[str]:
    """The warnings that change the reading, up to where they turn to flags."""
    is_held = run.summary.get("nightly", {}).get("held_back")  # which the page begins with
    advice = {notice.message for notice in run.notices if notice.code in ADVICE or (notice.code == "gate" and is_held)}
    return [words(_before_flags(text)) for text in run.summary["warnings"] if text not in advice]


def _before_flags(text: str) -> str:
    first, *others = re.split(r"(?<=[.!?]) (?=[A-Z`-])", text)
    plain = next((index for index, sentence in enumerate(others) if _FLAG.search(sentence)), len(others))
    return " ".join([first, *others[:plain]])
