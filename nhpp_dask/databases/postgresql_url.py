"""The search path in a PostgreSQL URL, as in `?options=-csearch_path=north`.

PgBouncer refuses libpq's `options`, or drops them in silence. So each transaction sets the path for itself instead.
"""

import re
from urllib.parse import parse_qsl, quote, urlencode

from nhpp_dask.databases.address import whole_url

_SEARCH_PATH = re.compile(r"(?i)(?:^|\s+)(?:-c\s*|--)search[_-]path=((?:\\.|\S)*)")


def search_path_of(url: str) -> str | None:
    """Return the search path that the URL's options set, if they do."""
    paths = _SEARCH_PATH.findall(dict(_parameters(url)).get("options", ""))
    return re.sub(r"\\(.)", r"\1", paths[-1]) if paths else None


def without_search_path(url: str) -> str:
    """Return the whole URL, with its secrets and its other options."""
    if not search_path_of(url):
        return whole_url(url)
    parameters = dict(_parameters(url))
    if others := _SEARCH_PATH.sub("", parameters.pop("options")).strip():
        parameters["options"] = others
    return f"{whole_url(url).partition('?')[0]}?{urlencode(parameters, quote_via=quote, errors='surrogateescape')}"


def _parameters(url: str) -> list[tuple[str, str]]:
    return parse_qsl(whole_url(url).partition("?")[2], keep_blank_values=True, errors="surrogateescape")
