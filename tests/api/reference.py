"""docs/api.md, from the docstrings. Write it again with `python -m tests.api.reference`."""

import inspect
import re

import nhpp_dask
from tests.helpers import ROOT

PAGE = ROOT / "docs/api.md"
FUNCTIONS = ("run_job", "load_run", "reduce_events", "fit_rate", "load_model", "plot_run")
ESTIMATORS = (nhpp_dask.NHPPMixture, nhpp_dask.NHPPClassifier)
PUBLIC = [*ESTIMATORS, *(getattr(nhpp_dask, name) for name in FUNCTIONS)]


def methods(estimator):
    """Those that this package defines."""
    found = inspect.getmembers(estimator, inspect.isfunction)
    return [own for name, own in found if name[0] != "_" and own.__module__.startswith("nhpp_dask")]


def sections(item):
    """The summary under "", and each of numpydoc's sections under its title."""
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(item))
    return {"": summary, **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries(text):
    """Each entry's name, type and description."""
    found = re.findall(r"(?m)^(\S.*?)(?: : (.*))?((?:\n    .*)+)", text)
    return [(name, kind, " ".join(words.split())) for name, kind, words in found]


def _call(item):
    names = (str(p.replace(annotation=p.empty)) for p in inspect.signature(item).parameters.values())
    return f"{item.__name__}({', '.join(name for name in names if name != 'self')})"


def _described(item):
    yield f"## `{item.__name__}`"
    for title, text in sections(item).items():
        if title in ("", "Examples"):
            yield f"```pycon\n{text}\n```" if title else text
        elif title == "Returns":
            yield from (f"Returns {name}. {words}" for name, _, words in entries(text))
        else:
            rows = (f"| `{name}` | {f'*{kind}.* ' * bool(kind)}{words} |" for name, kind, words in entries(text))
            yield "\n".join([f"| {title} | |", "| --- | --- |", *rows])
    if inspect.isclass(item):
        rows = (f"| `{_call(own)}` | {' '.join(sections(own)[''].split())} |" for own in methods(item))
        yield "\n".join(["| Methods | |", "| --- | --- |", *rows])


def page():
    top = "What `nhpp_dask` exports. [Python](python.md) shows it in use, and `help()` has more on each method."
    return "\n\n".join(["# API", top, *(part for item in PUBLIC for part in _described(item))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
