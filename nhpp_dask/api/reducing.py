"""`reduce_events`."""

from dataclasses import replace
from typing import Any

from nhpp_dask.engine.connect import executor_for
from nhpp_dask.errors import InputError, warn
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.sources import source_of
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import EventFiles, Reading, Window, require_columns
from nhpp_dask.settings.validation import S, from_python

_PYTHON_NAMES = {"basis": "n_basis", "seed": "random_state", "k": "n_components"}


def checked(group: type[S], **values: Any) -> S:
    """With the settings called what the estimators call them."""
    return from_python(group, values, lambda name: _PYTHON_NAMES.get(name, name))


class _Options(EventFiles, Reading, Window, Splines):
    """What `reduce_events` takes."""


def reduce_events(events: Any, *, client: Any = None, like: Any = None, **options: Any) -> Reduced:
    """Read events once, and reduce each observation to what every fit needs.

    events: a path, glob or URL, a list of them, or a pandas, Polars, Arrow or Dask table.
    client: the Dask client to run on. By default the one that is open, or else this process.
    like: a fitted or loaded model. Its basis is used, and its reading options unless they are given again.
    options: the command line's Reading, Window and Basis flags with underscores, such as `id`, `time` and `period`.
        `window=(start, end)` and `n_basis` are understood too.

    The result is an `X` for the estimators. `X.ids` says which observation each row of their output is.
    """
    if (window := options.pop("window", None)) is not None:
        options["start"], options["end"] = window
    if "n_basis" in options:
        options["basis"] = options.pop("n_basis")
    model = None if like is None else like._saved()
    if model and (clash := sorted(set(options) & set(Splines.model_fields))):
        raise InputError(f"{clash[0]} comes from the model given as `like`. Leave it out.")
    chosen = checked(_Options, **{**(model.reading.model_dump() if model else {}), **options}, events=events)
    require_columns(chosen)
    source, executor = source_of(chosen.events), executor_for(client)
    source.check_visible(executor)
    if model:
        data = model.reduce(executor, source, chosen.part(Reading), chosen.part(Window))
    else:
        data = reduce_source(executor, source, chosen.part(Reading), chosen.part(Window), chosen.part(Splines))
    warn(data.account.warnings)
    return replace(data, second_pass=None)  # which would keep hold of the frame and the client
