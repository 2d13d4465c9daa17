"""A run's finding in a few sentences, no surer than its evidence. The page, the terminal and notebooks share them."""

from collections.abc import Iterator
from typing import NamedTuple

from nhpp_dask.analysis.selection.thresholds import REPEATS, REPEATS_IN_PART
from nhpp_dask.model.domain import Domain
from nhpp_dask.report.incidents import NAMED, incidents_of, told
from nhpp_dask.report.words import Words
from nhpp_dask.results.descriptions import percent
from nhpp_dask.results.run import Run
from nhpp_dask.results.summary import Night, Summary

MOST_LEANINGS = 3


class Verdict(NamedTuple):
    claim: str
    detail: str = ""


def choices(run: Run, words: Words) -> str:
    """Return a sentence on the model that the run fitted, with all that it chose."""
    mixture, recipe, settings = run.model.mixture, run.model.recipe, run.summary["settings"]
    k, domain = len(mixture.names), mixture.domain
    how = [f"by {mixture.by}"]
    if domain.timed:
        how.append(_period(domain))
    if not recipe.validated:
        how.append("with the paper's model")
    elif mixture.classifier:
        how.append("with a stack of models")
    elif recipe.kind != "groups":
        how.append("as segments of a continuum" if recipe.kind == "segments" else "from the mix of marks alone")
    elif recipe.variation:
        how.append(words("allowing for each observation's own pattern"))
    if mixture.classifier:
        return f"Fitted {k} classes {', '.join(how)}."
    origin = "as given"
    if selection := run.summary.get("selection"):
        origin = f"chosen from {selection['table'][0]['k']} to {selection['table'][-1]['k']}"
    if run.summary.get("nightly", {}).get("kept_incumbent") and settings["k"] != str(k):
        origin = "as in the previous run"
    return f"Clustered {', '.join(how)}. k = {k}, {origin}."


def _period(domain: Domain) -> str:
    if not domain.axis.periodic:
        return "over the whole window"
    return {1: "over a day", 7: "over a week"}.get(domain.clock_days, f"over a period of {domain.axis.length:g}")


def verdict(run: Run) -> Verdict:
    summary = run.summary
    if summary["command"] == "cv":
        return _of_classifier(summary)
    if run.applies_model:
        noun = "class" if run.model.mixture.classifier else "cluster"
        return Verdict("", f"Each was put into the {noun} of a saved model that it is most like.")
    if run.model.mixture.classifier:
        return Verdict("", "A classifier was fitted. This run does not show how often it is right: cv measures that.")
    return _of_clusters(summary)


def _of_classifier(summary: Summary) -> Verdict:
    detail = f"On observations that it had not seen, it was right {accuracy(summary)}"
    if name := summary.get("folds_grouped_by"):
        detail += f" Each {name} was kept in one fold, so these figures are for a new {name}."
    if "better_than_guessing" not in summary:
        return Verdict("The classifier was cross-validated.", detail)
    if summary["better_than_guessing"]:
        return Verdict("The classifier beats guessing.", detail)
    if summary["balanced_accuracy_interval"][0] > 1 / summary["k"]:
        return Verdict("By its accuracy, the classifier is no better than guessing.", detail)
    return Verdict("The classifier is no better than guessing.", detail)


def accuracy(summary: Summary) -> str:
    """Return the words that follow "right"."""
    confusion = summary["confusion"]
    sizes, rates = [sum(row) for row in confusion["counts"]], summary["true_positive_rate"].values()
    within = (
        " (95% interval {:.1%} to {:.1%})".format(*summary["accuracy_interval"])
        if "accuracy_interval" in summary
        else ""
    )
    return (
        f"{summary['accuracy']:.1%} of the time{within}. "
        f"Always guessing “{confusion['labels'][sizes.index(max(sizes))]}” "
        f"is right {max(sizes) / sum(sizes):.1%} of the time. "
        "With every class counting the same, the balanced accuracy "
        f"is {sum(rates) / len(sizes):.1%}, against {1 / len(sizes):.1%} for guessing."
    )


def _of_clusters(summary: Summary) -> Verdict:
    k, selection = summary["k"], summary.get("selection")
    if not selection:
        given = f"The number of clusters was given, so this does not show that there are {k} natural groups."
        gaps = _gaps(k, summary.get("chosen", {}).get("distinct"))
        return Verdict("", given + gaps if k > 1 else "All were put into one cluster.")
    if k == 1:
        return Verdict("No groups were found.", "No way of splitting them did better than leaving them together.")
    stability = next(row["stability"] for row in selection["table"] if row["k"] == selection["k"])
    case, halves = selection.get("case"), _halves(stability)
    if case == "none":
        return Verdict("These clusters are arbitrary.", "No way of splitting the observations held up when tested.")
    if case == "groups":
        return _of_groups(k, selection.get("distinct", k), halves)
    if case == "continuum" and (stability or 0) < REPEATS_IN_PART:
        return Verdict("They differ by degrees, and no way of cutting them up repeats well.", halves)
    if case == "continuum":
        return Verdict("They really differ, but by degrees.", f"{halves} One near a border could be on either side.")
    return Verdict(f"Of the numbers of clusters that were tried, {k} did best.", halves)


