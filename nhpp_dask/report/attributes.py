"""Who is in each group, in words."""

from typing import Any

from nhpp_dask.results.descriptions import percent
from nhpp_dask.results.run import Run
from nhpp_dask.results.text import shortened


def attribute_spread(run: Run) -> list[dict[str, Any]]:
    """Return the figures of each attribute, with what it `says` in words, which may be nothing."""
    titles = run.named_titles()
    return [spread | {"says": _said(spread["name"], spread, titles)} for spread in run.overview.attributes]


def clearest(columns: list[dict[str, Any]], most: int) -> list[str]:
    """The first thing that each of the columns says, for those with the strongest evidence."""
    telling = sorted((column for column in columns if column["says"]), key=_strength, reverse=True)
    return [column["says"][0] for column in telling[:most]]


def _strength(column: dict[str, Any]) -> float:
    return float((column.get("trend") or column["standouts"][0])["score"])


def _said(name: str, spread: dict[str, Any], titles: list[str]) -> list[str]:
    name, titles, said = shortened(name, 60), [shortened(title, 60) for title in titles], []
    if trend := spread.get("trend"):
        said.append(
            f"The higher the {name}, the {'more' if trend['above'] > trend['below'] else 'fewer'} are in "
            f"{titles[trend['place']]}: {percent(trend['above'])} of the {trend['of']:,} from "
            f"“{shortened(trend['from'], 60)}” up, against {percent(trend['below'])} of those below."
        )
    for one in spread.get("standouts", ()):
        said.append(
            f"{one['count']:,} of the {one['of']:,} whose {name} is “{shortened(one['value'], 60)}” "
            f"({percent(one['count'] / one['of'])}) are in {titles[one['place']]}, against {percent(one['others'])} of "
            "those with another value."
        )
    return said
