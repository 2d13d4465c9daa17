"""--auto's answer in words."""

from nhpp_dask.analysis.selection.results import Case
from nhpp_dask.analysis.selection.rule import FOUND_AGAIN, PARTLY_FOUND, Answer


def reason_for_answer(answers: list[Answer], stability: float, own_patterns: bool) -> str:
    """Any answer after the first is a close one."""
    (case, k), agreement = answers[0], f"agreement {stability:.2f}"
    if case == "groups":
        text = f"There are {k} distinct groups, which separate halves of the observations both find ({agreement})."
    elif case == "continuum":
        repeat = "repeat" if stability >= FOUND_AGAIN else "repeat in part"
        text = "The observations really differ, but by degrees: no gaps that part them into groups were found. "
        text += (
            f"The {k} clusters are a way of cutting them up that separate halves {repeat} ({agreement})."
            if stability >= PARTLY_FOUND
            else f"No way of cutting them up repeats well in separate halves, and these {k} clusters have {agreement}."
        )
    else:
        text = "There are no groups to be seen: no split both predicts unseen observations better and is found again."
        text += " Members have patterns of their own, but no large difference runs through them." * own_patterns
        text += f" The range starts at {k}, so these clusters are arbitrary." * (k > 1)
    if answers[1:]:
        text += f" It is a close call between {_named(answers[0])} and {_named(answers[1])}."
    return text


def doubt_about(case: Case, stability: float) -> list[str]:
    text = (
        "Separate halves of the observations "
        f"{'agree only in part' if stability >= PARTLY_FOUND else 'hardly agree'} on these clusters "
        f"({stability:.2f}, where 1 is the "
        "same and 0 is chance). Other data of this size would cut them differently, so do not rely on the borders."
    )
    return [text] if case != "none" and stability < FOUND_AGAIN else []


def _named(answer: Answer) -> str:
    kinds = {"groups": f"{answer.k} groups with gaps", "continuum": f"{answer.k} clusters that differ by degrees"}
    return kinds.get(answer.case, "no groups")