def _of_groups(k: int, distinct: int, halves: str) -> Verdict:
    if distinct > k:
        return Verdict(f"They fall into at least {distinct} distinct groups, which these {k} clusters gather.", halves)
    if distinct < k:
        return Verdict(f"They fall into {k} groups, of which some overlap.", halves)
    return Verdict(f"They fall into {k} distinct groups.", halves)


def _gaps(k: int, distinct: int | None) -> str:
    """A sentence to follow another. `distinct` is None where the borders were not looked at."""
    if distinct is None:
        return ""
    if distinct == 1:
        return " No gaps were found between them, and an observation near a border could be on either side."
    return " Gaps part them all from each other." if distinct == k else f" Gaps part them into {distinct} sets."


def _halves(stability: float | None) -> str:
    if stability is None:
        return ""
    extent = "much the same" if stability >= REPEATS else "partly the same" if stability >= REPEATS_IN_PART else "other"
    return (
        f"As a check the observations were split in two, and the halves gave {extent} clusters "
        f"(agreement {stability:.2f}, where 1 is the same)."
    )


def remarks(run: Run, words: Words) -> Iterator[str]:
    """What follows the verdict."""
    summary, titles = run.summary, run.named_titles()
    if "accuracy" in summary and summary["command"] != "cv":
        yield words(f"Matched with the known labels as well as they can be, the clusters are right {accuracy(summary)}")
    leanings = [one for column in run.overview.calendar for one in column["standouts"]]
    for one in leanings[:MOST_LEANINGS] if not run.model.mixture.classifier else ():
        units = f"{run.model.reading.per}s" if not run.model.reading.id else "observations"
        whose = f"{one['value']}s" if one["value"].endswith("day") else f"{units} in {one['value']}"
        whose = f"observations on {whose}" if one["value"].endswith("day") and run.model.reading.id else whose
        yield (
            f"{one['count']:,} of {one['of']:,} {words(whose)} are in {titles[one['place']]}, against "
            f"{percent(one['others'])} of the other {words(units)}."
        )
    few = summary.get("too_few_events")
    if few and few["observations"] and summary.get("better_than_guessing", True):
        count, under = few["observations"], f"fewer than {few['under']:,}"
        unplaced = f"place. That counts those with {under} whose events favour no group clearly"
        why = unplaced if summary["k"] > 1 else f"show a pattern: {under}"
        verb = "has" if count == 1 else "have"
        yield words(f"{count:,} of the {summary['observations']:,} {verb} too few events to {why}.")


def held_back(night: Night) -> str:
    """Say why a run was not published, what stands in its place, and what to do.

    Only a gate on the days' events has anything to say of the data.
    """
    standing = "The last published run stands." if night["previous"] else "No run has been published yet."
    if "newest_day" in night:
        advice = (
            f"{night['newest_day']} Run again once the data are whole. If they are right as they are, --force "
            "publishes the run."
        )
    else:
        advice = (
            "The days' events passed their gates. Look in changes.parquet, and if the change is expected, --force "
            "publishes the run."
        )
    return f"The run was not published, because {' and '.join(night['gates'])}. {standing} {advice}"


def of_night(run: Run, page: Words | None = None) -> Iterator[str]:
    """The incidents, the alerts, and then what moved. A `page` has words of its own, and lists the ids itself."""
    night, words = run.summary["nightly"], page or Words.given(run)
    if "incidents" in night:
        named = [] if page else incidents_of(run, NAMED)
        yield told(named, " / ".join(run.model.reading.id), night["incidents"], night["held_back"], words)
    if "alerts" in night:
        count, (first, last) = sum(night["alerts"].values()), night["covers"]
        kinds = ", ".join(f"{number:,} {kind}" for kind, number in night["alerts"].items() if number)
        when = f"for {last}" if first == last else f"for {first} to {last}"
        yield f"{count:,} alert{'s' * (count > 1)} {when}: {kinds}." if count else f"No alerts {when}."
    totals = night["changes"]
    if night["previous"] and (steady := night.get("steady")):
        yield words(
            f"Since the last run: {steady['moved']:,} moved on lasting evidence, {totals['new']:,} new, "
            f"{totals['gone']:,} "
            f"gone from the window. Borderline, and kept in their steady cluster: {steady['borderline']:,}."
        )
    elif night["previous"]:
        yield "Since the last run: {moved:,} moved, {new:,} new, {gone:,} gone.".format_map(totals)
