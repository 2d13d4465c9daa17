"""The rule's answer in words: whether the members differ, whether there are gaps, and whether one can be placed."""

from nhpp_dask.analysis.selection.records import Record
from nhpp_dask.analysis.selection.results import Selection
from nhpp_dask.analysis.selection.rule import Answer, Verdict
from nhpp_dask.analysis.selection.thresholds import REPEATS, REPEATS_IN_PART
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.notices import Notice


def reason_for(verdict: Verdict, own_patterns: bool, placed: float) -> str:
    """`placed` is the share of the observations whose own events favour one cluster clearly."""
    record = verdict.record
    if verdict.case == "none":
        sentences = _of_none(record, own_patterns)
    else:
        sentences = _of_groups(verdict) if verdict.case == "groups" else _of_continuum(record)
        sentences.append(f"They account for {record.explained:.0%} of how the observations differ beyond chance.")
        if placed < 0.5:
            sentences.append("Most observations cannot be placed for sure, so use the clusters as wholes.")
    if verdict.rival:
        sentences.append(
            f"It is a close call between {_named(Answer(verdict.case, record.k))} and {_named(verdict.rival)}."
        )
    elif verdict.runner_up:
        sentences.append(f"The runner-up is k = {verdict.runner_up}.")
    return " ".join(sentences)


def beyond_range(groups: int, top: int) -> Notice:
    return Notice(
        "beyond_range",
        f"There are at least {groups} distinct groups, and the range of k ends at {top}. So some of these clusters "
        f"hold several groups. Widen the range, as with -k 1:{2 * groups}.",
    )


def unsettled(agreement: float) -> Notice:
    extent = "agree only in part" if agreement >= REPEATS_IN_PART else "hardly agree"
    return Notice(
        "unsettled",
        f"The grouping is unsettled: separate halves of the observations {extent} on these clusters ({agreement:.2f}, "
        "where 1 is the same and 0 is chance). Other data of this size, or another seed, would cut them differently, "
        "so do not rely on the borders.",
    )


def refit_due(kept: Recipe, kept_k: int, favoured: Recipe, k: int) -> Notice:
    return Notice(
        "refit_due",
        f"The run keeps its {_clusters(kept, kept_k)}, but a first night would now choose {_clusters(favoured, k)}. If "
        "this is said on most nights, run once with --refit, which may move many members.",
    )


def kept_k(selection: Selection, k: int) -> Selection:
    """Return the selection of a night that keeps another k than it would choose."""
    reason = f"k = {k} is kept from the previous run. A first night would now choose k = {selection['k']}."
    return selection | {"k": k, "runner_up": selection["k"], "coarser": None, "finer": None, "reason": reason}


def _clusters(recipe: Recipe, k: int) -> str:
    nouns = {"groups": "group", "segments": "segment", "mix": "cluster"}
    assert recipe.kind
    named = f"{k} {nouns[recipe.kind]}{'' if k == 1 else 's'}"
    if recipe.kind == "mix":
        return f"{named} by the mix of marks"
    return f"{named} whose members {'have patterns of their own' if recipe.variation else 'differ by chance alone'}"


def _of_none(record: Record, own_patterns: bool) -> list[str]:
    if own_patterns:
        sentences = [
            "There are no groups to be seen. The observations do differ by more than chance, but each in its own way, "
            "and no split of them holds up."
        ]
    else:
        sentences = ["There are no groups to be seen: the observations hardly differ, and no split of them holds up."]
    if record.k > 1:
        sentences.append(f"The range starts at {record.k}, so these clusters are arbitrary.")
    return sentences


def _of_groups(verdict: Verdict) -> list[str]:
    record = verdict.record
    agreement = f"agreement {record.agreement:.2f}"
    if verdict.beyond_range:
        return [
            f"There are at least {verdict.beyond_range} distinct groups, which is more than the range allows.",
            f"These {record.k} clusters gather them ({agreement}).",
        ]
    if verdict.distinct == record.k:
        return [
            f"There are {record.k} distinct groups, which separate halves of the observations both find ({agreement})."
        ]
    return [
        f"There are {record.k} groups, which separate halves of the observations both find ({agreement}).",
        f"Gaps part them into {verdict.distinct} sets, and within a set they touch or overlap.",
    ]


def _of_continuum(record: Record) -> list[str]:
    agreement = f"agreement {record.agreement:.2f}"
    if record.slices:
        differ = "The observations really differ, but by degrees: no gaps that part them into groups were found."
    else:
        differ = "The observations really differ. There are no gaps to be seen, though chance may be hiding some."
    if record.agreement < REPEATS_IN_PART:
        cut = f"No way of cutting them up repeats well in separate halves. These {record.k} clusters have {agreement}."
    else:
        repeat = "repeat" if record.agreement >= REPEATS else "repeat in part"
        cut = f"The {record.k} clusters are a way of cutting them up that separate halves {repeat} ({agreement})."
    return [differ, cut]


def _named(answer: Answer) -> str:
    kinds = {"groups": f"{answer.k} groups with gaps", "continuum": f"{answer.k} clusters that differ by degrees"}
    return kinds.get(answer.case, "no groups")
